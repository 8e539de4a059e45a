"""Handles TERMINATION REQUEST: applies the checks of `rules/termination.py` and answers."""

from collections.abc import Callable

from msc.anchor.call.call import Call
from msc.anchor.call.leg import CallLeg
from msc.anchor.call.talker import Talker
from msc.anchor.rules import termination
from msc.anchor.rules.decision import Decision
from msc.codec import gcc
from msc.codec.base import NORMAL
from msc.events import Kind


def _decide(
    call: Call, leg: CallLeg | None, request: gcc.TerminationRequest, has_own_connection: bool
) -> tuple[Decision, Talker]:
    """Return the decision, and what is known of the sender."""
    settings, uplink = call.context.settings, call.uplink
    talker = uplink.talker_in(leg)
    sender = Talker(leg, request.priority or NORMAL)
    sender.subscriber = call.context.vlr.find(request.identity)
    if settings.termination_without_uplink and request.identity is not None:
        decision = termination.without_uplink(
            sender.priority,
            uplink.rights_of(sender.subscriber),
            uplink.talker.priority if uplink.talker else None,
            settings.termination_claim_check == "all",
        )
    elif leg and talker and (request.identity is None or sender.subscriber == talker.subscriber):
        sender.cell, sender.subscriber = talker.cell, talker.subscriber
        is_checked = termination.is_priority_checked(settings, leg.shares_link)
        held = talker.priority, *talker.former_priorities
        decision = termination.with_uplink(sender.priority, held, is_checked)
    else:
        decision = termination.not_the_talker(has_own_connection or request.identity is not None)
    call_numbers = call.group.reference, call.group.id, call.dialled_number
    decision = termination.originator_and_reference(
        decision, uplink.is_originator(sender.subscriber), request.reference.number, call_numbers
    )
    return decision, sender


def on_request(
    call: Call,
    leg: CallLeg | None,
    request: gcc.TerminationRequest,
    reply: Callable[[gcc.GroupControl], None],
    has_own_connection: bool = False,
) -> None:
    """Decide on a TERMINATION REQUEST and answer it.

    `leg` is the leg on which it arrived, or None for a connection that the talker does not use.
    """
    (is_accepted, rule, reason, cause), sender = _decide(call, leg, request, has_own_connection)
    uplink, ti = call.uplink, request.ti ^ gcc.TI_FLAG
    if cause:
        call.report(Kind.TERMINATION_REJECTED, rule, reason, sender, cause=int(cause))
        reply(gcc.TerminationReject(ti=ti, broadcast=uplink.is_broadcast, cause=cause))
    elif not is_accepted:
        call.report(Kind.TERMINATION_DISCARDED, rule, reason, sender)
    else:
        if call.is_active and request.reference.number != call.group.reference:
            notice = f"the mobile sent group ID {request.reference} in place of the call reference"
            call.report(Kind.NOTICE, "T3", notice, sender)
        call.report(Kind.TERMINATION_ACCEPTED, rule, reason, sender)
        if (talker := uplink.talker_in(leg)) and uplink.is_originator(talker.subscriber):
            uplink.ti = ti  # The end of the call sends this talker its TERMINATION.
        else:
            cause = gcc.Cause.NORMAL_CLEARING
            reply(gcc.Termination(ti=ti, broadcast=uplink.is_broadcast, cause=cause))
        call.role.terminate(request, rule)
