"""The choice of the target cell for a talker's handover (rule M2)."""

from collections.abc import Sequence
from typing import NamedTuple

from msc.anchor.rules.decision import Decision, accept, refuse
from msc.codec.bssmap_ie import Cause
from msc.codec.identity import Cell


class Candidate(NamedTuple):
    cell: Cell
    is_in_area: bool
    is_own_cell: bool
    """The cell belongs to a BSS of this MSC."""


def targets(candidates: Sequence[Candidate]) -> tuple[Decision, tuple[Cell, ...]]:
    """Return the cells of HANDOVER REQUIRED to try, which that message lists best first.

    After a refusal the talker loses the uplink, and the result has the cell that it leaves for.
    """
    inside = [candidate for candidate in candidates if candidate.is_in_area]
    if own := tuple(candidate.cell for candidate in inside if candidate.is_own_cell):
        return accept("M2", "the talker's BSS asked for a cell of the group call area"), own
    if inside:
        decision = refuse("M2", "the talker leaves for another MSC", Cause.CALL_CONTROL)
    else:  # GSM 08.08 §3.1.24.2
        decision = refuse("U9", "the talker is leaving the group call area", Cause.INVALID_CELL)
    return decision, ((inside or candidates)[0].cell,)
