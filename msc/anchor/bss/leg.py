"""A call in one BSS: its controlling connection, which carries every uplink message."""

from typing import Protocol

from msc.anchor.bss.bss import Bss
from msc.anchor.bss.control import BssControl, PlainControl, PriorityControl
from msc.anchor.bss.resource import MAX_SHARED_CELLS, Resource
from msc.anchor.call import termination
from msc.anchor.call.area import Claim
from msc.anchor.call.call import Call
from msc.anchor.call.leg import Leg
from msc.anchor.call.voice import VoicePort
from msc.codec import bssap, bssmap, gcc, rr
from msc.codec.base import NORMAL, DecodeError, Message
from msc.codec.bssmap_ie import Features
from msc.codec.identity import Cell, Identity
from msc.codec.layer3 import Layer3
from msc.config.model import Subscriber
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection


class Mobility(Protocol):
    """What a leg leaves to `handover.py`."""

    def on_message(self, leg: "BssLeg", channel: BssapConnection, message: Message) -> bool:
        """A message about the talker, from its side. Return False if it is none for a handover."""

    def on_request(self, leg: "BssLeg") -> None:
        """The leg's BSS has asked for the uplink."""


class BssLeg(Leg):
    control: BssControl | None

    def __init__(self, call: Call, bss: Bss, cells: tuple[Cell, ...], mobility: "Mobility") -> None:
        super().__init__(call, bss.name, cells)
        self.mobility = mobility
        self.has_talker_channel = False
        self.bss = bss
        self.channel: BssapConnection | None = None
        self.partings = 0
        """S6: the talkers here that are to go, and whose assignments are still open."""
        self._resources: dict[Cell, Resource] = {}

    def _connect(self) -> bool:
        if self.channel or not self.bss.is_up:
            return False
        call = self.call
        if call.reference.number in self.bss.held:
            self.bss.waiting[call.reference.number] = self.start
            reason = "it waits until the BSS has cleared the earlier cells of this reference"
            call.report(Kind.AREA_HELD, "T7", reason, bss=self.name)
            return False
        setup = bssmap.VgcsSetup(
            reference=call.reference,
            resource_priority=call.resource_priority,
            features=call.features,
        )
        self.channel = self.bss.connect_for(call.reference.number, setup, self)
        if self.channel:
            self.channel.decode = bssap.decode_repeating
        return True

    def _accepted(self, channel: BssapConnection, echoed: Features | None) -> None:
        """S4: the present uplink state, then the cells."""
        has = self.bss.config.draft_features if self.bss.coding.draft else echoed or 0
        agreed = self.call.features & has
        self.shares_link = Features.LINK_SHARING in agreed
        self.reestablishes = Features.REESTABLISHMENT in agreed
        self.has_talker_channel = Features.TALKER_CHANNEL in agreed
        kind = PriorityControl if Features.TALKER_PRIORITY in agreed else PlainControl
        self._join(kind(channel, self.call.floor, self))
        size = MAX_SHARED_CELLS if self.shares_link else 1
        resources = [
            Resource(self, self.bss, self.cells[at : at + size], self._from_talker)
            for at in range(0, len(self.cells), size)
        ]
        self._resources = {cell: resource for resource in resources for cell in resource.cells}
        self.call.floor.brief(self)
        for resource in resources:
            if self.control:  # One that fails at once may have ended the call.
                resource.start()

    def close(self) -> None:
        if self.partings:
            self._suspend()
        else:
            self._leave()

    def _suspend(self) -> None:
        super()._suspend()
        if self.channel:
            self.channel.owner = None
        for resource in dict.fromkeys(self._resources.values()):
            resource.suspend()

    def _disconnect(self) -> None:
        if self.bss.waiting.get(self.call.reference.number) == self.start:
            del self.bss.waiting[self.call.reference.number]
        if self.channel:
            self.channel.clear()
            self.channel = None
        resources, self._resources = self._resources, {}
        for resource in dict.fromkeys(resources.values()):
            resource.close()

    def on_message(self, message: Message) -> bool:
        floor, control = self.call.floor, self.control
        assert self.channel
        match message:
            case bssmap.UplinkRequest() if control:
                if floor.talker and floor.talker.transfer:
                    self.mobility.on_request(self)
                self.call.request(self._claim(message, control))
            case bssmap.UplinkRequestConfirmation() if control:
                talker = self._sender(self._read(message.layer3), None)
                floor.confirm(self, self.bss.place(message.cell), talker)
            case bssmap.UplinkReleaseIndication() if control:
                floor.release(self, control.read(message.priority), message.cause)
            case bssmap.EmergencyResetIndication() if control:
                sender = self._sender(self._read(message.layer3), message.identity)
                floor.request_reset(self, sender, floor.rights_of(sender))
            case bssmap.VgcsSetupAck() if not control:
                self._accepted(self.channel, message.features)
            case bssmap.VgcsSetupRefuse() | bssmap.ClearRequest():
                self.fail(f"it sent {message.NAME} with cause {message.cause:#04x}")
            case _:
                return control is not None and self._from_talker(message, self.channel, None)
        return True

    def on_closed(self, reason: str) -> None:
        self.channel = None
        self.fail(reason)

    def _from_talker(
        self, message: Message, channel: BssapConnection, cells: tuple[Cell, ...] | None
    ) -> bool:
        """A BSS may pass these on over the connection of the talker's `cells`."""
        talker = self.call.floor.talker
        is_elsewhere = cells and talker and talker.cell and talker.cell not in cells
        if isinstance(message, gcc.TerminationRequest):
            termination.request(self.call, None if is_elsewhere else self, message, channel.send)
        elif not isinstance(message, gcc.Status):
            return not is_elsewhere and self.mobility.on_message(self, channel, message)
        elif is_elsewhere:
            channel.discard("STATUS is not from the talker's cell", kind=Kind.UPLINK_DISCARDED)
        else:
            self.call.floor.status(self, message)
        return True

    def _claim(self, request: bssmap.UplinkRequest, control: BssControl) -> Claim:
        priority = control.read(request.priority) or NORMAL
        if not (request.cell or request.layer3 or request.identity):
            return Claim(self, priority)
        carried, cell = self._read(request.layer3), self.bss.place(request.cell)
        is_on_channel = isinstance(carried, rr.TalkerIndication)
        return Claim(self, priority, cell, self._sender(carried, request.identity), is_on_channel)

    def _read(self, layer3: bytes | None) -> Layer3 | None:
        try:
            return bssap.decode_layer3(layer3) if layer3 else None
        except DecodeError as error:
            if self.channel:
                self.channel.discard(f"Layer 3 Information: {error}", layer3)
            return None

    def _sender(self, carried: Layer3 | None, identity: Identity | None) -> Subscriber | None:
        """U5: who the mobile's own message names, or else the Mobile Identity element."""
        find = self.call.context.vlr.find
        if isinstance(carried, (rr.TalkerIndication, rr.PriorityUplinkRequest)):
            sender = find(carried.identity) or find(identity)
        else:
            sender = find(identity)
        if sender and self.has_talker_channel:
            self.bss.askers[sender.imsi] = self.call.reference.number
        return sender

    def covers(self, cell: Cell) -> bool:
        return cell in (self._resources or self.cells)

    def is_down(self, cell: Cell | None) -> bool:
        return cell in self._resources and self._resources[cell].state(cell) == "down"

    def cell_states(self) -> dict[Cell, str]:
        waiting = "pending" if self.channel else "down"
        return {
            cell: resource.state(cell) if (resource := self._resources.get(cell)) else waiting
            for cell in self.cells
        }

    def voice_ports(self, cell: Cell | None) -> list[VoicePort]:
        resources = [self._resources.get(cell)] if cell else self._resources.values()
        return [r.bearer.port for r in resources if r and r.bearer.port]
