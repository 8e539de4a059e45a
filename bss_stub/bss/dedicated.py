"""A mobile's dedicated channel in the stub, and its connection to the MSC."""

from bss_stub.bss.arbiter import TalkerLink
from bss_stub.bss.departure import Departure
from bss_stub.bss.group_call import GroupCall
from bss_stub.bss.site import FULL_RATE_CHANNEL, Site, decode
from bss_stub.bss.voice import Stream
from bss_stub.mobile.air import Station
from msc.codec import bssmap, layer3, rr
from msc.codec.base import Message
from msc.codec.bssmap_ie import GSM_FR, Cause
from msc.codec.identity import Cell
from msc.codec.layer3 import Layer3
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

T_CLEAR = 5
"""A connection whose mobile has gone is offered for clearing this often."""
T_OFFER = 12
"""A connection that was opened for a talker is given up if no assignment comes."""
_MAX_HELD = 16


class Dedicated:
    is_dedicated = True

    def __init__(self, bss: Site, calls: dict[int, GroupCall], mobile: Station) -> None:
        self._bss = bss
        self._calls = calls
        self._mobile = mobile
        self._channel: BssapConnection | None = None
        self._stream: Stream | None = None
        self._group: TalkerLink | None = None
        """M3: where the talker is, until it is assigned to this channel."""
        self._has_let_go = False
        self._is_settled = False
        """Its assignment has been answered, so a handover would cross none."""
        self._departure = Departure(bss, mobile, self, self.send)
        self._assignment = bss.timer()
        self._orphaned = bss.timer()
        self._held: list[Layer3] = []
        """For a mobile that is between two channels."""

    def open(self, first: Layer3) -> None:
        cell = self._mobile.air.cell._replace(plmn=self._bss.lab.msc.plmn)
        complete = bssmap.CompleteLayer3Information(cell=cell, layer3=layer3.encode(first))
        self._channel = self._bss.connect(complete, self)
        if self._channel is None:
            self.on_closed("its BSS has no link to the MSC")
        else:
            self._channel.decode = decode

    def offer(self, link: TalkerLink) -> None:
        """M3: for a talker on the group channel."""
        self._group, link.is_leaving = link, True
        self._orphaned.start(T_OFFER, self.fail)
        self.open(rr.TalkerIndication(identity=self._mobile.identity))

    def adopt(self, channel: BssapConnection, stream: Stream) -> None:
        """M2: for a talker that has been handed over."""
        self._channel, self._stream, self._is_settled = channel, stream, True
        channel.owner = self
        self._mobile.assign(self)

    def send(self, message: Message) -> None:
        if self._channel:
            self._channel.send(message)
            if isinstance(message, rr.UplinkRelease | bssmap.ClearRequest):
                self._has_let_go = True
                self._departure.stop()
                self._orphaned.start(T_CLEAR, self.fail)

    def hand_over(self, cell: Cell) -> bool:
        if is_ready := self._is_settled and not self._assignment.is_running:
            is_ours = cell in self._bss.cells and cell not in self._bss.conditions
            (self._departure.perform if is_ours else self._departure.require)(cell)
        return is_ready

    def take_back(self) -> bool:
        if is_there := self._channel is not None and not self._has_let_go:
            self._departure.revert()
        return is_there

    def speak(self, frame: bytes) -> None:
        if self._stream:
            self._stream.send(frame)

    def fail(self) -> None:
        self.send(bssmap.ClearRequest(cause=Cause.RADIO_FAILURE))

    def on_message(self, message: Message) -> bool:
        assert self._channel
        match message:
            case bssmap.ClearCommand():
                self._channel.cleared()
                self.on_closed(f"the network cleared its channel with cause {message.cause:#04x}")
            case bssmap.AssignmentRequest():
                self._start_assignment(message)
            case Layer3() if self._assignment.is_running and len(self._held) < _MAX_HELD:
                self._held.append(message)
            case Layer3() if self._mobile.link and self._mobile.link in (self, self._group):
                self._mobile.receive(message)
            case Layer3() | bssmap.CommonId():
                self._channel.discard(f"{message.NAME} needs no action", kind=Kind.IGNORED)
            case _:
                return self._departure.on_message(message)
        return True

    def _start_assignment(self, request: bssmap.AssignmentRequest) -> None:
        if request.reference and (call := self._calls.get(request.reference.number)):
            call.arbiter.expected = self._mobile

        def arrive() -> None:
            self._is_settled = True
            self.send(self._assign(request))
            while self._held and self._mobile.link:
                self._mobile.receive(self._held.pop(0))

        self._bss.after(self._assignment, 1, arrive)

    def _assign(self, request: bssmap.AssignmentRequest) -> Message:
        bss, mobile = self._bss, self._mobile
        if (group := self._group) and mobile.link is group and group.arbiter.talker is group:
            self._orphaned.stop()
            group.arbiter.vacate()
            mobile.assign(self)
        if mobile.link is not self or self._has_let_go:
            return bssmap.AssignmentFailure(cause=Cause.RADIO_MESSAGE_FAILURE)
        if request.reference is None:
            if self._stream:
                self._stream.close()
            self._stream = Stream(
                request.rtp and bss.rtp_host, request.rtp, mobile.hear, bss.events
            )
            return bssmap.AssignmentComplete(
                chosen_channel=FULL_RATE_CHANNEL,
                rtp=request.rtp and self._stream.address,
                codec=request.codecs and GSM_FR,
            )
        call = self._calls.get(request.reference.number)
        if (
            call is None
            or mobile.air.cell not in call.resources
            or not call.arbiter.may_seat(mobile)
        ):
            return bssmap.AssignmentFailure(cause=Cause.CALL_NON_EXISTENT)
        call.arbiter.seat(mobile)
        return bssmap.AssignmentComplete(chosen_channel=FULL_RATE_CHANNEL)

    def on_closed(self, reason: str) -> None:
        self._channel = None
        self._assignment.stop()
        self._orphaned.stop()
        self._departure.stop()
        if self._group:
            self._group.is_leaving = False
        if self._stream:
            self._stream.close()
        self._mobile.link_down(self, reason)
