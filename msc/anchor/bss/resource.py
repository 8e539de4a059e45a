"""A resource controlling connection: one cell of a call, or with link sharing many (S7, S8)."""

from collections.abc import Callable, Iterable

from msc.anchor.bss.bearer import Bearer
from msc.anchor.bss.bss import Bss
from msc.anchor.call.leg import Leg
from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import CellStatus, Segment
from msc.codec.identity import Cell
from msc.codec.words import cause_text
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

_SEGMENT_CELLS = 28
"""So many whole CGIs fit the longest ASSIGNMENT REQUEST."""
MAX_SHARED_CELLS = 15 * _SEGMENT_CELLS
"""A list has 15 segments at most. A BSS with more cells in a call gets further connections."""
_IMMEDIATE = 1
_ESTABLISHED, _TRYING, _NO_USERS, _GIVEN_UP = CellStatus


def _segments(cells: tuple[Cell, ...], plmn: str) -> list[Segment]:
    """As whole CGIs: the one form whose layout all known codecs agree on."""
    cells = tuple(cell._replace(plmn=plmn) for cell in cells)
    parts = [cells[at : at + _SEGMENT_CELLS] for at in range(0, len(cells), _SEGMENT_CELLS)]
    return [Segment(len(parts), number, part) for number, part in enumerate(parts, 1)]


