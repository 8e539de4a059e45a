"""Pairs each uplink request with its answer, and judges the grants."""

from msc.codec import bssmap
from msc.codec.base import NORMAL, Priority
from vgcs_lab.audit.floor import Floor
from vgcs_lab.audit.parts import Leg, People, Request, Talk
from vgcs_lab.audit.record import Finding, cite, frame
from vgcs_lab.audit.rules import GRACE, PATIENCE, Rule
from vgcs_lab.capture.connections import Party
from vgcs_lab.capture.rung import Rung
from vgcs_lab.capture.subjects import Seen, identity_in

_MAX_OPEN = 16


class Grants:
    """A rejection is never a fault: the draft lets an MSC refuse for reasons of its own."""

    def __init__(self, floor: Floor, people: People) -> None:
        self._floor, self._record, self._people = floor, floor.record, people
        self.is_relayed = False
        """This MSC is a relay, and has to wait for the anchor's answers."""
        self.count = self.rejections = 0
        self.least, self.total, self.most = float("inf"), 0.0, 0.0
        """Seconds from request to grant."""

    def asked(self, leg: Leg, seen: Seen, message: bssmap.UplinkRequest) -> None:
        rung, priority, talker = seen.rung, message.priority or NORMAL, self._floor.talker
        is_named = identity_in(message, seen.inner) is not None or bool(message.layer3)
        request = Request(rung, priority, seen.party or Party(), message.cell, is_named)
        if talker and talker.bss == leg.name and (priority <= talker.priority or not leg.is_aware):
            # The BSS has lost its talker, and its release has been lost too.
            request.repeats = talker if talker.is_sure and talker.is_confirmed else None
            self._floor.doubt()
        elif (seized := leg.seized) and priority <= leg.priority and not leg.was_rejected:
            if (age := rung.time - seized.time) > PATIENCE:
                words = f"{cite(rung)} is at {priority} priority, {age:.1f} s after {cite(seized)}."
                self._record.blame(Rule.ASKED_WHILE_BUSY, words, seized, rung, side=leg.name)
        leg.requests.append(request)
        leg.may_confirm += 1
        if len(leg.requests) > _MAX_OPEN:
            self._record.report(self._unanswered(leg, leg.requests.pop(0)))

    def rejected(self, leg: Leg, rung: Rung, message: bssmap.UplinkRejectCommand) -> None:
        self._answered(leg, rung, message.rejected_priority)
        self.rejections += 1
        leg.was_rejected |= not leg.is_aware  # It makes osmo-bsc count the uplink as free.

    def confirmed(self, leg: Leg, rung: Rung, message: bssmap.UplinkRequestConfirmation) -> None:
        if leg.may_confirm:
            leg.may_confirm -= 1
        else:
            words = f"{cite(rung)} follows no UPLINK REQUEST."
            self._record.blame(Rule.UNGRANTED, words, rung, side=leg.name)
        if (talker := self._floor.talker) and talker.bss == leg.name:
            talker.is_confirmed = True
            if not (talker.cell or talker.way):
                talker.cell = message.cell

    def granted(self, leg: Leg, rung: Rung, said: Priority | None, call: int | None) -> None:
        request = self._answered(leg, rung, said)
        priority = request.priority if request and leg.is_aware else said or NORMAL
        if request is None:
            self._record.blame(Rule.UNASKED, f"{cite(rung)} answers no request.", rung)
            if (talker := self._floor.talker) and talker.bss == leg.name and talker.has(priority):
                return  # A copy of the last one begins no turn.
            talk = Talk(leg.name, rung, Party(), priority)
        else:
            talk = Talk(leg.name, rung, request.party, priority, request.cell, asked=request.rung)
            talk.is_confirmed = request.is_named
            if (said or NORMAL) != priority:
                words = f"The request was {priority}, and {cite(rung)} says {said or NORMAL}."
                self._record.blame(Rule.WRONG_PRIORITY, words, request.rung, rung)
                talk.priority = priority if said is None else said
            self._check_right(request, talk, call)
            self._check_order(leg, request, talk)
            seconds = rung.time - request.rung.time
            self.count, self.total = self.count + 1, self.total + seconds
            self.least, self.most = min(self.least, seconds), max(self.most, seconds)
        self._floor.grant(leg, talk)
        if request and request.is_crossed:
            talk.is_sure, leg.is_busy = False, None

    def overdue(self, leg: Leg, now: float) -> list[Finding]:
        requests, leg.requests = leg.requests, []
        limit = PATIENCE if self.is_relayed else GRACE
        waits = ((r, now - max(r.rung.time, r.queued_until)) for r in requests)
        return [self._unanswered(leg, r, wait <= PATIENCE) for r, wait in waits if wait > limit]

    def _unanswered(self, leg: Leg, request: Request, is_recent: bool = False) -> Finding:
        words = f"{cite(request.rung)} from {leg.name} got neither ACKNOWLEDGE nor REJECT."
        doubt = "This MSC is a relay, and the fault may be its anchor's." * self.is_relayed
        if is_recent and not request.has_arrived:
            doubt = "It may still have been on its way to the MSC."
        return Finding(Rule.UNANSWERED, self._record.msc, words, [request.rung], doubt)

    @staticmethod
    def _answered(leg: Leg, rung: Rung, priority: Priority | None) -> Request | None:
        """The oldest that fits. One that has long been waiting is more likely forgotten."""

        def misfit(request: Request) -> tuple[bool, bool]:
            is_other = priority is not None and request.priority != priority
            return is_other, rung.time - request.rung.time > GRACE

        if request := min(leg.requests, key=misfit, default=None):
            at = leg.requests.index(request)
            for earlier in leg.requests[:at]:
                earlier.has_arrived |= priority == request.priority != earlier.priority
            for later in leg.requests[at + 1 :]:
                later.queued_until = rung.time
            del leg.requests[at]
        return request

    def _check_right(self, request: Request, talk: Talk, call: int | None) -> None:
        if talk.priority == NORMAL:
            return
        if not request.is_named:
            why = "names no mobile"
        elif self._people.has_right(talk.party, call, str(talk.priority)) is False:
            why = f"is from {self._people.name(talk.party)}, who lacks that right"
        else:
            return
        words = f"{cite(request.rung)} for {talk.priority} priority {why}."
        self._record.blame(Rule.NO_RIGHT, words, request.rung, talk.start)

    def _check_order(self, leg: Leg, request: Request, talk: Talk) -> None:
        floor, record, rung, old = self._floor, self._record, talk.start, self._floor.talker
        if not old and floor.ousted and frame(floor.ousted[1]) > frame(request.rung):
            old = floor.ousted[0]
        grant = f"{leg.name} got {cite(rung)} at {talk.priority} priority"
        if old and old.is_sure and old.bss != leg.name and talk.priority <= old.priority:
            words = f"{grant}, while {old.bss} held the uplink at {old.priority} priority"
            words += f" since frame {old.start.frame}."
            rule, evidence = Rule.NOT_HIGHER, [old.start, request.rung, rung]
            if old.freed:
                words += f"\n{cite(old.freed)} had gone to {old.freed.target}, but not to it."
                rule, evidence = Rule.TWO_TALKERS, [*evidence, old.freed]
            finding = Finding(rule, record.msc, words, evidence)
            record.suspect(old.bss, finding)
            if floor.talker is None:
                record.is_alive(old.bss)
        elif (seized := leg.seized) and frame(seized) < frame(request.rung):
            if talk.priority <= leg.priority:
                words = f"{grant}, with no release since {cite(seized)} at {leg.priority} priority."
                record.blame(Rule.NOT_HIGHER, words, seized, request.rung, rung)
        elif request.repeats and request.repeats is old:
            words = f"{grant}, with no release since frame {old.start.frame}."
            record.blame(Rule.GRANTED_AGAIN, words, old.start, request.rung, rung)
