"""One group call at one MSC: gives each message to the part of the audit that judges it."""

from math import inf

from msc.codec import bssmap, gcc, rr
from msc.codec.base import NORMAL, Message
from msc.codec.bssmap_ie import Cause, Features
from msc.codec.identity import Cell
from vgcs_lab.audit.emergency import Emergency
from vgcs_lab.audit.floor import Floor
from vgcs_lab.audit.grants import Grants
from vgcs_lab.audit.parts import Leg, Line, People, Talk
from vgcs_lab.audit.record import Finding, Record, cite, frame
from vgcs_lab.audit.rules import GRACE, PATIENCE, Rule
from vgcs_lab.audit.termination import Termination
from vgcs_lab.capture.connections import Connection
from vgcs_lab.capture.rung import Rung
from vgcs_lab.capture.subjects import Seen

_FIRST_ANSWERS = Rule.BSS_SILENT, Rule.CELL_SILENT
_BY_BSS = *_FIRST_ANSWERS, Rule.CLEAR_UNANSWERED
_UNPROVEN = "Nothing later shows that the link was still up."


class Call:
    def __init__(self, msc: str, first: Rung, people: People, cell: Cell | None = None) -> None:
        self.first = self.last = first
        self._callers_cell = cell
        self.reference: int | None = None
        self.group: int | None = None
        """With no reference, this is a mobile's set-up that has started no call."""
        self.is_broadcast = self.is_half_seen = False
        self.lines: dict[Connection, Line] = {}
        self.bsss: dict[str, None] = {}
        self.caller: Talk | None = None
        self.up: Rung | None = None
        """CONNECT, or the first cell's result if no mobile called."""
        self.ending: Rung | None = None
        self.is_ended_by_anchor = False
        """At a relay. A TERMINATION then answers no request that comes afterwards."""
        self.may_be_over: Rung | None = None
        """A BSS was cleared for no fault, and the MSC has said nothing to another since."""
        self._was_cut_off = False
        """Likewise after a lost BSS. The others may be lost too, and the call be a new one."""
        self.is_under_way = False
        """A BSS has been told how the uplink stands, so a caller from now on starts a new call."""
        self.record = Record(msc)
        self.floor = floor = Floor(self.record)
        self.grants, self.emergency = Grants(floor, people), Emergency(floor, people)
        self._termination = Termination(floor, people)
        self._moving: tuple[Line, Talk] | None = None

    def take(self, seen: Seen, connection: Connection) -> None:
        rung, record, message = seen.rung, self.record, seen.message
        is_from_msc = rung.source == record.msc
        if (line := self.lines.get(connection)) is None:
            bss = (rung.target if is_from_msc else rung.source) or ""
            line = self.lines[connection] = Line(bss, rung)
            self._opened(line, seen, connection)
        self.last = rung
        if (caller := self.caller) and (self.up or caller.freed or caller is not self.floor.talker):
            record.settle(caller.bss, caller)
        record.age(rung.time)
        if rung.title:
            record.recent.append(rung)
        leg = self.floor.legs.get(line.bss)
        leg = leg if leg and leg.line is line else None
        if not is_from_msc and (rung.title.startswith("VGCS") or not line.is_cleared):
            for rule in _FIRST_ANSWERS:
                line.duties.pop(rule, None)
        if rung.title and line.first is not rung:
            record.is_alive(line.bss)
        if message:
            self._on_any(line, seen, message, leg)
            if leg and not (self.is_broadcast or self.ending or line.is_cleared):
                self._on_control(leg, seen, message, connection)
                self.is_under_way |= leg.was_told
        elif rung.title:
            words = f"{cite(rung)}: {rung.detail.removeprefix('fault=')}"
            record.blame(Rule.UNREADABLE, words, rung, side=rung.source or "")
            self._lose_track(leg)
        if connection.is_released or isinstance(message, bssmap.ClearComplete):
            self._closed(connection, rung, is_from_msc)

    def adopt(self, setup: "Call") -> bool:
        """Take this mobile for the caller, if it asked before the one that was taken for that."""
        guess, caller = self.caller, setup.caller
        if not (guess and caller) or self._termination.originator:
            return False
        if frame(caller.start) > frame(guess.start):
            return False
        self.first, self.caller, self.up = setup.first, caller, None
        self.lines |= setup.lines
        for finding in setup.record.findings:
            self.record.report(finding)
        self.floor.mistook(guess, caller)
        return True

    def _opened(self, line: Line, seen: Seen, connection: Connection) -> None:
        rung, message, inner, talker = seen.rung, seen.message, seen.inner, self.floor.talker
        if isinstance(inner, gcc.AnySetup):
            self.group, self.is_broadcast = inner.group.number, inner.broadcast
            self.caller = Talk(line.bss, rung, connection.party, NORMAL, line=line, is_sure=False)
            self.caller.cell = self._callers_cell
            self._expect(line, Rule.SETUP_UNANSWERED, rung, "neither CONNECT nor TERMINATION")
        elif isinstance(message, bssmap.VgcsSetup):
            if old := self.floor.legs.get(line.bss):
                self.drop(old.name, rung, keep=line)
            if self._was_cut_off:
                self.emergency.forget()
                self._termination.originator = None
            if self.reference is None and self.caller:
                self.floor.begin(self.caller)
            self.reference, self.is_broadcast = connection.call, message.reference.broadcast
            self.floor.legs[line.bss] = Leg(line, message.features or Features(0))
            self.bsss[line.bss] = None
            self._expect(line, Rule.BSS_SILENT, rung, "neither ACK nor REFUSE")
        elif isinstance(message, bssmap.VgcsAssignmentRequest):
            self._expect(line, Rule.CELL_SILENT, rung, "no answer")
        elif talker and talker.party is connection.party:
            if isinstance(inner, rr.TalkerIndication) and talker.bss == line.bss:
                talker.line = line
        if talker and isinstance(message, bssmap.HandoverRequest) and (origin := connection.origin):
            if (old_line := self.lines.get(origin)) and old_line.bss == talker.bss:
                self._moving = line, talker

    def _on_any(self, line: Line, seen: Seen, message: Message, leg: Leg | None) -> None:
        rung, floor, talker = seen.rung, self.floor, self.floor.talker
        is_talkers = bool(talker and talker.line is line)
        match seen.inner:
            case gcc.Connect() as connect:
                self._connected(line, rung, connect)
            case gcc.SetParameter() as told if talker and (is_talkers or leg):
                if talker.bss == line.bss:
                    talker.is_originator = bool(told.attributes & gcc.Attributes.ORIGINATOR)
            case gcc.TerminationRequest() as request if self.reference and not self.ending:
                if not self.is_ended_by_anchor:
                    self._termination.asked(line, seen, request, self.reference)
            case gcc.TerminationReject() as reject:
                self._termination.rejected(line, rung, reject.cause)
            case gcc.Termination():
                self._terminated(line, rung, leg)
            case rr.UplinkRelease() | bssmap.UplinkReleaseIndication() if is_talkers:
                floor.let_go(rung)
            case bssmap.ClearRequest() as request:
                self._expect(line, Rule.NOT_CLEARED, rung, "no CLEAR COMMAND")
                if line.is_joining or request.cause == Cause.JOINED_GROUP_CALL_CHANNEL:
                    floor.doubt() if is_talkers else None
                elif is_talkers:
                    floor.let_go(rung)
                if leg:
                    self._leaves(leg, rung)
            case bssmap.ClearCommand() as command:
                self._cleared(line, rung, command.cause, leg)
            case bssmap.ClearComplete():
                line.duties.pop(Rule.CLEAR_UNANSWERED, None)
            case bssmap.AssignmentRequest() as assignment:
                line.assigned = inf
                self._joins(line, assignment.reference is not None)
            case bssmap.AssignmentComplete() | bssmap.AssignmentFailure():
                if talker and is_talkers and line.is_joining:
                    talker.line = line if isinstance(message, bssmap.AssignmentFailure) else None
                line.assigned = rung.time
                self._joins(line, False)
            case bssmap.VgcsAssignmentResult():
                self.up = self.up or (None if self.caller else rung)
                if (its_leg := floor.legs.get(line.bss)) and not self.is_broadcast:
                    floor.join(its_leg)
            case bssmap.HandoverPerformed() as moved if talker and talker.bss == line.bss:
                talker.way = [*talker.way[-7:], str(moved.cell)]
            case bssmap.HandoverComplete() if self._moving and self._moving[0] is line:
                floor.handed_over(line, rung, self._moving[1])
            case bssmap.HandoverSucceeded() if talker and talker.bss == line.bss:
                floor.end(rung)  # To a BSS that is out of sight.

    def _on_control(self, leg: Leg, seen: Seen, message: Message, connection: Connection) -> None:
        rung, floor, grants = seen.rung, self.floor, self.grants
        if not connection.is_whole:  # Without the SCCP confirmation we see one direction only.
            self.is_half_seen |= rung is not leg.line.first
            return
        if rung.source == self.record.msc:
            self.may_be_over = None
        self._was_cut_off &= not leg.was_told
        if rung.source == self.record.msc and getattr(message, "priority", None) is not None:
            leg.is_aware |= isinstance(message, bssmap.Bssmap)
        match message:
            case bssmap.VgcsSetupAck():
                leg.features &= message.features or 0
                leg.is_aware = bool(leg.features & Features.TALKER_PRIORITY)
            case bssmap.UplinkRequest():
                grants.asked(leg, seen, message)
            case bssmap.UplinkRequestAcknowledge():
                grants.granted(leg, rung, message.priority, self.reference)
                self.emergency.announced(leg, rung, message, False)
                self._termination.overtaken(leg.name)
            case bssmap.UplinkRejectCommand():
                grants.rejected(leg, rung, message)
            case bssmap.UplinkRequestConfirmation():
                grants.confirmed(leg, rung, message)
            case bssmap.UplinkReleaseIndication():
                floor.released(leg, rung, message)
            case bssmap.UplinkSeizedCommand():
                self.emergency.announced(leg, rung, message, not leg.was_told)
                floor.seized(leg, rung, message.priority or NORMAL)
                self._termination.overtaken(leg.name)
            case bssmap.UplinkReleaseCommand():
                floor.freed(leg, rung)
                self._termination.overtaken(leg.name)
            case bssmap.EmergencyResetIndication():
                self.emergency.asked(leg, seen, self.reference)
            case bssmap.EmergencyResetCommand():
                self.emergency.reset(leg, rung)

    def _connected(self, line: Line, rung: Rung, connect: gcc.Connect) -> None:
        caller = self.caller
        if caller and caller.bss == line.bss and not self.up:
            self.up = rung
            for other in self.lines.values():
                other.duties.pop(Rule.SETUP_UNANSWERED, None)
            if connect.originator:
                self._termination.originator = caller.party
                caller.priority, caller.is_sure = connect.priority, caller.freed is None
                if self.emergency.was_set and not self.emergency.set_by:
                    self.floor.lower()

    def _joins(self, line: Line, is_joining: bool) -> None:
        """Meanwhile an MSC may hold back what it has for that BSS."""
        line.is_joining = is_joining
        if leg := self.floor.legs.get(line.bss):
            leg.line.is_joining = is_joining
            leg.joiner = line if is_joining else leg.joiner
            self.floor.resume(line)

    def _terminated(self, line: Line, rung: Rung, leg: Leg | None) -> None:
        line.duties.pop(Rule.SETUP_UNANSWERED, None)
        self.record.settle(line.bss, self.caller)
        is_answer = self._termination.terminated(line, rung)
        for other in self.lines.values() if is_answer else () if leg else [line]:
            self._expect(other, Rule.NOT_CLEARED, rung, "no CLEAR COMMAND")
        if is_answer or self.reference is None:
            self.ending = self.ending or rung
            for each in self.floor.legs.values():
                self.floor.moves_on(each)
        if is_answer or (self.floor.talker and self.floor.talker.bss == line.bss):
            self.floor.doubt()

    def _cleared(self, line: Line, rung: Rung, cause: int, leg: Leg | None) -> None:
        floor, talker = self.floor, self.floor.talker
        if leg:
            floor.moves_on(leg)
            for finding in self.grants.overdue(leg, (self.may_be_over or rung).time):
                self.record.report(finding)
            self.record.is_alive(line.bss)
            self._was_cut_off &= not leg.was_told
            if cause == Cause.CALL_CONTROL:
                self._termination.cleared(line.bss, rung)
            self._note_clearing(leg, rung, cause)
            self._leaves(leg, rung)
            for other in self.lines.values():
                if other.bss == line.bss and other.first.title.startswith("VGCS"):
                    self._expect(other, Rule.NOT_CLEARED, rung, "no CLEAR COMMAND")
        line.duties.pop(Rule.NOT_CLEARED, None)
        if rung.time - line.first.time <= PATIENCE:
            _, unanswered = line.duties.pop(Rule.SETUP_UNANSWERED, (0, None))
            if unanswered and talker and talker is self.caller and -inf < line.assigned < inf:
                # Its CONNECT may still come on the group channel.
                words, evidence = unanswered.words, unanswered.evidence
                self.record.owe(line.bss, talker, unanswered.rule, words, *evidence)
        self.record.settle(line.bss, line)
        self._expect(line, Rule.CLEAR_UNANSWERED, rung, "no CLEAR COMPLETE")
        line.is_cleared = True
        floor.resume(line)
        if talker and talker.line is line:
            talker.line = None
            was_handed_in = line.first.title == bssmap.HandoverRequest.NAME
            if cause == Cause.HANDOVER_SUCCESSFUL and not was_handed_in:
                floor.end(rung)  # To a BSS that is out of sight.

    def _note_clearing(self, leg: Leg, rung: Rung, cause: int) -> None:
        """An MSC that ends a call may clear a BSS later, once an assignment there is over."""
        others = (line for line in self.lines.values() if line.bss != leg.name)
        may_wait = self.is_broadcast or any(line.is_in_assignment(rung.time) for line in others)
        is_ending = cause == Cause.CALL_CONTROL and may_wait
        self.may_be_over = (self.may_be_over or rung) if is_ending else None

    def _leaves(self, leg: Leg, rung: Rung) -> None:
        self.record.forgive(leg.name)
        self.floor.leave(leg, rung)
        self.emergency.leave(leg)

    def _lose_track(self, leg: Leg | None) -> None:
        self.floor.doubt()
        self.emergency.forget()
        if leg:
            self.record.forgive(leg.name)
            leg.is_busy, leg.requests = None, []
            leg.may_confirm += 1

    def _expect(self, line: Line, rule: Rule, rung: Rung, missing: str) -> None:
        if rule not in line.duties and not line.is_cleared:
            opening = "" if rung is line.first else f", on the connection of {cite(line.first)}"
            words = f"After {cite(rung)} there was {missing}{opening}."
            side = line.bss if rule in _BY_BSS else self.record.msc
            evidence = [rung] if rung is line.first else [line.first, rung]
            line.duties[rule] = rung.time, Finding(rule, side, words, evidence)

    def _closed(self, connection: Connection, rung: Rung, is_by_msc: bool) -> None:
        line = self.lines.pop(connection)
        for rule, (since, finding) in line.duties.items():
            is_seen = connection.is_whole and (is_by_msc or bool(rung.title) or rule not in _BY_BSS)
            if is_seen and rung.time - since > PATIENCE:
                self.record.report(finding)
        self._gone(line, rung)

    def _gone(self, line: Line, rung: Rung) -> None:
        self.record.settle(line.bss, line)
        if (talker := self.floor.talker) and talker.line is line:
            self.floor.doubt()
        if (leg := self.floor.legs.get(line.bss)) and leg.line is line:
            self._leaves(leg, rung)

    def drop(self, bss: str, rung: Rung, keep: Line | None = None) -> list[Connection]:
        """A BSS has lost its connections without a word, as after RESET."""
        lost = [c for c, line in self.lines.items() if line.bss == bss and line is not keep]
        self._was_cut_off |= bss in self.floor.legs
        for connection in lost:
            self._gone(self.lines.pop(connection), rung)
        return lost

    def conclude(self, now: float, heard: dict[str, float]) -> None:
        """The capture ends. `heard` is the time of each BSS's last message to this MSC."""
        self.record.age(now)
        until = self.may_be_over.time if self.may_be_over else now
        open_ones: list[tuple[str, float, Finding]] = []
        for leg in self.floor.legs.values():
            findings = self.record.forgive(leg.name) + self.grants.overdue(leg, until)
            open_ones += [(leg.name, max(r.time for r in f.evidence), f) for f in findings]
        for connection, line in self.lines.items():
            for rule, (since, finding) in line.duties.items():
                if now - since > PATIENCE and (connection.is_whole or rule in _FIRST_ANSWERS):
                    open_ones.append((line.bss, since + GRACE * (rule in _BY_BSS), finding))
        for bss, since, finding in open_ones:
            if heard.get(bss, -1) < since:
                finding.doubt = _UNPROVEN
            self.record.report(finding)
