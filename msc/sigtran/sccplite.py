"""SCCPlite, which is SCCP directly on the IPA multiplex, with one peer on each TCP connection.

There is no routing label. The peer is identified by its IPA unit name, or else by the calling
address of an SCCP message. ID ACK makes the link active, and so does SCCP from an identified peer.
Peers do these two things in either order.
"""

from enum import Enum, auto

from msc.codec import ipa, m3ua, sccp
from msc.codec.base import DecodeError
from msc.codec.ipa import Control
from msc.config.model import Link
from msc.events import Kind
from msc.sigtran.association import HEARD, Association
from msc.sigtran.routing import Router, Wire


class IpaState(Enum):
    CONNECTED = auto()
    IDENTIFIED = auto()
    ACTIVE_UNIDENTIFIED = auto()
    ACTIVE = auto()


CONNECTED, IDENTIFIED, ACTIVE_UNIDENTIFIED, ACTIVE = IpaState
_TRANSITIONS = {
    # The state that a message leads to. PING, PONG, ID GET and SCCP are taken in every state.
    Control.ID_RESP: {CONNECTED: IDENTIFIED, ACTIVE_UNIDENTIFIED: ACTIVE},
    Control.ID_ACK: {CONNECTED: ACTIVE_UNIDENTIFIED, IDENTIFIED: ACTIVE},
}


class IpaAssociation(Association):
    uses_circuits = True
    frame_length = staticmethod(ipa.frame_length)

    def __init__(self, router: Router, wire: Wire, link: Link) -> None:
        super().__init__(router, wire, link)
        self.state = CONNECTED
        self._peer: int | None = None
        if not self.is_initiator:
            wire.send(ipa.control(Control.ID_GET, bytes([1, ipa.UNIT_NAME])))

    def receive(self, frame: bytes) -> None:
        self._heartbeat_state = HEARD
        try:
            stream, payload = ipa.decode(frame)
            if stream == ipa.CONTROL:
                self._control(payload)
            elif stream == ipa.SCCP:
                self._sccp(payload)
            else:
                raise DecodeError(f"IPA stream {stream:#04x} is not served")
        except DecodeError as error:
            self._discard(str(error), frame)

    def _control(self, payload: bytes) -> None:
        match payload[0]:
            case Control.PING:
                self.wire.send(ipa.control(Control.PONG))
            case Control.PONG:
                pass
            case Control.ID_GET:
                name = self.router.name(self.router.point_code)
                self.wire.send(ipa.identity_response(ipa.UNIT_NAME, name))
            case Control.ID_RESP:
                unit = ipa.decode_identity(payload).get(ipa.UNIT_NAME)
                self.wire.send(ipa.control(Control.ID_ACK))
                peer = next((pc for pc, name in self.router.names.items() if name == unit), None)
                if peer is not None and (state := self._next_state(Control.ID_RESP)):
                    self._peer = peer
                    self._enter(state)
            case Control.ID_ACK:
                if state := self._next_state(Control.ID_ACK):
                    if self.is_initiator:
                        self.wire.send(ipa.control(Control.ID_ACK))
                    self._enter(state)
            case other:
                raise DecodeError(f"unknown IPA control message {other}")

    def _next_state(self, kind: Control) -> IpaState | None:
        state = _TRANSITIONS[kind].get(self.state)
        if state is None:
            reason = f"IPA {kind.name} is repeated, and only the first one counts"
            self.router.events.emit(Kind.IGNORED, reason, link=self.wire.name)
        return state

    def _enter(self, state: IpaState) -> None:
        self.state = state
        if state is not IDENTIFIED and not self.active:
            self._set_active((None,))
        if state is ACTIVE and self._peer is not None:
            self.add_peer(self._peer, None)
            self.router.learn(self._peer, self)

    def _calling_peer(self, payload: bytes) -> int:
        calling: sccp.Address | None = getattr(sccp.decode(payload), "calling", None)
        if calling is None or calling.point_code not in self.router.names:
            raise DecodeError(
                "neither the peer's IPA unit name nor the point code in its SCCP address is"
                " that of a [[bss]]"
            )
        return calling.point_code

    def _sccp(self, payload: bytes) -> None:
        if self._peer is None:
            self._peer = self._calling_peer(payload)
        if self.state is not ACTIVE:
            self.state = ACTIVE
            if not self.active:
                self._set_active((None,))
            self.add_peer(self._peer, None)
        if self.wire.tap:
            self.wire.tap(False, m3ua.encode_data(self._peer, self.router.point_code, payload))
        self.router.deliver(self, self._peer, payload)

    def transfer(self, dpc: int, data: bytes) -> None:
        if self.wire.tap:
            self.wire.tap(True, m3ua.encode_data(self.router.point_code, dpc, data))
        self.wire.send(ipa.encode(ipa.SCCP, data))

    def _probe(self) -> None:
        self.wire.send(ipa.control(Control.PING))
