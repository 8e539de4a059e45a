"""At the anchor: a call in the area of one relay MSC. The uplink rules treat it like a BSS."""

from math import inf
from typing import Any

from msc.anchor.call import termination
from msc.anchor.call.area import Claim, Control
from msc.anchor.call.call import Call
from msc.anchor.call.leg import Leg
from msc.anchor.call.voice import VoicePort
from msc.codec import bssap, bssmap, gcc
from msc.codec import map as map_codec
from msc.codec.base import EMERGENCY, NORMAL, DecodeError, Message, Priority
from msc.codec.bssmap_ie import FULL_RATE_SPEECH, Cause
from msc.codec.identity import Cell
from msc.config.model import Subscriber
from msc.events import Kind
from msc.sigtran.tcap import Dialogue, MapPeer


class RelayControl(Control):
    patience = inf
    """It passes on the requests of all its BSSs, so their number proves nothing."""

    def __init__(self, dialogue: Dialogue) -> None:
        self._dialogue = dialogue

    def forward(self, **fields: Any) -> None:
        self._dialogue.send(map_codec.ForwardGroupCallSignalling(**fields))

    def acknowledge(self, priority: Priority) -> None:
        self.forward(uplink_request_ack=True, priority=priority)

    def reject(self, cause: int, current: Priority, rejected: Priority) -> None:
        apdu = bssmap.UplinkRejectCommand(cause=cause)
        self.forward(uplink_reject_command=True, priority=current, apdu=apdu)

    def seize(self, priority: Priority, emergency_set: bool) -> None:
        """MAP has no field for emergency mode. Unless the priority implies it, an APDU does."""
        apdu = None
        if emergency_set and priority is not EMERGENCY:
            apdu = bssmap.UplinkSeizedCommand(cause=Cause.CALL_CONTROL, emergency_set=True)
        self.forward(uplink_seized_command=True, priority=priority, apdu=apdu)

    def free(self, cause: int, evict: bool) -> None:
        apdu = None if cause == Cause.CALL_CONTROL else bssmap.UplinkReleaseCommand(cause=cause)
        self.forward(uplink_release_command=evict, uplink_release_indication=not evict, apdu=apdu)

    def reset_emergency(self) -> None:
        self.forward(emergency_reset=True)

    def to_talker(self, message: gcc.GroupControl) -> None:
        """The relay sends its talker SET PARAMETER and TERMINATION itself."""
        if not isinstance(message, gcc.SetParameter | gcc.Termination):
            self.forward(apdu=message)

    def instruct(self, message: gcc.GroupControl) -> None:
        self.forward(apdu=message)

    def needs_telling(self, talker: Claim, named: Priority | None, cause: int) -> bool:
        return True


class RelayLeg(Leg):
    hears_own_talker = False

    def __init__(self, call: Call, peer: MapPeer, cells: tuple[Cell, ...]) -> None:
        super().__init__(call, peer.name, cells)
        self._has_priority = True
        self._peer = peer
        self._dialogue: Dialogue | None = None
        self._port: VoicePort | None = None

    def _connect(self) -> bool:
        if self._dialogue:
            return False
        reference = self.call.reference
        prepare = map_codec.PrepareGroupCall(
            teleservice=map_codec.VBS if reference.broadcast else map_codec.VGCS,
            reference=reference.number,
            call_priority=reference.call_priority or None,
            uplink_free=self.call.floor.talker is None,
        )
        self._dialogue = self._peer.begin(prepare, self, reference.number)
        return True

    def close(self) -> None:
        if self._dialogue:
            self._dialogue.end(map_codec.SendGroupCallEndSignalResult() if self.cells_up else None)
        super().close()

    def _disconnect(self) -> None:
        if self._dialogue:
            self._dialogue.abort()
        if self._port:
            self._port.close()
        self._dialogue = self._port = None

    def _lost(self) -> None:
        if self.call.caller and self.call.caller.area is self:
            self.call.end("S5", "the caller's relay left before CONNECT", gcc.Cause.NETWORK_FAILURE)
        else:
            super()._lost()

    def on_closed(self, reason: str) -> None:
        self.fail(reason)

    def on_operation(self, operation: map_codec.Operation) -> bool:
        match operation:
            case map_codec.PrepareGroupCallResult() if self._dialogue and not self.control:
                self._prepared(RelayControl(self._dialogue))
            case map_codec.SendGroupCallEndSignal() if self.control:
                self._timer.stop()
                self.cells_up = len(self.cells)
                self.call.report(Kind.CELL_UP, "R1", "the relay's area is up", bss=self.name)
                self.cell_came_up(None)
            case map_codec.ProcessGroupCallSignalling() if self.control:
                return self._process(operation, self.control)
            case _:
                return False
        return True

    def _prepared(self, control: RelayControl) -> None:
        """R1. Our RTP address goes in a message of its own, in place of the ISUP call."""
        floor = self.call.floor
        self._join(control)
        self._await("its area did not come up")
        if talker := floor.talker_in(self):
            control.forward(
                imsi=floor.originator, uplink_request_ack=True, priority=talker.priority
            )
        else:
            floor.brief(self)
        self._port = self.call.bridge.open()
        address = self._port.address if self._port else None
        apdu = bssmap.AssignmentRequest(
            channel_type=FULL_RATE_SPEECH, transaction=floor.ti, rtp=address
        )
        control.forward(imsi=floor.originator, apdu=apdu)

    def _process(self, signal: map_codec.ProcessGroupCallSignalling, control: Control) -> bool:
        floor, priority, apdu = self.call.floor, signal.priority or NORMAL, signal.apdu
        if signal.uplink_request:
            self.call.request(Claim(self, priority, self._cell(apdu), self._sender(apdu)))
        elif signal.uplink_release_indication:
            floor.release(self, priority, Cause.CALL_CONTROL)
        elif signal.emergency_reset:
            floor.request_reset(self, None, ("reset",))  # The relay has checked its subscriber.
        elif isinstance(apdu, gcc.TerminationRequest):
            termination.request(self.call, self, apdu, control.to_talker)
        elif isinstance(apdu, bssmap.UplinkRequestConfirmation):
            floor.confirm(self, self._cell(apdu), self._sender(apdu))
        elif isinstance(apdu, bssmap.HandoverPerformed):
            if floor.talker_in(self):
                floor.moved(self._cell(apdu))
        elif isinstance(apdu, gcc.Status):
            floor.status(self, apdu)
        elif isinstance(apdu, bssmap.AssignmentComplete):
            if self._port:
                self._port.connect(apdu.rtp)
        else:
            return False
        return True

    def _cell(self, apdu: Message | None) -> Cell | None:
        cell = getattr(apdu, "cell", None)
        return cell if cell in self.cells else None

    def _sender(self, apdu: Message | None) -> Subscriber | None:
        if isinstance(apdu, bssmap.UplinkRequestConfirmation):
            try:
                apdu = bssap.decode_layer3(apdu.layer3)
            except DecodeError as error:
                self._peer.discard(str(error), self.call.reference.number)
        return self.call.context.vlr.find(getattr(apdu, "identity", None))

    def cell_states(self) -> dict[Cell, str]:
        state = "up" if self.cells_up else "pending" if self._dialogue else "down"
        return dict.fromkeys(self.cells, state)

    def voice_ports(self, cell: Cell | None) -> list[VoicePort]:
        return [self._port] if self._port else []

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"relay": True}
