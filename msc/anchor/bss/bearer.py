"""The terrestrial side of a BSS's traffic channels: circuits or RTP ports, and their upkeep."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from msc.anchor.bss.circuits import Circuits
from msc.anchor.call.call import Call
from msc.anchor.call.voice import VoicePort
from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import FULL_RATE_SPEECH, GSM_FR, listed_circuits
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection, BssapPort

_CIRCUIT_ANSWERS: dict[type[Message], tuple[Callable[..., Message] | None, bool, bool]] = {
    bssmap.Block: (bssmap.BlockingAcknowledge, True, False),
    bssmap.Unblock: (bssmap.UnblockingAcknowledge, False, False),
    bssmap.CircuitGroupBlock: (bssmap.CircuitGroupBlockingAcknowledge, True, False),
    bssmap.CircuitGroupUnblock: (bssmap.CircuitGroupUnblockingAcknowledge, False, False),
    bssmap.ResetCircuit: (bssmap.ResetCircuitAcknowledge, False, True),
    bssmap.UnequippedCircuit: (None, True, True),
}
"""The answer, whether the circuits are then blocked, and whether they lose what they carry."""


class Bearers:
    """Those of one BSS."""

    def __init__(
        self, circuits: Circuits, call_ids: Iterator[int], uses_circuits: Callable[[], bool]
    ) -> None:
        self.circuits = circuits
        self.call_ids = call_ids
        self.uses_circuits = uses_circuits
        self.by_circuit: dict[int, Bearer] = {}
        self.by_call_id: dict[int, Bearer] = {}

    def manage(self, port: BssapPort, message: Message) -> bool:
        """Blocking and the reset of single bearers (§3.1.2, §3.1.4.2, §3.1.4.3, §3.1.19.6)."""
        if isinstance(message, bssmap.ResetIpResource):
            self._reset_bearers(message, self.by_call_id, list(message.call_ids))
            port.send(bssmap.ResetIpResourceAcknowledge(call_ids=message.call_ids))
            return True
        if type(message) not in _CIRCUIT_ANSWERS:
            return False
        named = {k: v for k, v in vars(message).items() if k in ("circuit", "circuit_list")}
        codes = listed_circuits(named["circuit"], named.get("circuit_list"))
        answer, is_blocked, is_released = _CIRCUIT_ANSWERS[type(message)]
        (self.circuits.block if is_blocked else self.circuits.unblock)(codes)
        state = "blocked" if is_blocked else "unblocked"
        reason = f"it sent {message.NAME}"
        port.peer.events.emit(Kind.CIRCUIT, reason, bss=port.peer.name, circuits=codes, state=state)
        if is_released or getattr(message, "release_requested", False):
            self._reset_bearers(message, self.by_circuit, codes)
        if answer:
            port.send(answer(**named))
        return True

    def _reset_bearers(self, why: Message, bearers: dict[int, "Bearer"], keys: list[int]) -> None:
        for bearer in [bearers[key] for key in dict.fromkeys(keys) if key in bearers]:
            if bearer.is_open:  # The loss of one may have ended the call of the next.
                bearer.on_reset(f"the BSS sent {why.NAME}")


class Bearer:
    __slots__ = ("_all", "_call_id", "_circuit", "on_reset", "port")

    def __init__(self, bearers: Bearers, on_reset: Callable[[str], None]) -> None:
        self._all = bearers
        self._circuit: int | None = None
        self._call_id: int | None = None
        self.on_reset = on_reset
        self.port: VoicePort | None = None

    @property
    def is_open(self) -> bool:
        return self._circuit is not None or self.port is not None

    def open(self, call: Call) -> dict[str, Any] | None:
        """The elements that ask for it in an assignment, or None if there is none to be had."""
        common = {"channel_type": FULL_RATE_SPEECH, "resource_priority": call.resource_priority}
        if self._all.uses_circuits():
            self._circuit = self._all.circuits.take()
            if self._circuit is None:
                return None
            self._all.by_circuit[self._circuit] = self
            return common | {"circuit": self._circuit}
        self.port = call.bridge.open()
        if self.port is None:
            return None
        self._call_id = next(self._all.call_ids) % 2**32
        self._all.by_call_id[self._call_id] = self
        return common | {"rtp": self.port.address, "codecs": GSM_FR, "call_id": self._call_id}

    def close(self, channel: BssapConnection | None = None) -> None:
        """The BSS holds a circuit until the connection that it was assigned on has gone."""
        if self._circuit is not None:
            del self._all.by_circuit[self._circuit]
            give_back = partial(self._all.circuits.give_back, self._circuit)
            if channel:
                channel.when_released(give_back)
            else:
                give_back()
        if self._call_id is not None:
            del self._all.by_call_id[self._call_id]
        if self.port:
            self.port.close()
        self._circuit = self._call_id = self.port = None
