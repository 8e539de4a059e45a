"""Uplink control without talker priority."""

from bss_stub.bss.uplink import ControlledCall, RequestState, TalkerLink, UplinkControl
from bss_stub.mobile.radio import MobileRr, UplinkState
from msc.codec import bssmap
from msc.codec.base import Message, Priority
from msc.codec.bssmap_ie import Cause
from msc.codec.layer3 import Layer3


class PlainUplinkControl(UplinkControl):
    """Behaves like osmo-bsc 1.13, and ignores the same messages.

    UPLINK REJECT COMMAND counts in every state, and also removes a talker.
    """

    def __init__(self, call: ControlledCall) -> None:
        super().__init__(call)
        self._is_seized = False
        self._requester: MobileRr | None = None

    @property
    def state(self) -> UplinkState:
        return UplinkState(self._is_seized or self.talker is not None or self.is_broadcast)

    def accept_talker(self, mobile: MobileRr) -> None:
        self._is_seized = False
        super().accept_talker(mobile)

    def detach_talker(self) -> None:
        self._is_seized = True
        super().detach_talker()

    def access(self, mobile: MobileRr, priority: Priority, first: Layer3) -> None:
        if self.state.is_busy or self.request_state is RequestState.PENDING:
            self._discard(f"the access of {mobile.subscriber} came while the uplink was busy")
            mobile.refuse("the BSS has a talker or a pending request")
        else:
            self._requester = mobile
            self._request(bssmap.UplinkRequest())

    def released(self, cause: Cause) -> None:
        self.talker = None
        self.call.connection.send(bssmap.UplinkReleaseIndication(cause=cause))
        self.call.announce()

    def _end_request(self) -> MobileRr | None:
        self._stop_waiting()
        requester, self._requester = self._requester, None
        return requester

    def on_message(self, message: Message) -> bool:
        match message:
            case bssmap.UplinkRequestAcknowledge():
                self._acknowledged(self._end_request())
            case bssmap.UplinkRejectCommand() | bssmap.UplinkSeizedCommand():
                self._is_seized |= isinstance(message, bssmap.UplinkSeizedCommand)
                if requester := self._end_request():
                    requester.refuse(f"the MSC sent {message.NAME}")
                self.evict(f"the MSC sent {message.NAME}")
            case bssmap.UplinkReleaseCommand():
                if not self._is_seized and (self.talker or self._requester):
                    self._discard("UPLINK RELEASE COMMAND has no effect on a talker of this BSS")
                self._is_seized = False
            case _:
                return False
        self.call.announce()
        return True

    def _acknowledged(self, requester: MobileRr | None) -> None:
        if requester is None:
            self._discard("UPLINK REQUEST ACKNOWLEDGE answers no request")
        elif requester.call == self.call.reference.number and requester.grant(
            link := TalkerLink(self, requester)
        ):
            self.talker = link
            self._confirm(link)
        else:
            self.released(Cause.RADIO_MESSAGE_FAILURE)


class DraftUplinkControl(PlainUplinkControl):
    """Follows draft TS 48.008 §3.1.24 to the letter.

    The uplink starts as seized, and UPLINK RELEASE COMMAND also removes a talker of this BSS.
    """

    def __init__(self, call: ControlledCall) -> None:
        super().__init__(call)
        self._is_seized = True

    def on_message(self, message: Message) -> bool:
        if isinstance(message, bssmap.UplinkReleaseCommand):
            self.evict("the MSC released the uplink")
        return super().on_message(message)
