"""Blocking, reset and re-selection of circuits (GSM 08.08 v5.12.0 §3.1.2, §3.1.4.2, §3.1.26)."""

from typing import Protocol, runtime_checkable

from bss_stub.bss.context import BssContext
from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import Cause, circuit_list_of, listed_circuits
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection
from msc.timers import Timer

T1 = T19 = 4
"""BLOCK and RESET CIRCUIT are repeated once if they have no answer after this time."""

_GROUP_ANSWERS = {
    bssmap.CircuitGroupBlock: bssmap.CircuitGroupBlockingAcknowledge,
    bssmap.CircuitGroupUnblock: bssmap.CircuitGroupUnblockingAcknowledge,
}
_SINGLE = (
    bssmap.Block
    | bssmap.Unblock
    | bssmap.ResetCircuit
    | bssmap.BlockingAcknowledge
    | bssmap.UnblockingAcknowledge
    | bssmap.ResetCircuitAcknowledge
)


@runtime_checkable
class CircuitUser(Protocol):
    @property
    def keeps_circuit(self) -> bool:
        """False during a handover or clearing, which will release the circuit anyway."""

    def request_clearing(self, cause: Cause) -> None: ...


class CircuitSupervision:
    def __init__(self, bss: BssContext) -> None:
        self._bss = bss
        self._circuits = bss.circuits
        self.blocked = set(bss.choices.blocked_circuits or ())
        """The circuits that are blocked at this BSS."""
        links = bss.lab.links_of(bss.lab.msc_of(bss.config))
        self._has_any_code = bss.circuits.is_allocating or any(
            link.protocol == "ipa" for link in links
        )
        self._unanswered: dict[tuple[type[Message], int], Timer] = {}
        """The timer of each message that awaits its answer, by its type and circuit."""
        bss.circuits.on_lost = self._reset_circuit

    def is_equipped(self, code: int) -> bool:
        codes = self._bss.config.circuits
        return code in codes if codes else self._has_any_code and code % 32 != 0

    def block_of(self, code: int) -> bssmap.Block:
        return bssmap.Block(circuit=code, cause=Cause.O_AND_M_INTERVENTION)

    def on_reset(self) -> None:
        """RESET ends all procedures, and what the MSC has blocked (§3.1.2.1, §3.1.4.2.3)."""
        while self._unanswered:
            self._unanswered.popitem()[1].stop()
        self._circuits.unavailable.clear()
        if self._circuits.is_allocating:
            self._circuits.unavailable |= self.blocked

    def came_up(self) -> None:
        if not self._circuits.is_allocating:
            for code in sorted(self.blocked):
                self._send_supervised(self.block_of(code), T1)

    def _reset_circuit(self, code: int) -> None:
        if self._bss.is_up:
            message = bssmap.ResetCircuit(circuit=code, cause=Cause.EQUIPMENT_FAILURE)
            self._send_supervised(message, T19)

    def _send_supervised(self, message: bssmap.Block | bssmap.ResetCircuit, seconds: int) -> None:
        key = type(message), message.circuit

        def repeat() -> None:
            timer.start(seconds, give_up)
            self._bss.send(message)

        def give_up() -> None:
            del self._unanswered[key]
            if self._bss.is_up:
                reason = f"the MSC did not answer {message.NAME} for circuit {message.circuit}"
                self._bss.discard(reason)

        timer = self._unanswered.setdefault(key, self._bss.timer())
        timer.start(seconds, repeat)
        self._bss.send(message)

    def _answered(self, kind: type[Message], code: int) -> None:
        if timer := self._unanswered.pop((kind, code), None):
            timer.stop()

    def on_message(self, message: Message) -> bool:
        """Handle a connectionless message. Only the side that does not allocate may block."""
        bss, is_allocating = self._bss, self._circuits.is_allocating
        if isinstance(message, _SINGLE) and not self.is_equipped(message.circuit):
            self._report_unequipped(message, [message.circuit])
            return True
        match message:
            case bssmap.ResetCircuit():
                self._on_reset_circuit(message.circuit)
            case bssmap.ResetCircuitAcknowledge():
                self._answered(bssmap.ResetCircuit, message.circuit)
            case bssmap.UnequippedCircuit():
                self._on_unequipped(listed_circuits(message.circuit, message.circuit_list))
            case bssmap.BlockingAcknowledge() if not is_allocating:
                self._answered(bssmap.Block, message.circuit)
                if message.circuit not in self.blocked:  # §3.1.2.2.1
                    bss.discard(f"{message.NAME} names a circuit that is not blocked")
                    bss.send(bssmap.Unblock(circuit=message.circuit))
            case bssmap.UnblockingAcknowledge() if not is_allocating:
                if message.circuit in self.blocked:
                    bss.discard(f"{message.NAME} names a circuit that is blocked")
                    self._send_supervised(self.block_of(message.circuit), T1)
            case bssmap.Block() if is_allocating:
                self._on_block(message)
            case bssmap.Unblock() if is_allocating:
                self._circuits.unavailable -= {message.circuit} - self.blocked
                bss.send(bssmap.UnblockingAcknowledge(circuit=message.circuit))
            case bssmap.CircuitGroupBlock() | bssmap.CircuitGroupUnblock() if is_allocating:
                self._on_group(message)
            case _:
                return False
        return True

    def _report_unequipped(self, message: Message, codes: list[int]) -> None:
        for code in codes:
            self._bss.discard(f"{message.NAME} names circuit {code}, which is unknown")
            self._bss.send(bssmap.UnequippedCircuit(circuit=code))

    def _on_reset_circuit(self, code: int) -> None:
        if connection := self._circuits.user(code):
            self._circuits.free(connection)
            connection.connection.release(f"the MSC reset circuit {code}")
        if code in self.blocked and not self._circuits.is_allocating:
            self._send_supervised(self.block_of(code), T1)
        else:
            self._bss.send(bssmap.ResetCircuitAcknowledge(circuit=code))

    def _on_unequipped(self, codes: list[int]) -> None:
        for code in filter(self.is_equipped, codes):
            self._answered(bssmap.ResetCircuit, code)
            self._answered(bssmap.Block, code)
            self._circuits.unavailable.add(code)
            self._bss.discard(f"the MSC does not know circuit {code}", kind=Kind.NOTED)

    def _on_block(self, block: bssmap.Block) -> None:
        self._circuits.unavailable.add(block.circuit)
        self._bss.send(bssmap.BlockingAcknowledge(circuit=block.circuit))
        connection = self._circuits.user(block.circuit)
        if block.release_requested and connection and isinstance(connection.owner, CircuitUser):
            connection.owner.request_clearing(Cause.O_AND_M_INTERVENTION)

    def _on_group(self, message: bssmap.CircuitGroupBlock | bssmap.CircuitGroupUnblock) -> None:
        codes = listed_circuits(message.circuit, message.circuit_list)
        known = set(filter(self.is_equipped, codes))
        if isinstance(message, bssmap.CircuitGroupBlock):
            self._circuits.unavailable |= known
        else:
            self._circuits.unavailable -= known - self.blocked
        listed = circuit_list_of(message.circuit, message.circuit_list[0] + 1, known)
        self._bss.send(_GROUP_ANSWERS[type(message)](circuit=message.circuit, circuit_list=listed))
        self._report_unequipped(message, [code for code in codes if code not in known])

    def change_circuit(self, connection: BssapConnection) -> bool:
        """Handle CHANGE CIRCUIT. Return False if the BSS has chosen no circuit to change."""
        user = connection.owner
        if self._circuits.chosen(connection) is None or not isinstance(user, CircuitUser):
            return False
        if not user.keeps_circuit:
            connection.discard("CHANGE CIRCUIT crossed a handover or clearing", kind=Kind.IGNORED)
        elif (code := self._circuits.allocate(connection)) is None:
            user.request_clearing(Cause.TERRESTRIAL_RESOURCE_UNAVAILABLE)
        else:
            connection.send(bssmap.ChangeCircuitAcknowledge(circuit=code))
        return True
