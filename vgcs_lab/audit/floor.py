"""Who holds a call's uplink, and whether every BSS has been told."""

from msc.codec import bssmap
from msc.codec.base import EMERGENCY, NORMAL, Priority
from msc.codec.bssmap_ie import Cause
from vgcs_lab.audit.parts import Leg, Line, Talk
from vgcs_lab.audit.record import Record, cite, frame
from vgcs_lab.audit.rules import PATIENCE, Rule
from vgcs_lab.capture.rung import Rung

_MAX_TALKS, _MAX_UNTOLD = 100, 16
_STATE, _PRIORITY = "state", "priority"


class Floor:
    """Part of a call may be out of sight: relays, dispatchers, or links that were not captured.

    So the MSC may seize and release as it likes. But it must say the same to every BSS.
    """

    def __init__(self, record: Record) -> None:
        self.record = record
        self.legs: dict[str, Leg] = {}
        self.talker: Talk | None = None
        self.ousted: tuple[Talk, Rung] | None = None
        """The talker that the last SEIZED removed. The grant that did it may follow."""
        self.talks: list[Talk] = []
        self.turns = 0
        self._truth: tuple[bool, Rung] | None = None

    def begin(self, talk: Talk) -> None:
        self.talker, self.ousted = talk, None
        self.turns += 1
        if len(self.talks) < _MAX_TALKS:
            self.talks.append(talk)

    def mistook(self, guess: Talk, caller: Talk) -> None:
        """The first turn was another mobile's."""
        self.talks[0], caller.freed, caller.end = caller, guess.freed, guess.end
        if self.talker is guess:
            self.talker = caller
        elif self.talker is None:  # What ended the turn may have been about the wrong mobile.
            self.doubt()

    def end(self, rung: Rung) -> None:
        if self.talker:
            self.talker.end, self.talker = rung.time, None

    def doubt(self) -> None:
        """The MSC may or may not take the talker for gone. Its next message will say."""
        if talker := self.talker:
            talker.is_sure = False
            if leg := self.legs.get(talker.bss):
                leg.is_busy = None
        self._truth = None
        for leg in self.legs.values():
            leg.seized = None
            self.record.settle(leg.name, _STATE)

    def join(self, leg: Leg) -> None:
        if not leg.is_ready:
            leg.is_ready = True
            self._compare(leg)

    def resume(self, line: Line) -> None:
        """What the MSC held back for this connection's assignment is due once that is over."""
        if (leg := self.legs.get(line.bss)) and leg.joiner is line:
            self._compare(leg)

    def leave(self, leg: Leg, rung: Rung) -> None:
        if self.legs.get(leg.name) is leg:
            del self.legs[leg.name]
            if self.talker and self.talker.bss == leg.name:
                self.doubt()
                self.end(rung)

    def moves_on(self, leg: Leg) -> None:
        """The MSC sends this BSS something later, so a SEIZED that it owes will not come."""
        for talk in () if leg.is_behind else leg.untold:
            self._will_not_come(leg, talk)

    def _will_not_come(self, leg: Leg, talk: Talk) -> None:
        debt = self.record.settle(leg.name, talk)
        if not leg.line.is_joining:
            self.record.suspect(leg.name, debt)

    def grant(self, leg: Leg, talk: Talk) -> None:
        record, rung, old = self.record, talk.start, self.talker
        asked = talk.asked or rung
        for other in self.legs.values():
            is_holder = bool(old and old.bss == other.name)
            debt = record.debt(other.name, _STATE)
            if debt and not (is_holder or other.line.is_joining or other is leg):
                told = debt.evidence[-1]
                if told.title == bssmap.UplinkReleaseCommand.NAME and frame(told) < frame(asked):
                    other.unfreed = debt
            if other is not leg and other.is_ready and self._needs_telling(other, talk, is_holder):
                words = f"{leg.name} got {cite(rung)}, and {other.name} no UPLINK SEIZED COMMAND."
                record.owe(other.name, talk, Rule.NOT_TOLD_BUSY, words, asked, rung)
                other.untold = [*self._untold(other)[-_MAX_UNTOLD:], talk]
        if leg.seized and frame(leg.seized) > frame(asked):
            self._went_astray(talk, leg.seized)
        self._displace(rung)
        self.begin(talk)
        leg.is_busy, leg.priority, leg.seized = True, talk.priority, None
        leg.is_ready = leg.was_told = True
        self._becomes(True, rung, leg)

    def _untold(self, leg: Leg) -> list[Talk]:
        return [talk for talk in leg.untold if self.record.debt(leg.name, talk)]

    def _needs_telling(self, leg: Leg, talk: Talk, is_holder: bool) -> bool:
        if is_holder and not (leg.seized and frame(leg.seized) > frame(talk.asked or talk.start)):
            return True
        if leg.is_aware:
            return not leg.is_busy or leg.priority != talk.priority
        return leg.is_busy is False and not self._untold(leg)

    def _went_astray(self, talk: Talk, seized: Rung) -> None:
        for other in self.legs:
            if (debt := self.record.debt(other, talk)) and len(debt.evidence) < 3:
                debt.words += f"\n{cite(seized)} went to {talk.bss}, the BSS that asked."
                debt.evidence.append(seized)

    def _is_told(self, leg: Leg, rung: Rung, priority: Priority) -> None:
        """One link may lag behind the others, so a SEIZED need not be for the last grant."""
        if leg.unfreed:
            self.record.report(leg.unfreed)
        untold, leg.unfreed = self._untold(leg), None
        if untold:
            talk = next((t for t in untold if t.has(priority) or not leg.is_aware), untold[-1])
            self.record.settle(leg.name, talk)
            leg.is_behind = talk is not untold[-1]
            for skipped in untold[: untold.index(talk)] if talk.has(priority) else ():
                self._will_not_come(leg, skipped)
            if leg.is_aware and priority < talk.priority:
                words = f"The grant was {talk.priority}, and {cite(rung)} says {priority}."
                self.record.blame(Rule.WRONG_PRIORITY, words, talk.start, rung)

    def _displace(self, rung: Rung) -> None:
        if (talker := self.talker) is None:
            return
        if leg := self.legs.get(talker.bss):
            leg.displaced = [*leg.displaced[-3:], (rung.time, talker.priority)]
        if (line := talker.line) and talker.is_sure and not line.is_joining:
            words = f"{cite(rung)} took the uplink from a talker that then got no CLEAR COMMAND."
            self.record.owe(line.bss, line, Rule.NOT_PRE_EMPTED, words, rung)
        self.end(rung)

    def seized(self, leg: Leg, rung: Rung, priority: Priority) -> None:
        talker = self.talker
        self._is_told(leg, rung, priority)
        if talker and talker.bss == leg.name and not talker.is_confirmed:
            self._went_astray(talker, rung)
        if talker and talker.bss == leg.name and leg.was_told:
            if priority > talker.priority or not (leg.is_aware or talker.line):
                self._displace(rung)
                self.ousted = talker, rung
            elif not leg.is_aware and not talker.asked:
                talker.is_sure = False
        leg.is_busy, leg.priority, leg.seized, leg.was_rejected = True, priority, rung, False
        leg.is_ready = leg.was_told = True
        self._becomes(True, rung, leg)

    def freed(self, leg: Leg, rung: Rung) -> None:
        if not leg.unfreed:  # Or this is the release from before the grant, on a link that lags.
            self.moves_on(leg)
        self.ousted = leg.unfreed = None
        if (talker := self.talker) and talker.bss == leg.name:
            leg.displaced = [*leg.displaced[-3:], (rung.time, talker.priority)]
            self.end(rung)
        elif talker:
            talker.freed = talker.freed or rung
            if (its := self.legs.get(talker.bss)) and (joiner := its.joiner):
                talker.is_sure &= not joiner.is_in_assignment(rung.time)
        leg.is_busy, leg.seized = False, None
        leg.is_ready = leg.was_told = True
        self._becomes(False, rung, leg)

    def released(self, leg: Leg, rung: Rung, message: bssmap.UplinkReleaseIndication) -> None:
        """On the controlling connection, where it may be that of an earlier talker."""
        for request in leg.requests:
            request.is_crossed = True
        talker, priority = self.talker, message.priority if leg.is_aware else None
        earlier = [e for e in leg.displaced if rung.time - e[0] < PATIENCE]
        late = next((e for e in earlier if priority in (None, e[1])), None)
        leg.displaced = [entry for entry in earlier if entry is not late]
        if not self.turns:  # The caller's set-up is not in the capture, and it may be here.
            leg.is_busy, leg.seized = None if leg.is_busy else leg.is_busy, None
        if talker is None or talker.bss != leg.name:
            return
        if priority is not None and not talker.has(priority):
            if not late:
                self.doubt()
            return
        has_talked = rung.time - talker.start.time > PATIENCE
        if has_talked and not talker.is_confirmed and message.cause == Cause.CALL_CONTROL:
            words = f"It talked from {cite(talker.start)} to {cite(rung)}."
            self.record.blame(Rule.UNCONFIRMED, words, talker.start, rung, side=leg.name)
        if late and (priority is None or talker.is_lowered):
            self.doubt()
        elif talker.is_sure:
            leg.is_busy = False
        self.let_go(rung)

    def let_go(self, rung: Rung) -> None:
        """The talker itself has given the uplink up, or has been lost."""
        if self.talker and self.talker.is_sure:
            for leg in self.legs.values():
                leg.seized = None
            self._becomes(False, rung)
        else:
            self.doubt()
        self.end(rung)

    def handed_over(self, line: Line, rung: Rung, talk: Talk) -> None:
        """The uplink stays seized throughout, so nobody needs telling."""
        if talk is self.talker:
            talk.bss, talk.line = line.bss, line
            talk.way = [*talk.way[-7:], line.bss]
            if leg := self.legs.get(line.bss):
                leg.may_confirm += 1
        else:  # It lost the uplink on the way. The MSC must sort that out as it sees fit.
            self.doubt()

    def lower(self) -> None:
        """An emergency reset leaves an emergency talker at normal priority, or at its own."""
        for talk in (self.talker, *(talk for leg in self.legs.values() for talk in leg.untold)):
            if talk and talk.priority == EMERGENCY:
                talk.priority, talk.is_lowered = NORMAL, True
        for leg in self.legs.values():
            if leg.priority == EMERGENCY:
                leg.priority = NORMAL

    def _becomes(self, is_busy: bool, rung: Rung, told: Leg | None = None) -> None:
        was = self._truth
        if told and was and was[0] == is_busy:
            if not is_busy and was[1].title != rung.title:
                self._truth = is_busy, rung
            else:
                return self._compare(told)
        self._truth = is_busy, rung
        for leg in self.legs.values():
            self._compare(leg)
        return None

    def _compare_priority(self, leg: Leg) -> None:
        """A BSS starts seized, and until it is told otherwise takes that for normal priority."""
        seized = (o.seized for o in self.legs.values() if o.seized and o.priority > NORMAL)
        if leg.was_told or not (leg.is_ready and leg.is_aware and (rung := next(seized, None))):
            self.record.settle(leg.name, _PRIORITY)
        else:
            words = f"{rung.target} got {cite(rung)} above normal priority, and {leg.name} none."
            self.record.owe(leg.name, _PRIORITY, Rule.PRIORITY_NOT_TOLD, words, rung)

    def _compare(self, leg: Leg) -> None:
        self._compare_priority(leg)
        record, truth = self.record, self._truth
        if not (truth and leg.is_ready) or leg.is_busy in (None, truth[0]) or leg.is_held:
            record.settle(leg.name, _STATE)
        elif debt := record.debt(leg.name, _STATE):
            debt.evidence[1:] = [truth[1]]
            record.hasten(leg.name, _STATE)
        elif not self._untold(leg):
            is_busy, rung = truth
            rule = Rule.NOT_TOLD_BUSY if is_busy else Rule.NOT_TOLD_FREE
            command = bssmap.UplinkSeizedCommand if is_busy else bssmap.UplinkReleaseCommand
            words = f"After {cite(rung)}, {leg.name} got no {command.NAME}."
            if self.talker and self.talker.bss == leg.name and not is_busy:
                words += "\nIts talker still holds the uplink there."
            record.owe(leg.name, _STATE, rule, words, rung)
