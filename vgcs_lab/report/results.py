"""The results of a scenario run or an audit, as the terminal, JUnit and the report show them."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from statistics import median

from vgcs_lab.capture.entry import Entry
from vgcs_lab.ladder import text

A_INTERFACE_ALONE = "judged on the A interface alone"
WITHOUT_VOICE = "judged without voice, which could not be observed"
RULE_ORIGINS = {
    "published": "The rule is from a published standard.",
    "draft": "The rule is from a draft change request.",
    "ours": "The rule is this tool's own.",
}
"""The sentence that explains each value of `Result.whose`."""


class Verdict(StrEnum):
    PASSED = "PASS"
    FAILED = "FAIL"
    INCONCLUSIVE = "INCONCLUSIVE"
    REMARK = "REMARK"
    UNSUPPORTED = "UNSUPPORTED"
    SKIPPED = "SKIP"

    @property
    def is_red(self) -> bool:
        """This verdict makes the command exit with status 1."""
        return self in (Verdict.FAILED, Verdict.INCONCLUSIVE)


Identity = dict[str, str]
"""What was tested, when and how."""


@dataclass
class Result:
    scenario: str
    case: str
    verdict: Verdict
    seconds: float = 0
    detail: str = ""
    """The explanation of the verdict, such as the step that failed and what happened instead."""
    entries: list[Entry] = field(default_factory=list)
    parties: list[str] = field(default_factory=list)
    id: str = ""
    clause: str = ""
    whose: str = ""
    timings: list[tuple[str, float]] = field(default_factory=list)
    """For each timed step, the seconds from an action to the expected reaction."""
    began: float = 0
    round: int = 0
    """The round of a repeated case, counted from 1. It is 0 if the case runs once."""

    @property
    def title(self) -> str:
        return self.case + (f" (round {self.round})" if self.round else "")

    @property
    def ladder(self) -> str:
        return text.draw(self.entries, self.parties)


def tally(results: list[Result]) -> str:
    counts = Counter(result.verdict for result in results)
    shown = (v for v in Verdict if counts[v] or v in (Verdict.PASSED, Verdict.FAILED))
    words = {Verdict.REMARK: "with a remark"}
    line = ", ".join(f"{counts[v]} {words.get(v, v.name.lower())}" for v in shown)
    notes = [r.detail.split("\n") for r in results if r.verdict is Verdict.PASSED]
    for limit in (A_INTERFACE_ALONE, WITHOUT_VOICE):
        if count := sum(limit in lines for lines in notes):
            line += f"; {count} of the passes {limit}"
    return line


def spread(results: list[Result]) -> list[tuple[str, str, int, float, float, float]]:
    """Return the count, minimum, median and maximum for each timed step of a repeated case."""
    samples: dict[tuple[str, str, int, str], list[float]] = {}
    for result in results:
        for position, (step, seconds) in enumerate(result.timings if result.round else ()):
            key = result.scenario, f"{result.id} {result.case}".strip(), position, step
            samples.setdefault(key, []).append(seconds)
    return [(k[1], k[3], len(s), min(s), median(s), max(s)) for k, s in samples.items()]
