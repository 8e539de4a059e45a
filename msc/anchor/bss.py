"""A BSS as the MSC sees it."""

from typing import TYPE_CHECKING, Any

from msc.anchor.mobility import Visitor
from msc.codec.sccp import format_point_code
from msc.config import model
from msc.sigtran.bssap import Channel, Owner, Peer

if TYPE_CHECKING:
    from msc.anchor.msc import Msc

_CIRCUITS = 2**16


class Bss(Peer):
    def __init__(self, msc: "Msc", config: model.Bss) -> None:
        super().__init__(msc.stack, config.point_code, config.wire_coding, config.name)
        self.msc = msc
        self.config = config
        self.cell = config.find_cell
        self._circuits: set[int] = set()
        self._last_circuit = 0
        self.await_reset()

    def accept(self, channel: Channel) -> Owner:
        return Visitor(self.msc, self, channel)

    def came_up(self) -> None:
        self.msc.retry(self.name)

    def take_circuit(self) -> int | None:
        """A free circuit identity code. Timeslot 0 of each PCM system carries no speech."""
        for _ in range(_CIRCUITS):
            code = self._last_circuit = (self._last_circuit + 1) % _CIRCUITS
            if code % 32 and code not in self._circuits:
                self._circuits.add(code)
                return code
        return None

    def return_circuit(self, code: int) -> None:
        self._circuits.discard(code)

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
