"""The leg of a call in one BSS, with its VGCS/VBS call controlling connection.

The leg sends VGCS/VBS SETUP. After VGCS/VBS SETUP ACK it tells the BSS the state of the uplink, and
opens a `ResourceConnection` for each cell. All uplink messages use the call controlling connection.
`_ACCEPTED_IN` lists the states in which each message is accepted.
"""

from typing import Protocol

from msc.anchor.bss.bss import Bss
from msc.anchor.bss.resource import MAX_SHARED_CELLS, CellState, ResourceConnection
from msc.anchor.bss.uplink_signalling import (
    BasicSignalling,
    BroadcastSignalling,
    BssSignalling,
    PrioritySignalling,
)
from msc.anchor.call import termination
from msc.anchor.call.call import Call
from msc.anchor.call.leg import CallLeg, LegState
from msc.anchor.call.talker import Talker
from msc.anchor.call.voice import VoicePort
from msc.codec import bssap, bssmap, gcc, rr
from msc.codec.base import NORMAL, DecodeError, Message, Priority
from msc.codec.bssmap_ie import Features
from msc.codec.identity import Cell, Identity
from msc.codec.layer3 import Layer3
from msc.codec.words import cause_text
from msc.config.model import Subscriber
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

_CELL_DOWN = CellState.DOWN
_JOINED = (LegState.JOINED,)
_ACCEPTED_IN: dict[type[Message], tuple[LegState, ...]] = {
    # Every other message is accepted only in the state JOINED.
    bssmap.VgcsSetupAck: (LegState.SETUP_SENT,),
    bssmap.VgcsSetupRefuse: (LegState.SETUP_SENT,),
    bssmap.ClearRequest: (LegState.SETUP_SENT, LegState.JOINED),
}


class HandoverHandler(Protocol):
    """What a leg passes on to `HandoverControl` (bss/handover_control.py)."""

    def on_message(
        self,
        leg: "BssLeg",
        connection: BssapConnection,
        message: Message,
        is_other_cell: bool = False,
    ) -> bool:
        """Handle a message about the talker's handover or classmarks, and no other message."""

    def on_release_in_new_bss(self, leg: "BssLeg", priority: Priority | None) -> bool:
        """Return whether this release is that of a talker that is being handed over to `leg`."""

    def on_joined_group_channel(self, talker: Talker) -> None:
        """Note that the talker has left its dedicated channel for the group channel."""

    def on_uplink_request(self, leg: "BssLeg") -> None:
        """Note that this leg's BSS has asked for the uplink during a handover."""