class Resource:
    """A cell is down, pending, up, or returning: it was up, and is being set up again."""

    __slots__ = (
        "_bss",
        "_channel",
        "_failures",
        "_from_talker",
        "_leg",
        "_named",
        "_states",
        "_timer",
        "bearer",
        "cells",
    )

    def __init__(
        self,
        leg: Leg,
        bss: Bss,
        cells: tuple[Cell, ...],
        from_talker: Callable[[Message, BssapConnection, tuple[Cell, ...]], bool],
    ) -> None:
        self.cells = cells
        self.bearer = Bearer(bss.bearers, self._renew)
        self._leg = leg
        self._bss = bss
        self._from_talker = from_talker
        self._named = cells[0]
        self._states = dict.fromkeys(cells, "down")
        self._channel: BssapConnection | None = None
        self._failures = 0
        self._timer = leg.call.context.timer()

    def state(self, cell: Cell) -> str:
        return "pending" if (state := self._states[cell]) == "returning" else state

    def _set(self, cell: Cell, state: str) -> None:
        leg, before = self._leg, self._states[cell]
        self._states[cell] = state
        leg.cells_up += (state == "up") - (before == "up")
        leg.cells_returning += (state == "returning") - (before == "returning")

    def _having(self, *states: str) -> tuple[Cell, ...]:
        return tuple(cell for cell, state in self._states.items() if state in states)

    def start(self) -> None:
        """Ask for every cell that is down."""
        wanted = self._having("down")
        self._states.update(dict.fromkeys(wanted, "pending"))
        self._ask(wanted)

    def _ask(self, wanted: tuple[Cell, ...]) -> None:
        leg, call = self._leg, self._leg.call
        self._timer.start(call.context.timeouts.assignment, self._unanswered)
        segments = _segments(wanted, call.context.settings.plmn) if leg.shares_link else []
        if self._channel is None:
            elements = self.bearer.open(call)
            if elements is None:
                self._fail(wanted, "there is no free circuit or RTP socket for it")
                return
            talker = call.floor.talker
            self._named = talker.cell if talker and talker.cell in wanted else wanted[0]
            request = bssmap.VgcsAssignmentRequest(
                requirement=_IMMEDIATE,
                cell=self._named,
                reference=call.reference,
                segment=segments.pop(0) if segments else None,
                **elements,
            )
            self._channel = self._bss.connect_for(call.reference.number, request, self)
        if self._channel:
            for segment in segments:
                self._channel.send(bssmap.VgcsAreaCellInfo(segment=segment))

    def _renew(self, reason: str) -> None:
        """The BSS has lost the bearer, so its cells get a new one on a new connection."""
        self.close()
        self._states.update(dict.fromkeys(self._having("down"), "pending"))
        self._await(self.cells, reason)
        if self._leg.control:
            self._ask(self.cells)

    def suspend(self) -> None:
        self._timer.stop()
        self.bearer.close(self._channel)
        if self._channel:
            self._channel.owner = None

    def close(self) -> None:
        self.suspend()
        if self._channel:
            self._channel.clear()
            self._channel = None

    def on_message(self, message: Message) -> bool:
        match message:
            case bssmap.VgcsAssignmentResult():
                if self.bearer.port:
                    self.bearer.port.connect(message.rtp)
                named = self._ours([message.cell]) if message.cell.ci is not None else ()
                self._establish(named or (self._named,))
            case bssmap.VgcsAssignmentStatus():
                self._status(message)
            case bssmap.VgcsAssignmentFailure() | bssmap.ClearRequest():
                cause = cause_text(type(message), message.cause)
                why = f"the BSS sent {message.NAME} with cause {cause}"
                self._fail(self.cells, why, message.cause)
            case _ if self._channel:
                return self._from_talker(message, self._channel, self.cells)
            case _:
                return False
        return True

    def on_closed(self, reason: str) -> None:
        self._channel = None
        self._fail(self.cells, reason)

    def _ours(self, named: Iterable[Cell] | None) -> tuple[Cell, ...]:
        ours: list[Cell] = []
        for name in named or ():
            fitting = [self._bss.cell(name)]
            if name.lac is None and name.ci is not None and fitting == [None]:
                fitting = [cell for cell in self.cells if cell.ci == name.ci]
            elif name.ci is None:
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
        trying = self._ours(status.to_be_established)
        if status.cell_status is not None and self._named not in up + down + trying:
            up += (self._named,) * (status.cell_status in (_ESTABLISHED, _NO_USERS))
            down += (self._named,) * (status.cell_status == _GIVEN_UP)
            trying += (self._named,) * (status.cell_status == _TRYING)
        self._establish(up)
        self._await(trying, "the BSS is setting it up again")
        if down and self._leg.control:
            self._fail(down, "the BSS reports that it is not established")

    def _await(self, cells: tuple[Cell, ...], reason: str) -> None:
        """These cells are being set up again, and get the time of an assignment for that.

        A BSS that has agreed to re-establish cells itself gets the longest back-off on top (S9).
        """
        timeouts = self._leg.call.context.timeouts
        seconds = timeouts.assignment + timeouts.retry_max * self._leg.reestablishes
        if lost := tuple(cell for cell in dict.fromkeys(cells) if self._states[cell] == "up"):
            self._timer.start(seconds, self._unanswered)
            for cell in lost:
                self._set(cell, "returning")
                self._report(Kind.CELL_DOWN, "S7", reason, cell)
            self._leg.call.lost(self._leg, lost)

    def _report(
        self, kind: Kind, rule: str, reason: str, cell: Cell, cause: int | None = None
    ) -> None:
        number = None if cause is None else int(cause)
        self._leg.call.report(kind, rule, reason, bss=self._leg.name, cell=cell, cause=number)

    def _establish(self, cells: tuple[Cell, ...]) -> None:
        leg = self._leg
        for cell in cells:
            if self._states[cell] != "up":
                self._set(cell, "up")
                self._report(Kind.CELL_UP, "S5", "its group channel is up", cell)
                leg.cell_came_up(cell)
        if not self._having("pending", "returning", "down"):
            self._timer.stop()
            self._failures = 0

    def _unanswered(self) -> None:
        self._fail(self._having("pending", "returning"), "the BSS did not answer the assignment")

    def _fail(self, cells: tuple[Cell, ...], reason: str, cause: int | None = None) -> None:
        leg, call = self._leg, self._leg.call
        if self._timer.is_running and all(self._states[cell] == "down" for cell in cells):
            return  # Old news must not put the next try off.
        for cell in cells:
            if self._states[cell] != "down":
                self._set(cell, "down")
                self._report(Kind.CELL_DOWN, "S7", reason, cell, cause)
        if not self._having("up", "pending", "returning"):
            self.close()
        if not self._having("pending", "returning"):  # Else the running timer brings us back here.
            self._failures += 1
            self._timer.start(call.context.back_off(self._failures), self.start)
        call.lost(leg, cells)
