"""A BSS as the MSC sees it: its cells, its bearers, and its messages that belong to no call."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from msc.anchor.bss.bearer import Bearers
from msc.anchor.bss.circuits import Circuits
from msc.codec import bssmap, layer3, mm, rr
from msc.codec.base import BSS, Message
from msc.codec.bssmap_ie import Cause
from msc.codec.identity import Cell
from msc.codec.sccp import format_point_code
from msc.config import model
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection, BssapPeer, BssapPort, ConnectionOwner
from msc.sigtran.stack import Stack

_ROUTINE = bssmap.ClassmarkUpdate, bssmap.QueuingIndication, bssmap.VgcsQueuingIndication
"""These come in ordinary calls and need no action, so they are logged only at debug level."""
_UNUSED = (
    *(layer3.Uncoded, mm.MmStatus, mm.ImsiDetachIndication, mm.CmServiceAbort),
    *(rr.UplinkRelease, rr.TalkerIndication, bssmap.HandoverPerformed),
    *(bssmap.BlockingAcknowledge, bssmap.UnblockingAcknowledge, bssmap.ResetCircuitAcknowledge),
    *(bssmap.CircuitGroupBlockingAcknowledge, bssmap.CircuitGroupUnblockingAcknowledge),
    *(bssmap.ResetIpResourceAcknowledge, bssmap.HandoverRequestAcknowledge),
    bssmap.ChangeCircuitAcknowledge,
    *(bssmap.HandoverDetect, bssmap.HandoverComplete, bssmap.HandoverFailure),
)
"""A BSS may send these. When no procedure takes one, it is logged and does not count as a fault."""


class Bss(BssapPeer):
    def __init__(
        self,
        stack: Stack,
        config: model.Bss,
        call_ids: Iterator[int],
        new_mm_connection: Callable[["Bss", BssapConnection], ConnectionOwner],
        on_up: Callable[[str], None],
    ) -> None:
        super().__init__(stack, config.point_code, config.wire_coding, config.name)
        self.config = config
        self.find_cell = config.find_cell
        self.foreign_plmn: str | None = None
        """The BSS's PLMN if it differs from the MSC's. It is stored so that this is logged once."""
        self.bearers = Bearers(Circuits(config.circuits), call_ids, self._uses_circuits)
        self.last_call_by_imsi: dict[str, int] = {}
        """The call in which each subscriber last asked for the uplink in this BSS (rule M3)."""
        self.open_connections: Counter[int] = Counter()
        """The number of call and resource controlling connections, for each call reference."""
        self.held_legs: dict[int, Callable[[], None]] = {}
        """For a call reference, the function that starts a new call's leg once the connections of
        the earlier call are released (rule T7)."""
        self._new_mm_connection = new_mm_connection
        self._on_up = on_up
        self.await_reset()

    def _uses_circuits(self) -> bool:
        route = self.stack.router.routes.get(self.point_code)
        return bool(self.config.circuits or (route and route.uses_circuits))

    def resolve_cell(self, identifier: Cell | None) -> Cell | None:
        """Return the configured cell that a Cell Identifier names.

        A cell that is not configured is returned as the BSS named it. The result is None if the
        identifier names no single cell.
        """
        if identifier is None or identifier.ci is None:
            return None
        if cell := self.find_cell(identifier):
            return cell
        if identifier.lac is None and any(cell.ci == identifier.ci for cell in self.config.cells):
            return None
        return identifier._replace(plmn=None)

    def connect_for_call(
        self, reference: int, first: Message, owner: ConnectionOwner
    ) -> BssapConnection | None:
        """Open a call controlling or resource controlling connection, and count it."""
        connection = self.connect(first, owner, reference)
        if connection:
            self.open_connections[reference] += 1
            connection.when_released(partial(self._on_connection_released, reference))
        return connection

    def _on_connection_released(self, reference: int) -> None:
        self.open_connections[reference] -= 1
        if not self.open_connections[reference]:
            del self.open_connections[reference]
            if start_leg := self.held_legs.pop(reference, None):
                start_leg()

    def accept(self, connection: BssapConnection) -> ConnectionOwner:
        return self._new_mm_connection(self, connection)

    def came_up(self) -> None:
        self._on_up(self.name)

    def on_reset(self) -> None:
        """RESET unblocks every circuit. The BSS then blocks the faulty ones again (§3.1.4.1)."""
        self.bearers.circuits.blocked.clear()

    def on_unhandled(self, port: BssapPort, message: Message) -> bool:
        """Answer or log a message that no call has taken. Return False if it is a BSS's error."""
        answer: Message | None = None
        match message:
            case bssmap.Uncoded() if BSS not in message.SENDER:
                return False
            case bssmap.HandoverRequired():
                if message.response_request:
                    answer = bssmap.HandoverRequiredReject(cause=Cause.INVALID_CELL)
            case bssmap.InternalHandoverRequired():
                answer = bssmap.InternalHandoverRequiredReject(cause=Cause.CODEC_UNAVAILABLE)
            case mm.CmServiceRequest():
                answer = mm.CmServiceReject(cause=mm.Cause.SERVICE_NOT_SUPPORTED)
            case _ if isinstance(message, _ROUTINE):
                port.discard(f"{message.NAME} needs no action", kind=Kind.IGNORED)
                return True
            case _ if not isinstance(message, (bssmap.Uncoded, *_UNUSED)):
                return self.bearers.on_message(port, message)
        verb = "refuses" if answer else "ignores"
        reason = f"the MSC {verb} {message.NAME}, because it has no procedure for it here"
        port.discard(reason, kind=Kind.NOTED)
        if answer:
            port.send(answer)
        return True

    def describe(self) -> dict[str, Any]:
        route = self.stack.router.routes.get(self.point_code)
        return {
            "name": self.name,
            "point_code": format_point_code(self.point_code),
            "up": self.is_up,
            "link": route.wire.name if route else None,
            "coding": self.config.coding,
            "cells": [str(cell) for cell in self.config.cells],
            "connections": self.stack.sccp.count(self.point_code),
        }
