"""Whether a subscriber's set-up starts a call, and at which talker priority (rules S1 to S3)."""

from collections.abc import Container, Sequence

from msc.anchor.rules.decision import Decision, Rights, accept, refuse
from msc.codec.base import Priority
from msc.codec.gcc import Cause
from msc.codec.identity import Cell
from msc.config.model import Group, Subscriber


def entry_by_cell(entries: Sequence[Group], cell: Cell | None) -> Group | None:
    """Pick the register's entry that has this cell as an originating cell (TS 43.068 §11.6)."""
    return next((entry for entry in entries if cell in entry.origins), None)


def entry_by_prefix(
    entries: Sequence[Group], prefix: int | None, cell: Cell | None
) -> Group | None:
    """Pick the entry whose area has this cell, and whose area ID ends in the prefix."""
    matching = (e for e in entries if e.area_id is not None and e.area_id % 10 == prefix)
    return next((entry for entry in matching if cell in entry.cells), None)


def set_up(
    entries: Sequence[Group],
    group: Group | None,
    subscriber: Subscriber | None,
    cell: Cell | None,
    service: str,
    running: Container[int],
) -> Decision:
    """Decide on a set-up (TS 44.068 §6.2.2).

    `entries` are the register's entries for the dialled group ID, and `group` is the one that the
    cell or a prefix picks. `running` has the references of the running calls.
    """
    if not entries:
        fault = "the register has no such group"
    elif subscriber is None:
        fault = "the caller is not a known subscriber"
    elif entries[0].id not in subscriber.rights:
        fault = "the caller is not a member of the group"
    elif group is None and any(cell in entry.cells for entry in entries):
        fault = "the caller's cell is in the group call area, but is not an originating cell"
    elif group is None:
        fault = "the caller's cell is outside the group call area"
    elif service != group.service:
        fault = f"the register has this group for {group.service.upper()}, not {service.upper()}"
    elif group.reference in running:
        return refuse("S2", "the call is already running", Cause.BUSY)
    else:
        return accept("S1", "the caller is a member, and is in the group call area")
    return refuse("S2", fault, Cause.NOT_SUBSCRIBED)


def call_priority(registered: int | None, requested: int, may_exceed: bool) -> int:
    """Return the call's eMLPP level. A larger number is a higher level, and 0 is no level.

    The level is the register's (GSM 03.67 §4). `may_exceed` lets a caller ask for a higher one.
    """
    if not registered:
        return requested
    return max(registered, requested) if may_exceed else registered


def caller_priority(requested: Priority, rights: Rights) -> tuple[Priority, Decision]:
    """Lower the requested talker priority to the highest one that the caller may use."""
    used = max(p for p in Priority if p <= requested and (not p or str(p) in rights))
    if used is requested:
        return used, accept("S4", "the caller holds the uplink from the start")
    return used, accept("S3", f"the caller may not use {requested} priority")
