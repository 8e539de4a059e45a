"""What the audit keeps of one call: its last messages, its findings, and what is still owed."""

from collections import Counter, deque
from dataclasses import dataclass, field

from vgcs_lab.audit.rules import GRACE, PATIENCE, Rule
from vgcs_lab.capture.rung import Rung

_MAX_ALIKE, _LADDER = 10, 12


@dataclass
class Finding:
    rule: Rule
    side: str
    """Who broke it."""
    words: str
    evidence: list[Rung]
    doubt: str = ""
    """Why the capture does not prove it."""
    ladder: list[Rung] = field(default_factory=list)
    frames: tuple[int, int] = 0, 0
    """A packet that the capture lacks between these could explain it."""


def frame(rung: Rung) -> int:
    return rung.frame or 0


def cite(rung: Rung) -> str:
    return f"{rung.title} (frame {rung.frame})"


class Record:
    """A capture does not show that a link is down, and then no BSS can be told anything.

    So a debt that has fallen due is only a suspicion, until that BSS is seen in the call again.
    """

    def __init__(self, msc: str) -> None:
        self.msc = msc
        self.findings: list[Finding] = []
        self.counts: Counter[Rule] = Counter()
        self.recent: deque[Rung] = deque(maxlen=100)
        self._debts: dict[tuple[str, object], tuple[float, Finding]] = {}
        self._suspicions: dict[str, list[Finding]] = {}

    def blame(self, rule: Rule, words: str, *evidence: Rung, side: str = "") -> None:
        self.report(Finding(rule, side or self.msc, words, list(evidence)))

    def report(self, finding: Finding) -> None:
        self.counts[finding.rule] += 1
        if self.counts[finding.rule] <= _MAX_ALIKE:
            self.illustrate(finding)
            self.findings.append(finding)

    def illustrate(self, finding: Finding) -> None:
        """Give it a ladder, while the messages around it are at hand."""
        evidence = finding.evidence
        first = min(map(frame, evidence))
        before = [frame(rung) for rung in self.recent if frame(rung) < first][-_LADDER:]
        around = [rung for rung in self.recent if frame(rung) >= first][:_LADDER]
        rungs = {id(rung): rung for rung in (*finding.ladder, *around, *evidence)}
        finding.ladder = sorted(rungs.values(), key=frame)
        since = finding.frames[0] or min(before, default=first)
        finding.frames = since, frame(self.recent[-1])

    def owe(self, bss: str, what: object, rule: Rule, words: str, *evidence: Rung) -> None:
        """The MSC owes this BSS a message, from now on."""
        if (bss, what) not in self._debts:
            self._debts[bss, what] = self._due(), Finding(rule, self.msc, words, list(evidence))

    def hasten(self, bss: str, what: object) -> None:
        """The last message may show that the MSC knows of this debt."""
        due, finding = self._debts[bss, what]
        self._debts[bss, what] = min(due, self._due()), finding

    def _due(self) -> float:
        """What a BSS has just sent may still be on its way to the MSC."""
        last = self.recent[-1]
        return last.time + (GRACE if last.source == self.msc else PATIENCE)

    def debt(self, bss: str, what: object) -> Finding | None:
        return self._debts.get((bss, what), (0, None))[1]

    def settle(self, bss: str, what: object) -> Finding | None:
        return self._debts.pop((bss, what), (0, None))[1]

    def suspect(self, bss: str, finding: Finding | None) -> None:
        if finding and len(suspicions := self._suspicions.setdefault(bss, [])) < _MAX_ALIKE:
            self.illustrate(finding)
            suspicions.append(finding)

    def age(self, now: float) -> None:
        for bss, what in [key for key, (due, _) in self._debts.items() if now > due]:
            self.suspect(bss, self.settle(bss, what))

    def is_alive(self, bss: str) -> None:
        for finding in self._suspicions.pop(bss, ()):
            self.report(finding)

    def forgive(self, bss: str) -> list[Finding]:
        """The BSS is out of the call. Returns what was suspected."""
        for key in [key for key in self._debts if key[0] == bss]:
            del self._debts[key]
        return self._suspicions.pop(bss, [])
