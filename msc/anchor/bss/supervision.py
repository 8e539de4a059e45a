"""The connectionless procedures for the bearers of one BSS (rules C2 to C4).

They are blocking (GSM 08.08 §3.1.2), the reset of one circuit (§3.1.4.2) or of IP resources
(TS 48.008 §3.1.4.3), and the answer to a circuit that we do not know (§3.1.19.6).
"""

from collections.abc import Iterable
from typing import Protocol

from msc.anchor.bss.circuits import Circuits
from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import Cause, circuit_list_of, listed_circuits
from msc.events import Kind
from msc.sigtran.bssap import BssapPeer
from msc.timers import Timer

RESET_CIRCUIT_ATTEMPTS = 3
_NEVER_BLOCKED = "the BSS acknowledged a blocking that the MSC did not ask for, so the MSC unblocks"
_Acknowledgement = (
    bssmap.BlockingAcknowledge
    | bssmap.UnblockingAcknowledge
    | bssmap.ResetCircuitAcknowledge
    | bssmap.CircuitGroupBlockingAcknowledge
    | bssmap.CircuitGroupUnblockingAcknowledge
)


class BearerInUse(Protocol):
    def reset(self, reason: str) -> None:
        """End the use of the bearer, because the BSS has lost it."""


class BearerSupervision:
    def __init__(self, bss: BssapPeer, circuits: Circuits) -> None:
        self.circuits = circuits
        self.by_circuit: dict[int, BearerInUse] = {}
        self.by_call_id: dict[int, BearerInUse] = {}
        self._bss = bss
        self._awaiting_reset: dict[int, Timer] = {}
        """The circuits for which RESET CIRCUIT is unanswered, each with its timer T12."""

    def on_message(self, message: Message) -> bool:
        """Return False for a message that belongs to none of these procedures."""
        send = self._bss.send
        match message:
            case bssmap.ResetIpResource():
                self._bss.discard(f"the MSC acknowledges {message.NAME}", kind=Kind.NOTED)
                self._reset_bearers(message, self.by_call_id, message.call_ids)
                send(bssmap.ResetIpResourceAcknowledge(call_ids=message.call_ids))
            case bssmap.UnequippedCircuit():
                codes = listed_circuits(message.circuit, message.circuit_list)
                if not self._set_blocked(
                    message, list(filter(self.circuits.is_known, codes)), True
                ):
                    self._report(f"{message.NAME} names no circuit that we have", codes, "unknown")
                self._reset_bearers(message, self.by_circuit, codes)
            case bssmap.Block():
                if self._set_blocked(message, self._known(message.circuit), True):
                    if message.release_requested:
                        self._reset_bearers(message, self.by_circuit, [message.circuit])
                    send(bssmap.BlockingAcknowledge(circuit=message.circuit))
            case bssmap.Unblock():
                if self._set_blocked(message, self._known(message.circuit), False):
                    send(bssmap.UnblockingAcknowledge(circuit=message.circuit))
            case bssmap.ResetCircuit():
                if codes := self._known(message.circuit):
                    self._report(f"the BSS sent {message.NAME}", codes, "unblocked")
                    self.circuits.unblock(codes)
                    self._reset_bearers(message, self.by_circuit, codes)
                    send(bssmap.ResetCircuitAcknowledge(circuit=message.circuit))
            case bssmap.CircuitGroupBlock() | bssmap.CircuitGroupUnblock():
                self._on_group_message(message)
            case _ if isinstance(message, _Acknowledgement):
                return self._on_acknowledgement(message)
            case _:
                return False
        return True

    def _on_group_message(
        self, message: bssmap.CircuitGroupBlock | bssmap.CircuitGroupUnblock
    ) -> None:
        """The acknowledgement repeats the range, and marks only the circuits that we know."""
        first, blocks = message.circuit, isinstance(message, bssmap.CircuitGroupBlock)
        codes = self._known(first, message.circuit_list)
        self._set_blocked(message, codes, blocks)
        known = circuit_list_of(first, message.circuit_list[0] + 1, codes)
        self._bss.send(
            bssmap.CircuitGroupBlockingAcknowledge(circuit=first, circuit_list=known)
            if blocks
            else bssmap.CircuitGroupUnblockingAcknowledge(circuit=first, circuit_list=known)
        )

    def _on_acknowledgement(self, message: _Acknowledgement) -> bool:
        """The MSC blocks no circuit, so it corrects a BSS that thinks so (§3.1.2.2.1 iii, xii)."""
        first, circuit_list = message.circuit, getattr(message, "circuit_list", None)
        codes = self._known(first, circuit_list)
        if isinstance(message, bssmap.ResetCircuitAcknowledge) and first in self._awaiting_reset:
            self._report("the BSS acknowledged RESET CIRCUIT", codes, "unblocked")
            self._end_reset(first)
        elif codes and isinstance(message, bssmap.BlockingAcknowledge):
            self._report(_NEVER_BLOCKED, codes, "unblocked")
            self._bss.send(bssmap.Unblock(circuit=first))
        elif codes and isinstance(message, bssmap.CircuitGroupBlockingAcknowledge):
            self._report(_NEVER_BLOCKED, codes, "unblocked")
            known = circuit_list_of(first, message.circuit_list[0] + 1, codes)
            self._bss.send(bssmap.CircuitGroupUnblock(circuit=first, circuit_list=known))
        else:
            return not codes
        return True

    def _known(self, first: int, circuit_list: bytes | None = None) -> list[int]:
        """Return the named circuits that exist, and send UNEQUIPPED CIRCUIT for the others."""
        codes = listed_circuits(first, circuit_list)
        if unknown := [code for code in codes if not self.circuits.is_known(code)]:
            self._report(
                "the BSS named a circuit that `circuits` does not list", unknown, "unknown"
            )
            listed = circuit_list and circuit_list_of(first, circuit_list[0] + 1, unknown)
            self._bss.send(bssmap.UnequippedCircuit(circuit=first, circuit_list=listed))
        return [code for code in codes if code not in unknown]

    def check_allocated(self, code: int) -> Cause | None:
        """Return why we cannot use a circuit that the BSS has allocated, if we cannot."""
        if not self._known(code):
            return Cause.TERRESTRIAL_RESOURCE_UNAVAILABLE
        if code not in self.by_circuit:
            return None
        self._bss.discard(f"the BSS allocated circuit {code}, which is in use", kind=Kind.NOTED)
        return Cause.CIRCUIT_ALREADY_ALLOCATED

    def _set_blocked(self, message: Message, codes: list[int], blocks: bool) -> bool:
        """Return whether there was any circuit to block or unblock."""
        if codes:
            (self.circuits.block if blocks else self.circuits.unblock)(codes)
            self._report(
                f"the BSS sent {message.NAME}", codes, "blocked" if blocks else "unblocked"
            )
        for code in codes if blocks else ():  # These messages also answer our RESET CIRCUIT.
            self._end_reset(code)
        return bool(codes)

    def _reset_bearers(
        self, message: Message, bearers: dict[int, BearerInUse], keys: Iterable[int]
    ) -> None:
        for key, bearer in [(key, bearers[key]) for key in keys if key in bearers]:
            if bearers.get(key) is bearer:  # The loss of an earlier one may have ended its call.
                bearer.reset(f"the BSS sent {message.NAME}")

    def reset_circuit(self, code: int, attempts: int = RESET_CIRCUIT_ATTEMPTS) -> None:
        """Send RESET CIRCUIT. The circuit becomes idle when the BSS answers, or we give up."""
        if not attempts:
            self._report("the BSS did not answer RESET CIRCUIT", [code], "reset")
            self._end_reset(code)
            return
        if code not in self._awaiting_reset:
            self._report("the circuit's connection ended without CLEAR COMPLETE", [code], "reset")
            self._awaiting_reset[code] = Timer(self._bss.stack.timers)
        seconds = self._bss.stack.timeouts.reset
        self._awaiting_reset[code].start(seconds, lambda: self.reset_circuit(code, attempts - 1))
        self._bss.send(bssmap.ResetCircuit(circuit=code, cause=Cause.EQUIPMENT_FAILURE))

    def _end_reset(self, code: int) -> None:
        if timer := self._awaiting_reset.pop(code, None):
            timer.stop()
            self.circuits.release(code)

    def on_global_reset(self) -> None:
        """RESET makes every circuit idle. The BSS then blocks the faulty ones again (§3.1.4.1)."""
        self.circuits.blocked.clear()
        for code in list(self._awaiting_reset):
            self._end_reset(code)

    def _report(self, reason: str, codes: list[int], state: str) -> None:
        self._bss.events.emit(Kind.CIRCUIT, reason, bss=self._bss.name, circuits=codes, state=state)
