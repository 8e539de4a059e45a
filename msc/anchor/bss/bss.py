"""A BSS as the MSC sees it."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from msc.anchor.bss.bearer import Bearers
from msc.anchor.bss.circuits import Circuits
from msc.codec import bssmap, layer3, mm, rr, uncoded
from msc.codec.base import Message
from msc.codec.bssmap_ie import Cause
from msc.codec.identity import Cell
from msc.codec.sccp import format_point_code
from msc.config import model
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection, BssapPeer, BssapPort, ConnectionOwner
from msc.sigtran.stack import Stack

_EVERYDAY = bssmap.ClassmarkUpdate, bssmap.QueuingIndication, bssmap.VgcsQueuingIndication
_NEEDLESS = (
    *(layer3.Uncoded, mm.MmStatus, mm.ImsiDetachIndication, mm.CmServiceAbort),
    *(rr.UplinkRelease, rr.TalkerIndication, bssmap.HandoverPerformed),
    *(bssmap.BlockingAcknowledge, bssmap.UnblockingAcknowledge, bssmap.ResetCircuitAcknowledge),
    *(bssmap.CircuitGroupBlockingAcknowledge, bssmap.CircuitGroupUnblockingAcknowledge),
    *(bssmap.ResetIpResourceAcknowledge, bssmap.HandoverRequestAcknowledge),
    *(bssmap.HandoverDetect, bssmap.HandoverComplete, bssmap.HandoverFailure),
)


class Bss(BssapPeer):
    def __init__(
        self,
        stack: Stack,
        config: model.Bss,
        call_ids: Iterator[int],
        new_visitor: Callable[["Bss", BssapConnection], ConnectionOwner],
        on_up: Callable[[str], None],
    ) -> None:
        super().__init__(stack, config.point_code, config.wire_coding, config.name)
        self.config = config
        self.cell = config.find_cell
        self.foreign_plmn: str | None = None
        self.bearers = Bearers(Circuits(config.circuits), call_ids, self._uses_circuits)
        self.askers: dict[str, int] = {}
        """M3: by IMSI, the call in which a subscriber last asked for the uplink here."""
        self.waiting: dict[int, Callable[[], None]] = {}
        """T7: by reference, what starts a call here once the one before it is cleared."""
        self.held: Counter[int] = Counter()
        """By reference, the connections of a call's group channels that are not released yet."""
        self._new_visitor = new_visitor
        self._on_up = on_up
        self.await_reset()

    def _uses_circuits(self) -> bool:
        route = self.stack.router.routes.get(self.point_code)
        return bool(self.config.circuits or (route and route.uses_circuits))

    def place(self, named: Cell | None) -> Cell | None:
        """Our name for a cell, or else the sender's. None if the name fits no cell, or several."""
        if named is None or named.ci is None:
            return None
        if cell := self.cell(named):
            return cell
        is_ambiguous = named.lac is None and any(c.ci == named.ci for c in self.config.cells)
        return None if is_ambiguous else named._replace(plmn=None)

    def connect_for(
        self, reference: int, first: Message, owner: ConnectionOwner
    ) -> BssapConnection | None:
        channel = self.connect(first, owner, reference)
        if channel:
            self.held[reference] += 1
            channel.when_released(partial(self._released, reference))
        return channel

    def _released(self, reference: int) -> None:
        self.held[reference] -= 1
        if not self.held[reference]:
            del self.held[reference]
            if start := self.waiting.pop(reference, None):
                start()

    def accept(self, channel: BssapConnection) -> ConnectionOwner:
        return self._new_visitor(self, channel)

    def came_up(self) -> None:
        self._on_up(self.name)

    def on_reset(self) -> None:
        """After RESET the BSS blocks again what is still out of order (§3.1.4.1)."""
        self.bearers.circuits.blocked.clear()

    def on_unhandled(self, port: BssapPort, message: Message) -> bool:
        """What a BSS may send, and no call has a use for."""
        answer: Message | None = None
        match message:
            case bssmap.Uncoded() if message.code not in uncoded.BSSMAP_FROM_BSS:
                return False
            case bssmap.HandoverRequired():
                if message.response_request:
                    answer = bssmap.HandoverRequiredReject(cause=Cause.INVALID_CELL)
            case bssmap.InternalHandoverRequired():
                answer = bssmap.InternalHandoverRequiredReject(cause=Cause.CODEC_UNAVAILABLE)
            case mm.CmServiceRequest():
                answer = mm.CmServiceReject(cause=mm.Cause.SERVICE_NOT_SUPPORTED)
            case _ if isinstance(message, _EVERYDAY):
                port.discard(f"{message.NAME} needs no action", kind=Kind.IGNORED)
                return True
            case _ if not isinstance(message, (bssmap.Uncoded, *_NEEDLESS)):
                return self.bearers.manage(port, message)
        outcome = "is refused: we do not offer it" if answer else "is passed over"
        port.discard(f"{message.NAME} {outcome}", kind=Kind.NOTED)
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
