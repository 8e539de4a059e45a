"""A resource controlling connection: one cell of a call, or with link sharing many (S7, S8)."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from msc.anchor.area import back_off
from msc.anchor.bearer import Bearer
from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import Segment
from msc.codec.identity import Cell
from msc.events import Kind
from msc.sigtran.bssap import Channel
from msc.timers import Timer

if TYPE_CHECKING:
    from msc.anchor.bss_leg import BssLeg

_SEGMENT_CELLS = 48
MAX_SHARED_CELLS = 15 * _SEGMENT_CELLS
"""A list has 15 segments at most. A BSS with more cells in a call gets further connections."""
_IMMEDIATE = 1
_ESTABLISHED, _TRYING, _NO_USERS, _GIVEN_UP = range(4)


def _segments(cells: tuple[Cell, ...]) -> list[Segment]:
    parts = [cells[at : at + _SEGMENT_CELLS] for at in range(0, len(cells), _SEGMENT_CELLS)]
    return [Segment(len(parts), number, part) for number, part in enumerate(parts, 1)]


class Resource:
    __slots__ = ("_channel", "_failures", "_leg", "_states", "_timer", "bearer", "cells")

    def __init__(self, leg: "BssLeg", cells: tuple[Cell, ...]) -> None:
        self.cells = cells
        self.bearer = Bearer(leg.bss)
        self._leg = leg
        self._states = dict.fromkeys(cells, "down")
        self._channel: Channel | None = None
        self._failures = 0
        self._timer = Timer(leg.call.msc.timers)

    def state(self, cell: Cell) -> str:
        return self._states[cell]

    def _having(self, *states: str) -> tuple[Cell, ...]:
        return tuple(cell for cell, state in self._states.items() if state in states)

    def start(self) -> None:
        """Ask for every cell that is down."""
        leg, call, wanted = self._leg, self._leg.call, self._having("down")
        self._states.update(dict.fromkeys(wanted, "pending"))
        self._timer.start(call.msc.timeouts.assignment, self._unanswered)
        segments = _segments(wanted) if leg.shares_link else []
        if self._channel is None:
            elements = self.bearer.open(call)
            if elements is None:
                self._fail(wanted, "there is no free circuit or RTP socket for it")
                return
            request = bssmap.VgcsAssignmentRequest(
                requirement=_IMMEDIATE,
                cell=wanted[0],
                reference=call.reference,
                segment=segments.pop(0) if segments else None,
                **elements,
            )
            self._channel = leg.bss.connect(request, self, call.reference.number)
        if self._channel:
            for segment in segments:
                self._channel.send(bssmap.VgcsAreaCellInfo(segment=segment))

    def close(self) -> None:
        self._timer.stop()
        self.bearer.close()
        if self._channel:
            self._channel.clear()
            self._channel = None

    def on_message(self, message: Message) -> bool:
        match message:
            case bssmap.VgcsAssignmentResult():
                if self.bearer.port:
                    self.bearer.port.connect(message.rtp)
                named = self._ours([message.cell]) if message.cell.ci is not None else ()
                self._establish(named or self.cells[:1])
            case bssmap.VgcsAssignmentStatus():
                self._status(message)
            case bssmap.VgcsAssignmentFailure() | bssmap.ClearRequest():
                self._fail(
                    self.cells, f"the BSS sent {message.NAME} with cause {message.cause:#04x}"
                )
            case bssmap.VgcsQueuingIndication() if self._channel:
                self._channel.discard("the assignment is queued; its timer runs", kind=Kind.IGNORED)
            case _:
                return False
        return True

    def on_closed(self, reason: str) -> None:
        self._channel = None
        self._fail(self.cells, reason)

    def _ours(self, named: Iterable[Cell] | None) -> tuple[Cell, ...]:
        ours: list[Cell] = []
        for name in named or ():
            fitting = [self._leg.bss.cell(name)]
            if name.ci is None:
                fitting = [cell for cell in self.cells if name.lac in (None, cell.lac)]
            found = [cell for cell in fitting if cell in self._states]
            if not found and self._channel:
                self._channel.discard(f"cell {name} is not one of this connection")
            ours += found
        return tuple(ours)

    def _status(self, status: bssmap.VgcsAssignmentStatus) -> None:
        """A channel released for lack of users comes back on demand, so it counts as up."""
        up = self._ours(status.established) + self._ours(status.released)
        down = self._ours(status.not_established)
        if not self._leg.shares_link and status.cell_status is not None:
            up = self.cells if status.cell_status in (_ESTABLISHED, _NO_USERS) else ()
            down = self.cells if status.cell_status == _GIVEN_UP else ()
            if status.cell_status == _TRYING:
                self._await(self.cells)
        self._establish(up)
        self._await(self._ours(status.to_be_established))
        if down and self._channel:
            self._fail(down, "the BSS reports that it is not established")

    def _await(self, cells: tuple[Cell, ...]) -> None:
        """The BSS is trying again by itself, and gets the time of an assignment for that."""
        if lost := [cell for cell in cells if self._states[cell] == "up"]:
            self._leg.cells_up -= len(lost)
            self._states.update(dict.fromkeys(lost, "pending"))
            self._timer.start(self._leg.call.msc.timeouts.assignment, self._unanswered)
            for cell in lost:
                self._report(Kind.CELL_DOWN, "S7", "the BSS is setting it up again", cell)
            self._leg.call.lost(self._leg, tuple(lost))

    def _report(self, kind: Kind, rule: str, reason: str, cell: Cell) -> None:
        self._leg.call.report(kind, rule, reason, bss=self._leg.name, cell=cell)

    def _establish(self, cells: tuple[Cell, ...]) -> None:
        leg = self._leg
        for cell in cells:
            if self._states[cell] != "up":
                self._states[cell] = "up"
                leg.cells_up += 1
                self._report(Kind.CELL_UP, "S5", "its group channel is up", cell)
                leg.cell_came_up(cell)
        if not self._having("pending", "down"):
            self._timer.stop()
            self._failures = 0

    def _unanswered(self) -> None:
        self._fail(self._having("pending"), "the BSS did not answer the assignment")

    def _fail(self, cells: tuple[Cell, ...], reason: str) -> None:
        leg, call = self._leg, self._leg.call
        if self._timer.is_running and all(self._states[cell] == "down" for cell in cells):
            return  # Old news must not put the next try off.
        for cell in cells:
            if self._states[cell] != "down":
                leg.cells_up -= self._states[cell] == "up"
                self._states[cell] = "down"
                self._report(Kind.CELL_DOWN, "S7", reason, cell)
        if not self._having("up", "pending"):
            self.close()
        if not self._having("pending"):  # Else the running timer brings us back here.
            self._failures += 1
            self._timer.start(back_off(call.msc.timeouts, self._failures), self.start)
        call.lost(leg, cells)
