"""Uplink control as in GSM 08.08 v5.12.0 §3.1.24, and in §3.1.24a of the draft."""

from bss_stub.bss.plain_uplink import PlainUplinkControl
from bss_stub.bss.priority_uplink import PriorityUplinkControl
from bss_stub.bss.uplink import ControlledCall, RequestState, TalkerLink
from bss_stub.mobile.radio import MobileRr
from msc.codec import bssmap
from msc.codec.base import EMERGENCY, NORMAL, Message, Priority
from msc.codec.bssmap_ie import Cause
from msc.codec.layer3 import Layer3


class StrictUplinkControl(PlainUplinkControl):
    def __init__(self, call: ControlledCall) -> None:
        super().__init__(call)
        self._choices = call.bss.choices
        self._is_seized = True
        self._unanswered = 0
        """The number of UPLINK REQUESTs that the MSC has not answered."""
        self._early: TalkerLink | None = None
        """The mobile that was granted the uplink before the answer, until it is reported gone."""

    def evict(self, reason: str) -> None:
        self.expected = None
        super().evict(reason)

    def access(self, mobile: MobileRr, priority: Priority, first: Layer3) -> None:
        super().access(mobile, priority, first)
        is_forwarded = self._requester is mobile and self.talker is None
        if self._choices.early_grant and is_forwarded:  # GSM 03.68 v5.1.0 §4.2.2.1
            if mobile.grant(link := TalkerLink(self, mobile)):
                self.talker = self._early = link
                self._confirm(link)
                self.call.announce()

    def _request(self, request: bssmap.UplinkRequest) -> None:
        self._unanswered += 1
        super()._request(request)

    def _on_no_answer(self) -> None:
        super()._on_no_answer()
        if self._early and self._early is self.talker:
            self.evict("the MSC did not answer UPLINK REQUEST")
            self.released(Cause.RADIO_MESSAGE_FAILURE)

    def released(self, cause: Cause) -> None:
        if self._early:
            self._early = self._requester = None
        self._is_seized |= self._choices.after_release == "wait"
        super().released(cause)

    def released_on_dedicated_channel(self) -> None:
        self._is_seized = False
        self.released(Cause.CALL_CONTROL)

    def on_message(self, message: Message) -> bool:
        if self.is_broadcast:  # GSM 03.69 v5.1.0 §11.3.7
            return False
        match message:
            case bssmap.UplinkRequestAcknowledge() if self._unanswered:
                self._on_acknowledge()
            case bssmap.UplinkRejectCommand():
                self._on_reject()
            case bssmap.UplinkSeizedCommand():
                self._is_seized = True
                if self._choices.seized_removes_talker:
                    self.evict("the MSC seized the uplink")
            case bssmap.UplinkReleaseCommand():
                had_talker, self._is_seized = self.talker is not None, False
                self.evict("the MSC released the uplink")
                if had_talker and self._choices.reports_commanded_release:
                    self._early = self._requester = None
                    indication = bssmap.UplinkReleaseIndication(cause=Cause.CALL_CONTROL)
                    self.call.connection.send(indication)
            case _:
                return False
        self.call.announce()
        return True

    def _on_acknowledge(self) -> None:
        self._unanswered -= 1
        is_awaited = self.request_state is not RequestState.NONE
        requester, early, self._early = self._end_request(), self._early, None
        if not is_awaited or requester is None:
            self._discard("UPLINK REQUEST ACKNOWLEDGE is for a mobile that has given up")
            return
        self._is_seized = False
        if early is None:
            self.evict("the MSC granted the uplink to another mobile")
            self._acknowledged(requester)
        elif early is not self.talker:
            self.released(Cause.RADIO_MESSAGE_FAILURE)

    def _on_reject(self) -> None:
        """Release the mobile that asked, and announce a busy uplink (GSM 03.68 §11.3.8).

        The MSC may also refuse an allocation that it has acknowledged (§3.1.24).
        """
        self._unanswered = max(self._unanswered - 1, 0)
        self._is_seized, self._early = True, None
        if requester := self._end_request():
            requester.refuse("the MSC sent UPLINK REJECT COMMAND")
        if self.talker and self.talker is self._last_granted:
            self.evict("the MSC sent UPLINK REJECT COMMAND")


class StrictPriorityUplinkControl(PriorityUplinkControl):
    """Adds the checks of what §3.1.24a requires in the MSC's messages."""

    def on_message(self, message: Message) -> bool:
        if self.is_broadcast:
            return False
        if fault := self._find_fault(message):
            self.call.connection.discard(f"{message.NAME}: {fault} (draft TS 48.008 §3.1.24a.1)")
        is_commanded = isinstance(message, bssmap.UplinkReleaseCommand) and self.talker
        if is_commanded and self.call.bss.choices.reports_commanded_release:
            self.evict("the MSC released the uplink")
            self.released(Cause.CALL_CONTROL)
        return super().on_message(message)

    def _find_fault(self, message: Message) -> str | None:
        is_raised = bool(self._pending) and self._pending[0].priority is not NORMAL
        match message:
            case bssmap.UplinkRequestAcknowledge(priority=None) if is_raised:
                return "it does not name the talker priority that it grants"
            case bssmap.UplinkRejectCommand(priority=None, rejected_priority=None) if is_raised:
                return "it does not name the talker priority that it rejects"
            case bssmap.UplinkSeizedCommand(emergency_set=False) if message.priority is EMERGENCY:
                return "it names an emergency talker and has no Emergency Set Indication"
        return None
