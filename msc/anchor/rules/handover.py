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


def target(candidates: Sequence[Candidate]) -> tuple[Decision, Cell]:
    """Pick one of the known cells of HANDOVER REQUIRED, which lists the best cell first.

    After a refusal the talker loses the uplink.
    """
    inside = [candidate for candidate in candidates if candidate.is_in_area]
    if own := [candidate.cell for candidate in inside if candidate.is_own_cell]:
        return accept("M2", "the talker's BSS asked for a cell of the group call area"), own[0]
    if inside:
        return refuse("M2", "the talker leaves for another MSC", Cause.CALL_CONTROL), inside[0].cell
    reason = "the talker is leaving the group call area"  # Draft TS 48.008 §3.1.24a.2
    return refuse("U9", reason, Cause.INVALID_CELL), candidates[0].cell
