"""The checks on a TERMINATION REQUEST (rules T1 to T5, TS 43.068 §11.3.2.1).

One of `not_the_talker`, `with_uplink` and `without_uplink` applies first, and then
`originator_and_reference`. `named` is the request's talker priority, or in the last check its call
reference.
"""

from collections.abc import Container

from msc.anchor.rules.decision import Decision, Rights, accept, refuse
from msc.codec.base import EMERGENCY, Priority
from msc.codec.gcc import Cause
from msc.config.model import Msc


def is_priority_checked(settings: Msc, shares_link: bool) -> bool:
    """Return whether the request's talker priority must equal the stored one (rule T2).

    The standard asks for that with uplink access option (i) and link sharing. A setting of ours
    asks for it in every call.
    """
    is_standard = shares_link and settings.priority_access_on_group_channel
    return is_standard or settings.termination_priority_check == "always"


def not_the_talker(can_be_answered: bool) -> Decision:
    """Refuse a request from a mobile that does not hold the uplink.

    TS 44.068 §6.4.1 asks for an answer. None is sent if it would reach the talker instead.
    """
    cause = Cause.CALL_MAINTAINED if can_be_answered else None
    return refuse("T1", "the request does not come from the talker", cause)


def with_uplink(named: Priority, held: tuple[Priority, ...], is_checked: bool) -> Decision:
    """Decide on the talker's request. `held` has the priorities that the talker may name."""
    if is_checked and named not in held:
        return refuse("T2", f"the request's priority is not the stored one, which is {held[0]}")
    return accept("T4", "the request comes from the talker")


def without_uplink(
    named: Priority, rights: Rights | None, current: Priority | None, checks_privileged: bool
) -> Decision:
    """Decide on a request that carries its sender's identity (the draft's figures 7e and 7f)."""
    if (named is EMERGENCY or (named and checks_privileged)) and str(named) not in (rights or ()):
        return refuse("T5", "the sender has no right to this priority in this group")
    if current is not None and named < current:
        return refuse("T5", f"the request's priority is below the talker's, which is {current}")
    return accept("T5", "no talker has a higher priority than the request")


def originator_and_reference(
    so_far: Decision, is_originator: bool, named: int, call_numbers: Container[int]
) -> Decision:
    """Check that the sender is the originator, and names this call (TS 44.068 §8.8)."""
    if not so_far.is_accepted:
        return so_far
    if not is_originator:
        return refuse("T3", "the sender is not the originator", Cause.NOT_ORIGINATOR)
    if named not in call_numbers:
        return refuse("T3", f"the request names another call, {named}", Cause.CALL_NOT_IDENTIFIED)
    return accept(so_far.rule, "the sender is the originator")
