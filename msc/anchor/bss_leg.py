"""A call in one BSS: its controlling connection, which carries every uplink message."""

from typing import TYPE_CHECKING

from msc.anchor import termination
from msc.anchor.area import Area
from msc.anchor.resource import MAX_SHARED_CELLS, Resource
from msc.anchor.uplink import Claim
from msc.anchor.voice import VoicePort
from msc.codec import bssap, bssmap, gcc, rr
from msc.codec.base import DecodeError, Message, Priority
from msc.codec.bssmap_ie import Cause, Features
from msc.codec.identity import Cell
from msc.codec.layer3 import Layer3
from msc.config.model import Subscriber
from msc.sigtran.bssap import Channel

if TYPE_CHECKING:
    from msc.anchor.bss import Bss
    from msc.anchor.call import Call


class BssLeg(Area):
    def __init__(self, call: "Call", bss: "Bss", cells: tuple[Cell, ...]) -> None:
        super().__init__(call, bss.name, cells)
        self.bss = bss
        self.channel: Channel | None = None
        self._resources: dict[Cell, Resource] = {}

    def _offer(self) -> Features:
        settings = self.call.msc.settings
        has_priority = settings.talker_priority and not self.call.is_broadcast
        return Features(
            Features.TALKER_PRIORITY * has_priority | Features.LINK_SHARING * settings.link_sharing
        )

    def _connect(self) -> bool:
        if self.channel or not self.bss.is_up:
            return False
        call = self.call
        setup = bssmap.VgcsSetup(
            reference=call.reference,
            resource_priority=call.resource_priority,
            features=self._offer(),
        )
        self.channel = self.bss.connect(setup, self, call.reference.number)
        return True

    def _disconnect(self) -> None:
        if self.channel:
            self.channel.clear()
            self.channel = None
        resources, self._resources = self._resources, {}
        for resource in dict.fromkeys(resources.values()):
            resource.close()

    def _accepted(self, echoed: Features | None) -> None:
        """S4: the present uplink state, then the cells."""
        draft = self.bss.coding.draft
        agreed = self._offer() & (Features.TALKER_PRIORITY if draft else echoed or 0)
        self.is_priority_aware = Features.TALKER_PRIORITY in agreed
        self.shares_link = Features.LINK_SHARING in agreed
        self._join()
        self.call.floor.brief(self)
        size = MAX_SHARED_CELLS if self.shares_link else 1
        resources = [
            Resource(self, self.cells[at : at + size]) for at in range(0, len(self.cells), size)
        ]
        self._resources = {cell: resource for resource in resources for cell in resource.cells}
        for resource in resources:
            if self.is_joined:  # One that fails at once may have ended the call.
                resource.start()

    def cell_came_up(self, cell: Cell) -> None:
        self._failures = 0
        self.call.cell_came_up(self, cell)

    def on_message(self, message: Message) -> bool:
        floor = self.call.floor
        match message:
            case bssmap.VgcsSetupAck() if not self.is_joined:
                self._accepted(message.features)
            case bssmap.VgcsSetupRefuse() | bssmap.ClearRequest():
                self.fail(f"it sent {message.NAME} with cause {message.cause:#04x}")
            case _ if not self.is_joined:
                return False
            case bssmap.UplinkRequest():
                floor.request(self._claim(message))
            case bssmap.UplinkRequestConfirmation():
                talker = self._sender(self._read(message.layer3), None)
                floor.confirm(self, self.bss.cell(message.cell), talker)
            case bssmap.UplinkReleaseIndication():
                floor.release(self, message.priority or Priority.NORMAL, message.cause)
            case bssmap.EmergencyResetIndication():
                floor.request_reset(self, self._sender(self._read(message.layer3), message))
            case gcc.TerminationRequest() if self.channel:
                termination.request(self.call, self, message, self.channel.send)
            case gcc.Status():
                floor.status(self, message)
            case _:
                return False
        return True

    def on_closed(self, reason: str) -> None:
        self.channel = None
        self.fail(reason)

    def _claim(self, request: bssmap.UplinkRequest) -> Claim:
        carried = self._read(request.layer3)
        return Claim(
            self,
            (self.is_priority_aware and request.priority) or Priority.NORMAL,
            self.bss.cell(request.cell),
            self._sender(carried, request),
            is_on_channel=isinstance(carried, rr.TalkerIndication),
        )

    def _read(self, layer3: bytes | None) -> Layer3 | None:
        try:
            return bssap.decode_layer3(layer3) if layer3 else None
        except DecodeError as error:
            if self.channel:
                self.channel.discard(f"Layer 3 Information: {error}", layer3)
            return None

    def _sender(
        self,
        carried: Layer3 | None,
        message: bssmap.UplinkRequest | bssmap.EmergencyResetIndication | None,
    ) -> Subscriber | None:
        """U5: who the mobile's own message names, or else the Mobile Identity element."""
        find = self.call.msc.subscribers.find
        if isinstance(carried, rr.TalkerIndication | rr.PriorityUplinkRequest):
            if subscriber := find(carried.identity):
                return subscriber
        return find(message.identity) if message else None

    def cell_states(self) -> dict[Cell, str]:
        waiting = "pending" if self.channel else "down"
        return {
            cell: resource.state(cell) if (resource := self._resources.get(cell)) else waiting
            for cell in self.cells
        }

    def voice_port(self, cell: Cell | None) -> VoicePort | None:
        resource = self._resources.get(cell or Cell())
        return resource.bearer.port if resource else None

    def _send(self, message: Message) -> None:
        assert self.channel
        self.channel.send(message)

    def acknowledge(self, priority: Priority) -> None:
        if self.is_priority_aware:
            is_emergency = priority is Priority.EMERGENCY
            self._send(
                bssmap.UplinkRequestAcknowledge(priority=priority, emergency_set=is_emergency)
            )
        else:
            self._send(bssmap.UplinkRequestAcknowledge())

    def reject(self, cause: Cause, current: Priority, rejected: Priority) -> None:
        if self.is_priority_aware:
            self._send(
                bssmap.UplinkRejectCommand(
                    cause=cause, priority=current, rejected_priority=rejected
                )
            )
        else:
            self._send(bssmap.UplinkRejectCommand(cause=cause))

    def seize(self, priority: Priority, emergency_set: bool) -> None:
        if self.is_priority_aware:
            self._send(
                bssmap.UplinkSeizedCommand(
                    cause=Cause.CALL_CONTROL, priority=priority, emergency_set=emergency_set
                )
            )
        else:
            self._send(bssmap.UplinkSeizedCommand(cause=Cause.CALL_CONTROL))

    def free(self, cause: Cause, evict: bool) -> None:
        if evict and not self.is_priority_aware:
            self.seize(Priority.NORMAL, False)  # osmo-bsc drops its talker on SEIZED alone.
        self._send(bssmap.UplinkReleaseCommand(cause=cause))

    def reset_emergency(self) -> None:
        if self.is_priority_aware:
            self._send(bssmap.EmergencyResetCommand())

    def to_talker(self, message: gcc.GroupControl) -> None:
        self._send(message)
