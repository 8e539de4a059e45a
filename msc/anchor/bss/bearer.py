"""A bearer carries the voice of one traffic channel on the A interface: a circuit or RTP stream."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from msc.anchor.bss.circuits import Circuits
from msc.anchor.call.call import Call
from msc.anchor.call.voice import VoicePort
from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import FULL_RATE_SPEECH, GSM_FR, listed_circuits
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection, BssapPort

NO_BEARER = "the MSC has no free circuit or RTP socket"


class _Supervision(NamedTuple):
    answer: Callable[..., Message] | None
    blocks: bool
    ends_use: bool


_CIRCUIT_SUPERVISION: dict[type[Message], _Supervision] = {
    bssmap.Block: _Supervision(bssmap.BlockingAcknowledge, True, False),
    bssmap.Unblock: _Supervision(bssmap.UnblockingAcknowledge, False, False),
    bssmap.CircuitGroupBlock: _Supervision(bssmap.CircuitGroupBlockingAcknowledge, True, False),
    bssmap.CircuitGroupUnblock: _Supervision(
        bssmap.CircuitGroupUnblockingAcknowledge, False, False
    ),
    bssmap.ResetCircuit: _Supervision(bssmap.ResetCircuitAcknowledge, False, True),
    bssmap.UnequippedCircuit: _Supervision(None, True, True),
}


class Bearers:
    """The circuits and RTP ports in use towards one BSS."""

    def __init__(
        self, circuits: Circuits, call_ids: Iterator[int], uses_circuits: Callable[[], bool]
    ) -> None:
        self.circuits = circuits
        self.call_ids = call_ids
        self.uses_circuits = uses_circuits
        self.by_circuit: dict[int, Bearer] = {}
        self.by_call_id: dict[int, Bearer] = {}

    def on_message(self, port: BssapPort, message: Message) -> bool:
        """Handle blocking, and the reset of single bearers. Return False for any other message.

        The procedures are in TS 48.008 §3.1.2, §3.1.4.2, §3.1.4.3 and §3.1.19.6.
        """
        if isinstance(message, bssmap.ResetIpResource):
            self._reset(message, self.by_call_id, list(message.call_ids))
            port.send(bssmap.ResetIpResourceAcknowledge(call_ids=message.call_ids))
            return True
        if type(message) not in _CIRCUIT_SUPERVISION:
            return False
        named = {k: v for k, v in vars(message).items() if k in ("circuit", "circuit_list")}
        codes = listed_circuits(named["circuit"], named.get("circuit_list"))
        answer, blocks, ends_use = _CIRCUIT_SUPERVISION[type(message)]
        (self.circuits.block if blocks else self.circuits.unblock)(codes)
        state = "blocked" if blocks else "unblocked"
        reason = f"the BSS sent {message.NAME}"
        port.peer.events.emit(Kind.CIRCUIT, reason, bss=port.peer.name, circuits=codes, state=state)
        if ends_use or getattr(message, "release_requested", False):
            self._reset(message, self.by_circuit, codes)
        if answer:
            port.send(answer(**named))
        return True

    def _reset(self, message: Message, bearers: dict[int, "Bearer"], keys: list[int]) -> None:
        for bearer in [bearers[key] for key in dict.fromkeys(keys) if key in bearers]:
            if bearer.is_open:  # The loss of an earlier bearer may have ended this one's call.
                bearer.on_reset(f"the BSS sent {message.NAME}")


class Bearer:
    __slots__ = ("_bearers", "_call_id", "_circuit", "on_reset", "port")

    def __init__(self, bearers: Bearers, on_reset: Callable[[str], None]) -> None:
        self._bearers = bearers
        self._circuit: int | None = None
        self._call_id: int | None = None
        self.on_reset = on_reset
        self.port: VoicePort | None = None

    @property
    def is_open(self) -> bool:
        return self._circuit is not None or self.port is not None

    def open(self, call: Call) -> dict[str, Any] | None:
        """Allocate a circuit or an RTP port, and return the elements that offer it to the BSS.

        Return None if none is free.
        """
        common = {"channel_type": FULL_RATE_SPEECH, "resource_priority": call.resource_priority}
        if self._bearers.uses_circuits():
            self._circuit = self._bearers.circuits.allocate()
            if self._circuit is None:
                return None
            self._bearers.by_circuit[self._circuit] = self
            return common | {"circuit": self._circuit}
        self.port = call.bridge.open()
        if self.port is None:
            return None
        self._call_id = next(self._bearers.call_ids) % 2**32
        self._bearers.by_call_id[self._call_id] = self
        return common | {"rtp": self.port.address, "codecs": GSM_FR, "call_id": self._call_id}

    def close(self, connection: BssapConnection | None = None) -> None:
        """Stop using the bearer.

        The BSS keeps a circuit until the connection on which it was assigned is released. If
        `connection` is given, the circuit becomes idle when that connection is released.
        """
        if self._circuit is not None:
            del self._bearers.by_circuit[self._circuit]
            release = partial(self._bearers.circuits.release, self._circuit)
            if connection:
                connection.when_released(release)
            else:
                release()
        if self._call_id is not None:
            del self._bearers.by_call_id[self._call_id]
        if self.port:
            self.port.close()
        self._circuit = self._call_id = self.port = None
