"""Judges what an MSC makes of TERMINATION REQUEST."""

from dataclasses import dataclass

from msc.codec import gcc
from msc.codec.base import NORMAL
from msc.codec.bssmap_ie import Features
from vgcs_lab.audit.floor import Floor
from vgcs_lab.audit.parts import Line, People, Talk
from vgcs_lab.audit.record import Finding, cite, frame
from vgcs_lab.audit.rules import PROMPT, Rule
from vgcs_lab.capture.connections import Party
from vgcs_lab.capture.rung import Rung
from vgcs_lab.capture.subjects import Seen

_ANSWER = "termination"


@dataclass
class _Ask:
    line: Line
    rung: Rung
    objection: Finding | None
    may_be_discarded: bool


class Termination:
    """A dispatcher may end a call at any time, so only a prompt TERMINATION is an answer."""

    def __init__(self, floor: Floor, people: People) -> None:
        self._floor, self._record, self._people = floor, floor.record, people
        self.originator: Party | None = None
        self._ask: _Ask | None = None

    def asked(self, line: Line, seen: Seen, request: gcc.TerminationRequest, call: int) -> None:
        rung, talker, priority = seen.rung, self._floor.talker, request.priority or NORMAL
        is_talkers = bool(talker and talker.bss == line.bss and not request.identity)
        party = talker.party if talker and is_talkers else seen.party
        is_originator = self._is_originator(party, talker if is_talkers else None)
        rule, why, doubt = None, "", ""
        if party and is_originator is False and (is_talkers or request.identity):
            rule = Rule.WRONG_TERMINATOR
            why = f"is from {self._people.name(party)}, who is not the originator"
        elif not (talker and talker.is_sure):
            pass
        elif request.identity:
            if priority < talker.priority and line.first is rung:
                rule, why = Rule.LOW_TERMINATION, f"is {priority}, and the talker {talker.priority}"
        elif not is_talkers:
            rule, why = Rule.NOT_THE_TALKER, f"is from {line.bss}, and the talker in {talker.bss}"
        elif not talker.has(priority):
            leg = self._floor.legs.get(line.bss)
            if leg and leg.features & Features.LINK_SHARING and self._has_option() is not False:
                rule = Rule.STALE_TERMINATION
                why = f"is {priority}, and the talker {talker.priority}"
                doubt = (
                    "" if self._has_option() else "It is lawful without uplink access option (i)."
                )
        elif is_originator and talker.is_confirmed and request.reference.number == call:
            words = f"{cite(rung)} is from the originator, who holds the uplink."
            self._record.owe(line.bss, _ANSWER, Rule.NOT_TERMINATED, words, rung)
        words = f"{cite(rung)} {why}"
        objection = rule and Finding(rule, self._record.msc, words, [rung], doubt)
        self._ask = _Ask(
            line, rung, objection, not (talker and is_talkers and talker.has(priority))
        )

    def rejected(self, line: Line, rung: Rung, cause: int) -> None:
        self._ask, debt = None, self._record.settle(line.bss, _ANSWER)
        if debt and cause == gcc.Cause.NOT_ORIGINATOR:
            words = f"{debt.words}\n{cite(rung)} says that it is not the originator."
            self._record.blame(debt.rule, words, *debt.evidence, rung)

    def overtaken(self, bss: str) -> None:
        """The uplink has changed hands, and a request that crossed that may be discarded."""
        self._record.settle(bss, _ANSWER)

    def cleared(self, bss: str, rung: Rung) -> None:
        """A mobile that has let go meanwhile can be sent nothing."""
        debt, talker = self._record.settle(bss, _ANSWER), self._floor.talker
        if debt and talker and talker.bss == bss and rung.time - debt.evidence[0].time <= PROMPT:
            words = f"{debt.words}\n{cite(rung)} followed, and no TERMINATION."
            doubt = "The call may have been ending for another reason."
            evidence = [*debt.evidence, rung]
            self._record.report(
                Finding(Rule.ENDED_UNANSWERED, self._record.msc, words, evidence, doubt)
            )

    def terminated(self, line: Line, rung: Rung) -> bool:
        """Whether this TERMINATION answers a request."""
        ask, self._ask = self._ask, None
        self._record.settle(line.bss, _ANSWER)
        if ask is None or rung.time - ask.rung.time > PROMPT:
            return False
        if ask.line is not line:
            self._ask = ask
            return False
        between = (r for r in self._record.recent if frame(ask.rung) < frame(r) < frame(rung))
        went_on = any(r.source == rung.source and r.title != rung.title for r in between)
        if (objection := ask.objection) and not (ask.may_be_discarded and went_on):
            objection.words += f", and it got {cite(rung)}."
            objection.evidence.append(rung)
            self._record.report(objection)
        return True

    def _is_originator(self, party: Party | None, talk: Talk | None) -> bool | None:
        """Two TMSIs prove nothing, as one may have replaced the other out of sight."""
        if party and party is self.originator:
            return True
        imsi, original = self._people.imsi(party), self._people.imsi(self.originator)
        if imsi and original:
            return imsi == original
        return talk.is_originator if talk else None

    def _has_option(self) -> bool | None:
        """Priority access on the group channel does not show on the A interface."""
        msc = self._people.config and self._people.config.msc
        is_given = msc and "priority_access_on_group_channel" in msc.model_fields_set
        return msc.priority_access_on_group_channel if msc and is_given else None
