"""Carries the decisions of the uplink record out: who is told what, and what is waited for."""

from typing import TYPE_CHECKING

from msc.anchor.area import Area
from msc.anchor.uplink import Claim, Reason, Uplink
from msc.codec import bssap, gcc
from msc.codec.base import EMERGENCY, NORMAL, Priority
from msc.codec.bssmap_ie import Cause
from msc.codec.identity import Cell
from msc.config.model import Subscriber
from msc.events import Kind
from msc.timers import Timer

if TYPE_CHECKING:
    from msc.anchor.call import Call

_TALKING = gcc.Attributes.UPLINK | gcc.Attributes.COMM
_ATTRIBUTES = {
    (is_originator, is_muted): _TALKING
    | gcc.Attributes.ORIGINATOR * is_originator
    | gcc.Attributes.DOWNLINK * (not is_muted)
    for is_originator in (False, True)
    for is_muted in (False, True)
}


class Floor:
    def __init__(self, call: "Call") -> None:
        self.call = call
        self.uplink = Uplink()
        self._guard = Timer(call.msc.timers)

    def close(self) -> None:
        self._guard.stop()

    def request(self, claim: Claim) -> None:
        call = self.call
        if claim.priority is not NORMAL:
            claim.is_entitled = str(claim.priority) in call.rights_of(claim.subscriber)
        outcome = Reason.BROADCAST if call.is_broadcast else self.uplink.request(claim)
        if isinstance(outcome, Reason):
            call.report(Kind.REJECTED, outcome.rule, outcome.text, claim)
            self._reject(claim, Cause.CALL_CONTROL if claim.is_entitled else Cause.NOT_AUTHORISED)
        else:
            self._grant(claim, outcome.preempted)

    def _grant(self, claim: Claim, preempted: Claim | None) -> None:
        """U2, U3 and E1."""
        call, is_emergency = self.call, claim.priority is EMERGENCY
        if preempted:
            call.report(Kind.GRANTED, "U3", "its priority is above the talker's", claim)
        else:
            call.report(Kind.GRANTED, "U2", "the uplink was free", claim)
        if is_emergency:
            call.report(Kind.EMERGENCY_SET, "E1", "an emergency request was granted", claim)
        assert claim.area
        claim.area.acknowledge(claim.priority)
        self._announce(claim, preempted, is_emergency)
        if claim.is_on_channel:
            self._talker_known(claim, claim.area)
        else:
            self._await_proof()

    def _await_proof(self) -> None:
        self._guard.start(self.call.msc.timeouts.confirmation, self._unconfirmed)
        self.call.talker_changed()

    def _announce(self, talker: Claim, preempted: Claim | None, emergency_set: bool) -> None:
        for area in self.call.areas.values():
            if area.is_joined and area is not talker.area:
                area.seize(talker.priority, emergency_set)
        if preempted:
            self.call.report(Kind.PREEMPTED, "U3", "a higher priority took the uplink", preempted)
            self._dismiss(preempted, Cause.PRE_EMPTION)

    def _reject(self, claim: Claim, cause: Cause) -> None:
        talker, area = self.uplink.talker, claim.area
        assert area
        area.reject(cause, talker.priority if talker else NORMAL, claim.priority)
        if talker and talker.area is area and not area.is_priority_aware:
            # Such a BSS has one talker at a time, asks only when it has none, and frees on REJECT.
            if not self.call.is_on_dedicated_channel(talker) and not self.call.is_broadcast:
                self.withdraw("U8", "the talker's BSS asked again, so it has lost the talker")

    def _unconfirmed(self) -> None:
        self.withdraw("U8", "the talker was not confirmed in time")

    def confirm(self, area: Area, cell: Cell | None, subscriber: Subscriber | None) -> None:
        talker = self.uplink.talker
        if talker is None or talker.area is not area:
            self._discard("U6", "CONFIRMATION", Reason.NOT_THE_TALKER.text, area)
        elif talker.subscriber and (not subscriber or subscriber.imsi != talker.subscriber.imsi):
            self._discard("U6", "CONFIRMATION", "it names another mobile than the talker", area)
        elif talker.is_confirmed:
            self._discard("U6", "CONFIRMATION", "the talker is known already", area)
        else:
            talker.cell, talker.subscriber = cell or talker.cell, subscriber
            talker.is_on_channel = True
            self._talker_known(talker, area)

    def _talker_known(self, talker: Claim, area: Area) -> None:
        """U6."""
        call = self.call
        if not call.is_member(talker.subscriber):
            fault = "no member of the group" if talker.subscriber else "not a known subscriber"
            self.withdraw("U6", f"the talker is {fault}")
            return
        if area.is_down(talker.cell):
            self.withdraw("U8", "the talker's cell has left the call")
            return
        self.set_parameters(talker)
        if area.revoked and not area.revoked.is_confirmed and not area.is_priority_aware:
            # This BSS may have taken the ACKNOWLEDGE of a withdrawn grant for this request, and
            # dropped the mobile on the withdrawal since. Only the mobile's answer proves it there.
            call.to_talker(gcc.GetStatus(ti=call.ti, broadcast=call.is_broadcast))
            self._await_proof()
        else:
            self._confirmed(talker)

    def set_parameters(self, talker: Claim) -> None:
        call = self.call
        attributes = _ATTRIBUTES[call.is_originator(talker.subscriber), call.group.mute_talker]
        call.to_talker(
            bssap.shared(
                gcc.SetParameter, ti=call.ti, broadcast=call.is_broadcast, attributes=attributes
            )
        )

    def _confirmed(self, talker: Claim) -> None:
        self._guard.stop()
        talker.is_confirmed = True
        self.call.report(Kind.CONFIRMED, "U6", "the talker is known and on its channel", talker)
        self.call.talker_changed()

    def status(self, area: Area, status: gcc.Status) -> None:
        talker = self.uplink.talker
        if talker is None or talker.area is not area:
            self._discard("U6", "STATUS", Reason.NOT_THE_TALKER.text, area)
            return
        fields = status.describe()
        self.call.report(Kind.TALKER_STATUS, None, "the talker sent STATUS", talker, **fields)
        if talker.is_on_channel and not talker.is_confirmed:
            area.revoked = None
            self._confirmed(talker)

    def release(self, area: Area, priority: Priority, cause: int) -> None:
        """U7."""
        talker = self.uplink.release(area, priority)
        if isinstance(talker, Reason):
            self._discard(talker.rule, "RELEASE INDICATION", talker.text, area, priority=priority)
            return
        call = self.call
        call.report(Kind.RELEASED, "U7", "the talker's area released it", talker, cause=cause)
        # The sender is told as well where it may not count the uplink as free: it never had the
        # talker, or E3 has let the late release of an earlier talker pass for this one's.
        tell_sender = (
            area.is_relay
            or (talker.was_lowered and area.revoked is not None)
            or call.is_on_dedicated_channel(talker)
        )
        self._dismiss(talker, Cause.CALL_CONTROL, by_anchor=False)
        if area.is_priority_aware and not tell_sender:
            area.revoked = None
        for other in call.areas.values():
            if other.is_joined and (tell_sender or other is not area) and not call.is_broadcast:
                other.free(Cause.CALL_CONTROL, evict=False)
        self._freed(talker)

    def withdraw(
        self, rule: str, reason: str, cause: Cause = Cause.CALL_CONTROL, kind: Kind = Kind.WITHDRAWN
    ) -> None:
        """U8 and U9: end the talker from our side, and free the uplink everywhere."""
        call, talker = self.call, self.uplink.talker
        assert talker
        self.uplink.talker = None
        call.report(kind, rule, reason, talker)
        may_be_there = not call.is_on_dedicated_channel(talker)
        for area in call.areas.values():
            if area.is_joined and not call.is_broadcast:
                area.free(cause, evict=may_be_there and area is talker.area)
        self._dismiss(talker, cause)
        self._freed(talker)

    def _dismiss(self, talker: Claim, cause: Cause, by_anchor: bool = True) -> None:
        self._guard.stop()
        if talker.area and by_anchor:
            talker.area.revoked = talker
        caller = self.call.caller
        if caller and caller.claim is talker:
            caller.leave(cause)

    def _freed(self, talker: Claim) -> None:
        self.call.talker_changed(gone=talker)

    def lost(self, area: Area, cells: tuple[Cell, ...] | None) -> None:
        """U8: these cells of the area, or all of it, have left the call."""
        talker = self.uplink.talker
        if talker and talker.area is area and not self.call.is_on_dedicated_channel(talker):
            is_nowhere = talker.cell not in area.cells and not area.cells_up
            if cells is None or talker.cell in cells or is_nowhere:
                self.withdraw("U8", f"the talker's {'cell' if cells else 'area'} left the call")

    def seize(self, reason: str) -> None:
        """U9: the network takes a free uplink, at normal priority."""
        claim = Claim(None)
        self.uplink.grant(claim)
        self.call.report(Kind.SEIZED, "U9", reason, claim)
        self._announce(claim, None, emergency_set=False)
        self.call.talker_changed()

    def request_reset(self, area: Area, subscriber: Subscriber | None) -> None:
        """E2. A relay has checked its own subscriber's right."""
        is_entitled = area.is_relay or "reset" in self.call.rights_of(subscriber)
        sender = {"bss": area.name, "subscriber": subscriber}
        if refusal := self.uplink.may_reset(is_entitled):
            self.call.report(Kind.RESET_DISCARDED, refusal.rule, refusal.text, None, **sender)
        else:
            self._reset_allowed(**sender)

    def _reset_allowed(self, **sender: object) -> None:
        self.reset("the sender holds the reset right", **sender)

    def reset(self, reason: str, **sender: object) -> None:
        """E2 and E3."""
        self.uplink.reset()
        self.call.report(Kind.EMERGENCY_RESET, "E2", reason, None, **sender)
        for area in self.call.areas.values():
            if area.is_joined:
                area.reset_emergency()

    def brief(self, area: Area) -> None:
        """S4 and S7: tell an area that has just joined how things stand."""
        talker, emergency_mode = self.uplink.talker, self.uplink.emergency_mode
        # RELEASE COMMAND cannot carry emergency mode, so a SEIZED goes before it.
        if talker or self.call.is_broadcast or (emergency_mode and area.is_priority_aware):
            area.seize(talker.priority if talker else NORMAL, emergency_mode)
        if not talker and not self.call.is_broadcast:
            area.free(Cause.CALL_CONTROL, evict=False)

    def _discard(self, rule: str, what: str, why: str, area: Area, **fields: object) -> None:
        self.call.report(
            Kind.UPLINK_DISCARDED, rule, f"{what}: {why}", None, bss=area.name, **fields
        )
