"""Whether a subscriber's set-up starts a call, joins one or is refused (S1, S2)."""

from typing import TYPE_CHECKING, NamedTuple

from msc.anchor.call import Call
from msc.anchor.caller import Caller
from msc.anchor.relay_call import Petition
from msc.codec import gcc
from msc.codec.base import Priority
from msc.codec.identity import Cell
from msc.config.model import Group, Subscriber
from msc.events import Kind

if TYPE_CHECKING:
    from msc.anchor.mobility import Visitor
    from msc.anchor.msc import Msc


class Refusal(NamedTuple):
    reason: str
    cause: int = gcc.Cause.NOT_SUBSCRIBED


BUSY = Refusal("the call is running already", gcc.Cause.BUSY)


def check(
    msc: "Msc", subscriber: Subscriber | None, cell: Cell | None, setup: gcc.AnySetup
) -> Group | Refusal:
    rows = msc.register.rows(setup.group.number)
    group = next((row for row in rows if cell in row.cells), None)
    if not rows:
        return Refusal("the register has no such group")
    if subscriber is None:
        return Refusal("the caller is not a known subscriber")
    if setup.group.number not in subscriber.rights:
        return Refusal("the caller is no member of the group")
    if group is None:
        return Refusal("the caller's cell is outside the group call area")
    if setup.broadcast != (group.service == "vbs"):
        return Refusal(f"the register has this group for {group.service.upper()}")
    return BUSY if group.reference in msc.calls else group


def from_mobile(visitor: "Visitor", setup: gcc.AnySetup) -> None:
    msc, subscriber, cell = visitor.msc, visitor.subscriber, visitor.cell
    outcome = check(msc, subscriber, cell if visitor.bss.cell(cell) else None, setup)
    if isinstance(outcome, Refusal):
        refuse(visitor, setup, outcome)
    elif msc.config.msc_of(outcome) != msc.name:
        Petition(visitor, outcome, setup, lambda *why: refuse(visitor, setup, Refusal(*why)))
    else:
        assert subscriber and cell
        call = Call(msc, outcome, setup.group.call_priority)
        Caller(call, visitor.bss, visitor.channel, call.seat(subscriber, cell, setup))
        call.start(f"a subscriber sent {setup.NAME}")


def refuse(visitor: "Visitor", setup: gcc.AnySetup, refusal: Refusal) -> None:
    msc, ti, group = visitor.msc, setup.ti ^ gcc.TI_FLAG, setup.group.number
    rows = (row for row in msc.register.rows(group) if visitor.cell in row.cells)
    call = next((msc.calls.get(row.reference) for row in rows), None)
    named = {"rule": "S2", "call": call and call.reference.number, "group": group}
    if call and refusal.cause == gcc.Cause.BUSY and msc.settings.join_running_call:
        talker = call.floor.uplink.talker
        visitor.report(Kind.CALL_JOINED, "the call is running, so the caller joins it", **named)
        visitor.close(
            gcc.Connect(
                ti=ti,
                broadcast=setup.broadcast,
                reference=call.reference._replace(broadcast=False),
                originator=False,
                priority=talker.priority if talker else Priority.NORMAL,
            )
        )
    else:
        visitor.report(Kind.CALL_REFUSED, refusal.reason, cause=int(refusal.cause), **named)
        visitor.close(gcc.Termination(ti=ti, broadcast=setup.broadcast, cause=refusal.cause))
