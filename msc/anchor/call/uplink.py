"""The uplink of one call: who talks, at which priority, and whether emergency mode is set.

This is the talker-priority record of rule U1. The functions of `rules/uplink.py` decide, and
`Uplink` changes the record, logs the decision and tells each leg. The uplink is free while
`talker` is None. A talker goes through the states of `TalkerState`:

    REQUESTING --grant--> AWAITING_CONFIRMATION --CONFIRMATION--> CONFIRMED
    REQUESTING --grant of a request that names the talker-------> CONFIRMED
    CONFIRMED --its own BSS asks again--> IN_DOUBT --STATUS-----> CONFIRMED

If the MSC withdraws an unconfirmed grant to a BSS without talker priority, the next talker of that
BSS passes through AWAITING_STATUS before CONFIRMED. The confirmation timer runs in the three
waiting states, and its expiry withdraws the uplink.
"""

from collections.abc import Callable

from msc.anchor.call.context import MscContext
from msc.anchor.call.leg import CallLeg
from msc.anchor.call.log import CallLog
from msc.anchor.call.role import MscRole
from msc.anchor.call.talker import Talker, TalkerState
from msc.anchor.rules import emergency
from msc.anchor.rules import uplink as uplink_rules
from msc.anchor.rules.decision import Decision, Rights
from msc.codec import bssap, gcc
from msc.codec.base import NORMAL, Priority
from msc.codec.bssmap_ie import Cause, cause_number
from msc.codec.identity import Cell, Identity
from msc.config.model import Group, Subscriber
from msc.events import Kind

_TALKING = gcc.Attributes.UPLINK | gcc.Attributes.COMM
_ATTRIBUTES = {
    (is_originator, is_muted): _TALKING
    | gcc.Attributes.ORIGINATOR * is_originator
    | gcc.Attributes.DOWNLINK * (not is_muted)
    for is_originator in (False, True)
    for is_muted in (False, True)
}
# Every change of talker uses these, and looking up an enum's member is slow in Python 3.11.
_CALL_CONTROL = Cause.CALL_CONTROL
_, _AWAITING_CONFIRMATION, _AWAITING_STATUS, _CONFIRMED, _IN_DOUBT = TalkerState
_GRANTED, _TALKER_CONFIRMED, _RELEASED = Kind.GRANTED, Kind.CONFIRMED, Kind.RELEASED