class BssLeg(CallLeg):
    call: Call
    signalling: BssSignalling | None

    def __init__(
        self, call: Call, bss: Bss, cells: tuple[Cell, ...], handovers: HandoverHandler
    ) -> None:
        super().__init__(call, bss.name, cells)
        self.bss = bss
        self.handovers = handovers
        self.connection: BssapConnection | None = None
        self.has_talker_channel = False
        """The BSS has agreed to put every talker on a dedicated channel (rule M3)."""
        self.deferred_clears = 0
        """The number of dedicated connections in this BSS that wait to be cleared (rule S6)."""
        self._resources: dict[Cell, ResourceConnection] = {}

    def _send_setup(self) -> LegState:
        call, bss = self.call, self.bss
        if not bss.is_up:
            return LegState.DOWN
        if call.reference.number in bss.open_connections:
            bss.held_legs[call.reference.number] = self.start
            reason = "the BSS has not yet released earlier connections with this call reference"
            call.report(Kind.AREA_HELD, "T7", reason, bss=self.name)
            return LegState.HELD
        setup = bssmap.VgcsSetup(
            reference=call.reference,
            resource_priority=call.resource_priority,
            features=call.offered_features,
        )
        self.connection = bss.connect_for_call(call.reference.number, setup, self)
        if self.connection is None:
            return LegState.UNREACHABLE
        self.connection.decode = bssap.decode_repeating
        return LegState.SETUP_SENT

    def _on_setup_ack(self, connection: BssapConnection, features: Features | None) -> None:
        """Agree on the features, send the state of the uplink, and set the cells up (rule S4)."""
        supported = self.bss.config.draft_features if self.bss.coding.draft else features or 0
        agreed = self.call.offered_features & supported
        self.shares_link = Features.LINK_SHARING in agreed
        self.has_talker_channel = Features.TALKER_CHANNEL in agreed
        kind = PrioritySignalling if Features.TALKER_PRIORITY in agreed else BasicSignalling
        kind = BroadcastSignalling if self.call.reference.broadcast else kind
        uses_cell = self.bss.config.talker_dtap == "cell"
        send_dtap = self._send_on_talkers_cell if uses_cell else connection.send
        self._join(kind(connection, send_dtap, self.call.uplink, self), LegState.JOINED)
        size = MAX_SHARED_CELLS if self.shares_link else 1
        resources = [
            ResourceConnection(
                self.call, self, self.bss, self.cells[at : at + size], agreed, self._on_from_talker
            )
            for at in range(0, len(self.cells), size)
        ]
        self._resources = {cell: resource for resource in resources for cell in resource.cells}
        self.call.uplink.send_uplink_state(self)
        for resource in resources:
            if self.state is LegState.JOINED:  # A cell that failed at once may have ended the call.
                resource.start()

    def release(self) -> None:
        if self.deferred_clears:
            self._stop(LegState.CLEARING_DEFERRED)
        else:
            super().release()

    def _stop(self, state: LegState) -> None:
        super()._stop(state)
        if self.connection:
            self.connection.owner = None
        for resource in dict.fromkeys(self._resources.values()):
            resource.stop()

    def _release_connections(self) -> None:
        if self.bss.held_legs.get(self.call.reference.number) == self.start:
            del self.bss.held_legs[self.call.reference.number]
        if self.connection:
            self.connection.clear()
            self.connection = None
        resources, self._resources = self._resources, {}
        for resource in dict.fromkeys(resources.values()):
            resource.clear()

    def on_message(self, message: Message) -> bool:
        if self.state not in _ACCEPTED_IN.get(type(message), _JOINED):
            return False
        uplink, signalling = self.call.uplink, self.signalling
        assert self.connection
        match message:
            case bssmap.UplinkRequest() if signalling:
                if uplink.talker and uplink.talker.handover:
                    self.handovers.on_uplink_request(self)
                self.call.request_uplink(self._read_request(message, signalling))
            case bssmap.UplinkRequestConfirmation():
                layer3 = self._decode_layer3(message.layer3)
                sender = self._find_sender(layer3, None)
                if uplink.on_confirmation(self, self.bss.resolve_cell(message.cell), sender):
                    self._remember(sender, layer3)
            case bssmap.UplinkReleaseIndication() if signalling:
                priority = signalling.usable_priority(message.priority)
                is_in_handover = uplink.talker and uplink.talker.handover
                if not (is_in_handover and self.handovers.on_release_in_new_bss(self, priority)):
                    uplink.on_release_indication(self, priority, message.cause)
            case bssmap.EmergencyResetIndication():
                sender = self._find_sender(self._decode_layer3(message.layer3), message.identity)
                uplink.on_emergency_reset_indication(self, sender, uplink.rights_of(sender))
            case bssmap.VgcsSetupAck():
                self._on_setup_ack(self.connection, message.features)
            case bssmap.VgcsSetupRefuse() | bssmap.ClearRequest():
                cause = cause_text(type(message), message.cause)
                self.fail(f"the BSS sent {message.NAME} with cause {cause}")
            case _:
                return self._on_from_talker(message, self.connection, None)
        return True

    def on_closed(self, reason: str) -> None:
        self.connection = None
        self.fail(reason)

    def _on_from_talker(
        self, message: Message, connection: BssapConnection, cells: tuple[Cell, ...] | None
    ) -> bool:
        """Handle a message from or about a talker on a group channel.

        A BSS may send it on the call controlling connection, or on the resource controlling
        connection of the talker's cell. In the second case `cells` are that connection's cells.
        """
        talker = self.call.uplink.talker
        is_other_cell = bool(cells and talker and talker.cell and talker.cell not in cells)
        if cells and isinstance(message, bssmap.HandoverPerformed):  # It may use the new cell's.
            is_other_cell &= self.bss.resolve_cell(message.cell) not in cells
        if isinstance(message, gcc.TerminationRequest):
            leg = None if is_other_cell else self
            termination.on_request(self.call, leg, message, connection.send)
        elif not isinstance(message, gcc.Status):
            return self.handovers.on_message(self, connection, message, is_other_cell)
        elif is_other_cell:
            reason = "STATUS is discarded, because it does not come from the talker's cell"
            connection.discard(reason, kind=Kind.UPLINK_DISCARDED)
        else:
            self.call.uplink.on_status(self, message)
        return True

    def _read_request(self, request: bssmap.UplinkRequest, signalling: BssSignalling) -> Talker:
        priority = signalling.usable_priority(request.priority) or NORMAL
        if not (request.cell or request.layer3 or request.identity):
            return Talker(self, priority)
        layer3, cell = self._decode_layer3(request.layer3), self.bss.resolve_cell(request.cell)
        sender = self._find_sender(layer3, request.identity)
        self._remember(sender, layer3)
        return Talker(self, priority, cell, sender, isinstance(layer3, rr.TalkerIndication))

    def _decode_layer3(self, octets: bytes | None) -> Layer3 | None:
        try:
            return bssap.decode_layer3(octets) if octets else None
        except DecodeError as error:
            if self.connection:
                reason = f"the Layer 3 Information element is ignored: {error}"
                self.connection.discard(reason, octets)
            return None

    def _find_sender(self, layer3: Layer3 | None, identity: Identity | None) -> Subscriber | None:
        """Find the subscriber by the mobile's own message, or else by Mobile Identity (rule U5)."""
        find = self.call.context.vlr.find
        if isinstance(layer3, (rr.TalkerIndication, rr.PriorityUplinkRequest)):
            return find(layer3.identity) or find(identity)
        return find(identity)

    def _remember(self, sender: Subscriber | None, layer3: Layer3 | None) -> None:
        """Keep the mobile's classmark for a handover, and its call for a dedicated connection.

        A BSS with the talker channel opens a connection that names the talker but not the call.
        """
        if type(layer3) is rr.TalkerIndication:
            self.call.context.vlr.note_classmark(sender, layer3.classmark)
        if self.has_talker_channel and sender:
            self.bss.last_call_by_imsi[sender.imsi] = self.call.reference.number

    def dtap_connection(self, cell: Cell | None) -> BssapConnection | None:
        """Return the connection for messages to a talker on this cell's group channel."""
        if self.bss.config.talker_dtap == "cell" and cell in self._resources:
            return self._resources[cell].connection or self.connection
        return self.connection

    def _send_on_talkers_cell(self, message: Message) -> None:
        talker = self.call.uplink.talker_in(self)
        if connection := self.dtap_connection(talker.cell if talker else None):
            connection.send(message)

    def handover_priority(
        self, required: bssmap.HandoverRequired, talker: Talker
    ) -> Priority | None:
        """Return the Talker Priority for the answers to a HANDOVER REQUIRED of this BSS.

        With link sharing and uplink access option (i), two mobiles can use one connection at the
        same time, and the element tells them apart. A BSS that has sent it always gets it back.
        """
        if self.signalling is None or required.priority is not None:
            return required.priority
        if self.shares_link and self.call.context.settings.priority_access_on_group_channel:
            return self.signalling.usable_priority(talker.priority)
        return None

    def has_cell(self, cell: Cell) -> bool:
        return cell in (self._resources or self.cells)

    def is_cell_down(self, cell: Cell | None) -> bool:
        return cell in self._resources and self._resources[cell].states[cell] is _CELL_DOWN

    def cell_states(self) -> dict[Cell, str]:
        if not self._resources:
            return dict.fromkeys(self.cells, "pending" if self.connection else "down")
        return {cell: self._resources[cell].states[cell].api_name for cell in self.cells}

    def voice_ports(self, cell: Cell | None) -> list[VoicePort]:
        resources = [self._resources.get(cell)] if cell else self._resources.values()
        return [r.bearer.port for r in resources if r and r.bearer.port]
