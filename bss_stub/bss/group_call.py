"""A group call in the stub: its controlling connection."""

from collections.abc import Callable
from typing import Protocol

from bss_stub.bss.arbiter import LINK_SHARE, Arbiter, TalkerLink
from bss_stub.bss.capacity import User
from bss_stub.bss.plain_arbiter import DraftArbiter, PlainArbiter
from bss_stub.bss.priority_arbiter import PriorityArbiter
from bss_stub.bss.site import Site
from bss_stub.bss.voice import Stream
from bss_stub.mobile.air import Station
from msc.codec import bssmap, gcc, layer3, rr
from msc.codec.base import Message, Priority
from msc.codec.bssmap_ie import Cause, Features
from msc.codec.identity import Cell
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

_PLAIN = {"osmo-bsc": PlainArbiter, "draft": DraftArbiter}
_ANSWER_SECONDS = 2
"""A mobile that has asked for termination without the uplink is sent an answer within this."""


class Carrier(User, Protocol):
    """What has a cell's group channel."""

    stream: Stream

    def fail(self, cell: Cell) -> None: ...


class GroupCall:
    def __init__(
        self,
        bss: Site,
        calls: dict[int, "GroupCall"],
        channel: BssapConnection,
        setup: bssmap.VgcsSetup,
        offer_connection: Callable[[TalkerLink], None],
    ) -> None:
        self.bss = bss
        self.channel = channel
        self.reference = setup.reference
        self.resources: dict[Cell, Carrier] = {}
        """By cell, for the cells that have a group channel."""
        self._calls = calls
        self._offer_connection = offer_connection
        self._petitioner: Station | None = None
        self._errand = bss.timer()
        self._answer = bss.timer()
        self.features = self._agree(setup)
        has_priority = Features.TALKER_PRIORITY in self.features
        kind = PriorityArbiter if has_priority else _PLAIN[bss.config.stub.uplink_control]
        self.arbiter: Arbiter = kind(self)
        channel.owner, channel.call = self, self.reference.number
        calls[self.reference.number] = self
        echoed = None if setup.features is None else self.features
        channel.send(bssmap.VgcsSetupAck(features=echoed))

    def _agree(self, setup: bssmap.VgcsSetup) -> Features:
        bss, settings = self.bss, self.bss.config.stub
        if bss.coding.draft:
            uplink = Features.TALKER_PRIORITY | Features.TALKER_CHANNEL
            absent = uplink if self.reference.broadcast else Features(0)
            return bss.lab.msc.features & bss.config.draft_features & ~absent
        return Features(setup.features or 0) & (
            Features.TALKER_PRIORITY * settings.talker_priority
            | Features.LINK_SHARING * settings.link_sharing
            | Features.REESTABLISHMENT * settings.reestablishment
            | Features.TALKER_CHANNEL * settings.talker_channel
        )

    def announce(self) -> None:
        for cell in list(self.resources):
            if cell in self.resources:
                self.bss.cells[cell].announce(self.reference, self.arbiter.state)

    def speak(self, cell: Cell, frame: bytes) -> None:
        if resource := self.resources.get(cell):
            resource.stream.send(frame)

    def talker_known(self, link: TalkerLink) -> None:
        if Features.TALKER_CHANNEL in self.features:
            self._offer_connection(link)

    def _ignore(self, message: Message, why: str) -> None:
        self.channel.discard(f"{message.NAME}: {why}", kind=Kind.UPLINK_DISCARDED)

    def errand(self, mobile: Station, first: layer3.Layer3) -> None:
        """Draft TS 43.068 figures 4c and 7e: the uplink is granted for this one message."""

        def established() -> None:
            if isinstance(first, gcc.TerminationRequest):
                self._petitioner = mobile
                self._answer.start(_ANSWER_SECONDS, self._forget_petitioner)
                self.channel.send(first)
            else:
                self.reset_request(mobile, first)

        if self.arbiter.is_granting or self._errand.is_running:
            self._ignore(first, "its access came while another was being granted")
        elif mobile.grant_errand():
            self.bss.after(self._errand, LINK_SHARE, established)

    def _forget_petitioner(self) -> None:
        self._petitioner = None

    def admits(self, message: Message, token: int | None) -> bool:
        """Whether a request by RACH may go on."""
        if not isinstance(self.arbiter, PriorityArbiter):
            self._ignore(message, "this BSS has no talker priority")
        elif not self.arbiter.takes(token):
            self._ignore(message, "its token is not the one that was broadcast")
        else:
            return True
        return False

    def priority_request(self, mobile: Station, request: rr.PriorityUplinkRequest) -> None:
        causes = {code: priority for priority, code in rr.ESTABLISHMENT_CAUSES.items()}
        priority: Priority | None = causes[request.establishment & 0xE0]
        if not self.admits(request, request.token):
            return
        if priority is None:
            self.reset_request(mobile, request)
        else:
            self.arbiter.access(mobile, priority, request)

    def reset_request(self, mobile: Station, first: layer3.Layer3) -> None:
        if not isinstance(self.arbiter, PriorityArbiter):
            self._ignore(first, "this BSS has no talker priority")
        elif self.bss.coding.draft:
            self.channel.send(bssmap.EmergencyResetIndication(identity=mobile.identity))
        else:
            self.channel.send(
                bssmap.EmergencyResetIndication(
                    cell=mobile.air.cell, layer3=layer3.encode(first), identity=mobile.identity
                )
            )

    def drop_cell(self, cell: Cell) -> None:
        resource, talker = self.resources.pop(cell), self.arbiter.talker
        self.bss.cells[cell].announce(self.reference, None)
        if talker and talker is self.arbiter.talker and talker.mobile.air.cell == cell:
            self.arbiter.evict("its cell left the call")
            self.arbiter.released(Cause.EQUIPMENT_FAILURE)
        self.bss.capacity.give_back(cell, resource)

    def on_message(self, message: Message) -> bool:
        talker = self.arbiter.talker
        if isinstance(message, bssmap.ClearCommand):
            self.channel.cleared()
            self.on_closed("cleared")
        elif isinstance(message, layer3.Layer3):
            self._to_mobile(message, talker)
        elif isinstance(message, bssmap.HandoverSucceeded | bssmap.HandoverCommand) and not talker:
            self.channel.discard(f"{message.NAME} is for a talker that has gone", kind=Kind.IGNORED)
        elif isinstance(message, bssmap.HandoverSucceeded):
            self.arbiter.vacate()
        else:
            is_taken = talker is not None and talker.departure.on_message(message)
            return is_taken or self.arbiter.on_message(message)
        return True

    def _to_mobile(self, message: layer3.Layer3, talker: TalkerLink | None) -> None:
        mobile = talker.mobile if talker and talker.mobile.link is talker else None
        if isinstance(message, gcc.GetStatus) and message.identity:
            for cell in list(self.resources):
                for listener in list(self.bss.cells[cell].mobiles):
                    is_here = listener.link is None or listener is mobile
                    if is_here and listener.call == self.reference.number:
                        listener.receive(message, is_acknowledged=False)
            return
        is_talkers = isinstance(message, gcc.TerminationReject) and talker and talker.has_asked
        if isinstance(message, gcc.Termination | gcc.TerminationReject) and self._petitioner:
            if not is_talkers:
                mobile, self._petitioner = self._petitioner, None
        if talker and is_talkers:
            talker.has_asked = False
        if mobile and mobile in mobile.air.mobiles:
            mobile.receive(message)
        else:
            self.channel.discard(f"{message.NAME} is for a talker that has gone", kind=Kind.IGNORED)

    def on_closed(self, reason: str) -> None:
        if self._calls.get(self.reference.number) is self:
            del self._calls[self.reference.number]
        talker, self.arbiter.talker = self.arbiter.talker, None
        self.arbiter.close()
        self._errand.stop()
        self._answer.stop()
        for cell in list(self.resources):
            self.drop_cell(cell)
        if talker:
            talker.mobile.link_down(talker, "the call was cleared")

    @property
    def is_running(self) -> bool:
        return self._calls.get(self.reference.number) is self