class Uplink:
    """`on_changed` is called after each change, with the talker that lost the uplink, if any."""

    is_broadcast = False

    def __init__(
        self,
        context: MscContext,
        group: Group,
        log: CallLog,
        legs: dict[str, CallLeg],
        role: MscRole,
        on_changed: Callable[[Talker | None], None],
    ) -> None:
        self.talker: Talker | None = None
        self.emergency_mode = False
        self.originator: str | None = None
        """The IMSI of the subscriber that started the call."""
        self.ti = 0
        """The transaction identifier of the network's GCC messages, with its flag."""
        own = group.mute_talker
        self.mutes_talker = context.settings.mute_talker if own is None else own
        self._context = context
        self._group = group
        self._report = log.report
        self._legs = legs.values()
        self._role = role
        self._on_changed = on_changed
        self._confirmation_timer = context.new_timer()
        self._repeat_timer = context.new_timer()

    def close(self) -> None:
        self._cancel_handover(self.talker)
        self._confirmation_timer.stop()
        self._repeat_timer.stop()
        self._context.emergency_calls.discard(self._group.reference)

    @property
    def is_free(self) -> bool:
        return self.talker is None

    def talker_in(self, leg: CallLeg | None) -> Talker | None:
        """Return the talker if it is in this leg."""
        return self.talker if leg and self.talker and self.talker.leg is leg else None

    def is_originator(self, subscriber: Subscriber | None) -> bool:
        return subscriber is not None and subscriber.imsi == self.originator

    def rights_of(self, subscriber: Subscriber | None) -> Rights | None:
        return subscriber.rights.get(self._group.id, ()) if subscriber else None

    # Uplink allocation and uplink seize

    def decide(self, request: Talker) -> Decision:
        current = self.talker.priority if self.talker else None
        return uplink_rules.request(request.priority, self.rights_of(request.subscriber), current)

    def grant_to_caller(self, caller: Talker, decision: Decision) -> None:
        """Give the caller the uplink (rules S3 and S4). Each leg is told when it joins the call."""
        self._set_talker(caller)
        self._report(_GRANTED, decision.rule, decision.reason, caller)
        if emergency.is_set_by(caller.priority):
            self._report(Kind.EMERGENCY_SET, "S3", "the call starts at emergency priority", caller)

    def grant(self, request: Talker) -> None:
        """Acknowledge the request, and tell the other legs that the uplink is seized (U2, U3)."""
        leg = request.leg
        assert leg and leg.signalling
        decision = uplink_rules.HIGHER if self.talker else uplink_rules.FREE
        self._report(_GRANTED, decision.rule, decision.reason, request)
        if is_emergency := emergency.is_set_by(request.priority):
            self._report(Kind.EMERGENCY_SET, "E1", "an emergency request was granted", request)
        self._cancel_handover(self.talker)
        leg.signalling.send_acknowledge(request.priority)
        self._change_talker(request, is_emergency)
        if request.has_radio_link:
            self._on_talker_named(request, leg, after_confirmation=False)
        else:
            self._wait_in(_AWAITING_CONFIRMATION, request)
            self._on_changed(None)

    def seize(
        self, rule: str, reason: str, priority: Priority = NORMAL, emergency_mode: bool = False
    ) -> None:
        """Give the uplink to the network, or at a relay to a talker of another MSC (rule U9)."""
        network = Talker(None, priority)
        if emergency_mode:
            self._set_emergency_mode(True)
        self._report(Kind.SEIZED, rule, reason, network)
        self._cancel_handover(self.talker)
        self._change_talker(network, emergency_mode or emergency.is_set_by(priority))
        self._on_changed(None)

    def reject(self, request: Talker, decision: Decision) -> None:
        self._report(Kind.REJECTED, decision.rule, decision.reason, request)
        if request.leg and (signalling := request.leg.signalling):
            current = self.talker.priority if self.talker else NORMAL
            signalling.send_reject(decision.cause or _CALL_CONTROL, current, request.priority)

    def _set_talker(self, talker: Talker) -> None:
        self.talker = talker
        if emergency.is_set_by(talker.priority):
            self._set_emergency_mode(True)

    def _change_talker(self, talker: Talker, emergency_set: bool) -> None:
        """Record the new talker, send the other legs SEIZED, and pre-empt the former talker."""
        preempted = self.talker
        self._set_talker(talker)
        for leg in self._legs:
            if leg.signalling and leg is not talker.leg:
                if preempted and preempted.leg is leg:
                    leg.signalling.before_preemption()
                leg.signalling.send_seized(talker.priority, emergency_set)
        if preempted and (preempted.leg or talker.leg):
            reason = "a request with a higher priority took the uplink"
            self._report(Kind.PREEMPTED, "U3", reason, preempted)
            self._remove(preempted, Cause.PRE_EMPTION)

    # Finding out who the talker is, and whether it is still there

    def on_confirmation(
        self, leg: CallLeg, cell: Cell | None, subscriber: Subscriber | None
    ) -> bool:
        """Handle UPLINK REQUEST CONFIRMATION (rule U6). Return False if it is discarded."""
        talker = self.talker_in(leg)
        decision = uplink_rules.confirmation(
            talker is not None,
            talker is not None and talker.is_confirmed,
            talker.subscriber.imsi if talker and talker.subscriber else None,
            subscriber.imsi if subscriber else None,
        )
        if not (talker and decision.is_accepted):
            if not (is_early := self._role.on_early_confirmation(leg, cell, subscriber)):
                self._discard("UPLINK REQUEST CONFIRMATION", decision, leg)
            return is_early
        talker.cell, talker.subscriber = cell or talker.cell, subscriber
        talker.has_radio_link = True
        self._on_talker_named(talker, leg, after_confirmation=True)
        return True

    def _on_talker_named(self, talker: Talker, leg: CallLeg, after_confirmation: bool) -> None:
        """Check the talker's membership and cell, and send it SET PARAMETER (rule U6)."""
        assert leg.signalling
        subscriber = talker.subscriber
        is_member = bool(subscriber and self._group.id in subscriber.rights)
        if self._check_talker_keeps_uplink(talker, leg, is_member):
            self.send_set_parameter()
            if leg.signalling.needs_status_check(after_confirmation):
                self.send_get_status()
                self._wait_in(_AWAITING_STATUS, talker)
                self._on_changed(None)
            else:
                self._confirm(talker)

    def _check_talker_keeps_uplink(self, talker: Talker, leg: CallLeg, is_member: bool) -> bool:
        """Withdraw the uplink if the talker may not keep it. Return whether the talker keeps it."""
        decision = uplink_rules.talker(
            talker.subscriber is not None,
            is_member,
            talker.cell is None or leg.has_cell(talker.cell),
            leg.is_cell_down(talker.cell) and not talker.is_on_dedicated_channel,
        )
        if not decision.is_accepted:
            self.withdraw(decision.rule, decision.reason, decision.cause or _CALL_CONTROL)
        return decision.is_accepted

    def _confirm(self, talker: Talker) -> None:
        self._confirmation_timer.stop()
        talker.state = _CONFIRMED
        self._role.on_talker_confirmed(talker)
        self._report(_TALKER_CONFIRMED, uplink_rules.KNOWN.rule, uplink_rules.KNOWN.reason, talker)
        self._on_changed(None)

    def on_talker_moved(self, cell: Cell | None, reason: str) -> None:
        """Record the talker's new cell (rule M2)."""
        talker = self.talker
        assert talker and talker.leg
        talker.cell = cell
        self._report(Kind.TALKER_MOVED, "M2", reason, talker)
        self._role.on_talker_moved(talker)
        if self._check_talker_keeps_uplink(talker, talker.leg, is_member=True):
            self._on_changed(None)

    def check_group_channel(self, talker: Talker) -> bool:
        """Return whether a talker that has joined the group channel keeps the uplink."""
        assert talker.leg
        if talker.leg.signalling is None:
            self.withdraw("U8", "the talker joined the group channel of a BSS that left the call")
        elif self._check_talker_keeps_uplink(talker, talker.leg, is_member=True):
            self._on_changed(None)
        return self.talker is talker

    def check_talker(self, talker: Talker) -> None:
        """Send GET STATUS to a confirmed talker that may have been lost (rule U8)."""
        self.send_get_status()
        self._wait_in(_IN_DOUBT, talker)

    def _wait_in(self, state: TalkerState, talker: Talker) -> None:
        talker.state = state
        self._confirmation_timer.start(self._context.timeouts.confirmation, self._on_timeout)

    def _on_timeout(self) -> None:
        assert self.talker
        if self.talker.state is _AWAITING_CONFIRMATION:
            failure = "the BSS sent no UPLINK REQUEST CONFIRMATION"
        else:
            failure = "the talker did not answer GET STATUS"
        self.withdraw("U8", f"{failure} within {self._context.timeouts.confirmation:g} s")

    def on_status(self, leg: CallLeg, status: gcc.Status) -> None:
        """Handle STATUS, which shows that the talker is on its channel."""
        talker = self.talker_in(leg)
        if talker is None:
            self._discard("STATUS", uplink_rules.NOT_TALKERS_LEG, leg)
            return
        fields = status.describe()
        self._report(Kind.TALKER_STATUS, None, "the talker sent STATUS", talker, **fields)
        if talker.state is _AWAITING_STATUS:
            self._confirm(talker)
        elif talker.state is _IN_DOUBT:
            talker.state, talker.repeated_requests = _CONFIRMED, 0
            self._confirmation_timer.stop()
        self._role.on_status(status)

    # Group call control messages for the talker

    def send_to_talker(self, message: gcc.GroupControl, through_relay: bool = False) -> None:
        """With `through_relay`, a relay MSC is sent even a message that it usually generates."""
        talker = self.talker
        if talker is None or (talker.handover and talker.handover.hold(message)):
            return
        if talker.connection:
            talker.connection.send(message)
        elif talker.leg and (signalling := talker.leg.signalling):
            (signalling.send_to_mobiles if through_relay else signalling.send_to_talker)(message)

    @property
    def talker_attributes(self) -> gcc.Attributes:
        """The state attributes that the talker should have (TS 44.068 §9.4.7)."""
        assert self.talker
        is_muted = self.mutes_talker and not self.talker.is_unmuted
        return _ATTRIBUTES[self.is_originator(self.talker.subscriber), is_muted]

    def send_set_parameter(self, attributes: gcc.Attributes | None = None) -> None:
        message = bssap.shared(
            gcc.SetParameter,
            ti=self.ti,
            broadcast=self.is_broadcast,
            attributes=self.talker_attributes if attributes is None else attributes,
        )
        self.send_to_talker(message, attributes is not None)

    def send_get_status(self, identity: Identity | None = None) -> None:
        """Send GET STATUS to the talker, or to the mobile that `identity` names (TS 44.068 §5)."""
        message = gcc.GetStatus(ti=self.ti, broadcast=self.is_broadcast, identity=identity)
        if identity is None or (self.talker and self.talker.connection):
            self.send_to_talker(message)
        for leg in self._legs if identity else ():
            if leg.signalling:
                leg.signalling.send_to_mobiles(message)

    # Uplink release

    def on_release_indication(self, leg: CallLeg, priority: Priority | None, cause: int) -> None:
        """Handle UPLINK RELEASE INDICATION and free the uplink (rule U7)."""
        talker = self.talker
        held = (talker.priority, *talker.former_priorities) if talker else ()
        decision = uplink_rules.release(talker is not None and talker.leg is leg, priority, held)
        if not (talker and decision.is_accepted):
            if not self._role.on_early_release(leg, priority):
                self._discard("UPLINK RELEASE INDICATION", decision, leg, priority=priority)
            return
        assert leg.signalling
        self.talker = None
        self._report(_RELEASED, decision.rule, decision.reason, talker, cause=cause_number(cause))
        tells_sender = (
            leg.signalling.needs_release_command(priority, len(held) > 1, cause)
            or talker.is_on_dedicated_channel
            or self._context.settings.release_to_sender
        )
        self._confirmation_timer.stop()
        self._cancel_handover(talker)
        if talker.connection:
            talker.connection.clear(_CALL_CONTROL)
        self._send_release(_CALL_CONTROL, None if tells_sender else leg)
        self._role.on_uplink_freed(talker)
        self._on_changed(talker)

    def withdraw(
        self, rule: str, reason: str, cause: int = _CALL_CONTROL, kind: Kind = Kind.WITHDRAWN
    ) -> None:
        """Take the uplink from its talker, and tell every leg that it is free (U8 and U9)."""
        talker = self.talker
        assert talker
        self.talker = None
        self._report(kind, rule, reason, talker)
        talkers_leg = None if talker.is_on_dedicated_channel else talker.leg
        self._remove(talker, cause)
        self._send_release(cause, None, talkers_leg)
        self._role.on_uplink_freed(talker)
        self._on_changed(talker)

    def replace_talker(self, reason: str, request: Talker) -> None:
        """Drop a talker whose release was lost, and grant its own leg's new request (rule U8)."""
        talker, self.talker = self.talker, None
        assert talker
        self._report(Kind.WITHDRAWN, "U8", reason, talker)
        self._remove(talker, _CALL_CONTROL)
        self._send_release(_CALL_CONTROL, request.leg)
        self.grant(request)

    def on_leg_has_no_talker(self, leg: CallLeg) -> None:
        """Correct the record if it has a talker on one of this leg's group channels (rule U8)."""
        if (talker := self.talker_in(leg)) and not talker.is_on_dedicated_channel:
            reason = "the talker's BSS asked for the uplink again, so it has lost the talker"
            self.withdraw("U8", reason)

    def on_cells_lost(self, leg: CallLeg, cells: tuple[Cell, ...] | None) -> None:
        """Withdraw the uplink if the talker was on the group channel of a lost cell (rule U8)."""
        if (talker := self.talker_in(leg)) and not talker.is_on_dedicated_channel:
            if cells is None or talker.cell in cells or not (talker.cell or leg.cells_up):
                lost = "the talker's cell" if cells else f"{leg.name}, which had the talker,"
                self.withdraw("U8", f"{lost} left the call")

    def _cancel_handover(self, talker: Talker | None) -> None:
        """Cancel the talker's handover before any leg is sent the new state of the uplink.

        Otherwise the new BSS could accept the former talker afterwards.
        """
        if talker and talker.handover:
            talker.handover.cancel("the talker lost the uplink")

    def _remove(self, talker: Talker, cause: int) -> None:
        self._confirmation_timer.stop()
        self._cancel_handover(talker)
        if talker.leg and talker.leg.signalling:
            talker.leg.signalling.on_talker_removed(talker.has_radio_link)
        if talker.connection:
            talker.connection.clear(cause)

    def _send_release(
        self, cause: int, releasing_leg: CallLeg | None, talkers_leg: CallLeg | None = None
    ) -> None:
        """Send UPLINK RELEASE COMMAND to each leg except `releasing_leg`."""
        for leg in self._legs:
            if leg.signalling and leg is not releasing_leg:
                leg.signalling.send_release(cause, leg is talkers_leg)
        self.start_repeat_timer()

    def start_repeat_timer(self) -> None:
        if seconds := self._context.timeouts.repeat:
            self._repeat_timer.start(seconds, self._repeat_release)

    def _repeat_release(self) -> None:
        """Send every leg UPLINK RELEASE COMMAND once more (rule U8).

        Nothing acknowledges that message. A BSS that missed it, or that waits for it after its own
        release, would never ask for the uplink.
        """
        if self.talker is None:
            reason = "the uplink is still free, so the MSC repeats UPLINK RELEASE COMMAND"
            self._report(Kind.REPEATED, "U8", reason)
            self._send_release(_CALL_CONTROL, None)
            self._repeat_timer.stop()

    def send_uplink_state(self, leg: CallLeg) -> None:
        """Tell a leg that has just joined whether the uplink is seized or free."""
        assert leg.signalling
        priority = self.talker.priority if self.talker else None
        leg.signalling.send_uplink_state(priority, self.emergency_mode)
        if self.talker is None:
            self.start_repeat_timer()

    # Emergency mode

    def _set_emergency_mode(self, is_set: bool) -> None:
        self.emergency_mode, calls = is_set, self._context.emergency_calls
        (calls.add if is_set else calls.discard)(self._group.reference)

    def on_emergency_reset_indication(
        self, leg: CallLeg, subscriber: Subscriber | None, rights: Rights | None
    ) -> None:
        decision = emergency.reset(self.emergency_mode, rights)
        if decision.is_accepted:
            self._role.reset_emergency(decision.reason, leg, subscriber)
        else:
            sender = {"bss": leg.name, "subscriber": subscriber}
            self._report(Kind.RESET_DISCARDED, decision.rule, decision.reason, None, **sender)

    def reset_emergency(self, reason: str, **sender: object) -> None:
        """Reset emergency mode (rule E2). An emergency talker goes on at normal priority (E3)."""
        self._set_emergency_mode(False)
        if talker := self.talker:
            held = emergency.after_reset((talker.priority, *talker.former_priorities))
            talker.priority, talker.former_priorities = held[0], held[1:]
        self._report(Kind.EMERGENCY_RESET, "E2", reason, None, **sender)
        for leg in self._legs:
            if leg.signalling:
                leg.signalling.send_emergency_reset()

    def _discard(self, name: str, decision: Decision, leg: CallLeg, **fields: object) -> None:
        reason = f"{name} is discarded, because {decision.reason}"
        self._report(Kind.UPLINK_DISCARDED, decision.rule, reason, None, bss=leg.name, **fields)


class BroadcastUplink(Uplink):
    """In a broadcast call only the caller speaks, so the uplink is never free (rule B1)."""

    is_broadcast = True

    @property
    def is_free(self) -> bool:
        return False

    def decide(self, request: Talker) -> Decision:
        return uplink_rules.BROADCAST

    def send_uplink_state(self, leg: CallLeg) -> None:
        assert leg.signalling
        leg.signalling.send_seized(NORMAL, False)

    def on_leg_has_no_talker(self, leg: CallLeg) -> None:
        pass

    def _send_release(
        self, cause: int, releasing_leg: CallLeg | None, talkers_leg: CallLeg | None = None
    ) -> None:
        pass
