"""Puts a TERMINATION REQUEST to the rules, and carries their decision out."""

from collections.abc import Callable

from msc.anchor.call.area import Area, Claim
from msc.anchor.call.call import Call
from msc.anchor.rules import termination
from msc.anchor.rules.decision import Decision
from msc.codec import gcc
from msc.codec.base import NORMAL
from msc.events import Kind

Reply = Callable[[gcc.GroupControl], None]


def _decide(
    call: Call, area: Area | None, message: gcc.TerminationRequest, is_reachable: bool
) -> tuple[Decision, Claim]:
    settings, floor = call.context.settings, call.floor
    talker = floor.talker_in(area)
    sender = Claim(area, message.priority or NORMAL)
    sender.subscriber = call.context.vlr.find(message.identity)
    if settings.termination_without_uplink and message.identity is not None:
        decision = termination.without_uplink(
            sender.priority,
            floor.rights_of(sender.subscriber),
            floor.talker.priority if floor.talker else None,
            settings.termination_claim_check == "all",
        )
    elif area and talker and (message.identity is None or sender.subscriber == talker.subscriber):
        sender.cell, sender.subscriber = talker.cell, talker.subscriber
        is_checked = termination.is_priority_checked(settings, area.shares_link)
        held = talker.priority, *talker.former
        decision = termination.with_uplink(sender.priority, held, is_checked)
    else:
        decision = termination.not_the_talker(is_reachable or message.identity is not None)
    names = call.group.reference, call.group.id, call.called
    is_originator = floor.is_originator(sender.subscriber)
    return termination.identity(decision, is_originator, message.reference.number, names), sender


def request(
    call: Call,
    area: Area | None,
    message: gcc.TerminationRequest,
    reply: Reply,
    has_own_connection: bool = False,
) -> None:
    """`area` is where it came from, or None if not from where a talker could be."""
    (is_accepted, rule, reason, cause), sender = _decide(call, area, message, has_own_connection)
    floor, ti = call.floor, message.ti ^ gcc.TI_FLAG
    if cause:
        call.report(Kind.TERMINATION_REJECTED, rule, reason, sender, cause=int(cause))
        reply(gcc.TerminationReject(ti=ti, broadcast=floor.is_broadcast, cause=cause))
    elif not is_accepted:
        call.report(Kind.TERMINATION_DISCARDED, rule, reason, sender)
    else:
        if call.is_active and message.reference.number != call.group.reference:
            notice = f"the mobile names group {message.reference} where the call reference belongs"
            call.report(Kind.NOTICE, "T3", notice, sender)
        call.report(Kind.TERMINATION_ACCEPTED, rule, reason, sender)
        if (talker := floor.talker_in(area)) and floor.is_originator(talker.subscriber):
            floor.ti = ti
        else:
            cause = gcc.Cause.NORMAL_CLEARING
            reply(gcc.Termination(ti=ti, broadcast=floor.is_broadcast, cause=cause))
        call.role.terminate(message, rule)
