"""Who gets the uplink and who keeps it (rules U2 to U9). §3.1.24a is in the draft of TS 48.008."""

from collections.abc import Container

from msc.anchor.rules.decision import Decision, Rights, accept, refuse
from msc.codec.base import NORMAL, Priority
from msc.codec.bssmap_ie import Cause

_NO_TALKER = "the talker is not in the BSS or relay MSC that sent it"

FREE = accept("U2", "the uplink was free")
HIGHER = accept("U3", "the request's priority is above the talker's")
NOT_HIGHER = refuse("U4", "the request's priority is not above the talker's", Cause.CALL_CONTROL)
NO_IDENTITY = refuse(
    "U5", "a request above normal priority must name a known subscriber", Cause.NOT_AUTHORISED
)
NOT_ENTITLED = refuse(
    "U5", "the subscriber has no right to this priority in this group", Cause.NOT_AUTHORISED
)
OUTSIDE_AREA = refuse("U9", "the request's cell is outside the group call area", Cause.INVALID_CELL)
BROADCAST = refuse("B1", "only the caller speaks in a broadcast call", Cause.CALL_CONTROL)
KNOWN = accept("U6", "the talker is known and is on its channel")
NOT_TALKERS_LEG = refuse("U6", _NO_TALKER)
RELEASED = accept("U7", "the talker's BSS or relay MSC reported the release")


def request(requested: Priority, rights: Rights | None, current: Priority | None) -> Decision:
    """Decide on UPLINK REQUEST (§3.1.24a.1). `current` is the talker's priority, if any."""
    if requested is not NORMAL:  # §3.1.24a.1.2.2
        if rights is None:
            return NO_IDENTITY
        if str(requested) not in rights:
            return NOT_ENTITLED
    if current is None:
        return FREE
    return HIGHER if requested > current else NOT_HIGHER  # §3.1.24a.1.2


def confirmation(
    is_talkers_leg: bool, is_confirmed: bool, request_imsi: str | None, imsi: str | None
) -> Decision:
    """Decide on UPLINK REQUEST CONFIRMATION (§3.1.24.1.1), which names the mobile `imsi`."""
    if not is_talkers_leg:
        return NOT_TALKERS_LEG
    if request_imsi is not None and imsi != request_imsi:
        return refuse("U6", "it names a mobile that is not the talker")
    return refuse("U6", "the talker is already confirmed") if is_confirmed else KNOWN


def talker(is_known: bool, is_member: bool, is_in_area: bool, is_cell_down: bool) -> Decision:
    """Decide whether a talker keeps the uplink, once its identity and its cell are known."""
    if not is_member:
        what = "a member of the group" if is_known else "a known subscriber"
        return refuse("U6", f"the talker is not {what}", Cause.CALL_CONTROL)
    if not is_in_area:  # §3.1.24a.2
        return refuse("U9", "the talker is outside the group call area", Cause.INVALID_CELL)
    if is_cell_down:
        return refuse("U8", "the talker's cell has left the call", Cause.CALL_CONTROL)
    return KNOWN


def release(is_talkers_leg: bool, named: Priority | None, held: Container[Priority]) -> Decision:
    """Decide on UPLINK RELEASE INDICATION (§3.1.24a.1), whose Talker Priority is optional."""
    if not is_talkers_leg:
        return refuse("U7", _NO_TALKER)
    if named is not None and named not in held:
        return refuse("U7", "its priority is not the talker's, so it is about a pre-empted talker")
    return RELEASED
