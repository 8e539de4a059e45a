"""What a run or an audit comes to. The terminal, JUnit and the report all show these."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from statistics import median

from vgcs_lab.capture.rung import Rung
from vgcs_lab.ladder import text

A_INTERFACE_ALONE = "judged on the A interface alone"


class Verdict(StrEnum):
    PASSED = "PASS"
    FAILED = "FAIL"
    INCONCLUSIVE = "INCONCLUSIVE"
    REMARK = "REMARK"
    UNSUPPORTED = "UNSUPPORTED"
    SKIPPED = "SKIP"

    @property
    def is_red(self) -> bool:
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
    """The step, what was expected and what came."""
    rungs: list[Rung] = field(default_factory=list)
    parties: list[str] = field(default_factory=list)
    id: str = ""
    clause: str = ""
    whose: str = ""
    timings: list[tuple[str, float]] = field(default_factory=list)
    """Seconds from an action to what was expected of it."""
    began: float = 0
    round: int = 0
    """Counted from 1, if the case is repeated."""

    @property
    def title(self) -> str:
        return self.case + (f" (round {self.round})" if self.round else "")

    @property
    def ladder(self) -> str:
        return text.draw(self.rungs, self.parties)


def tally(results: list[Result]) -> str:
    counts = Counter(result.verdict for result in results)
    shown = (v for v in Verdict if counts[v] or v in (Verdict.PASSED, Verdict.FAILED))
    words = {Verdict.REMARK: "with a remark"}
    line = ", ".join(f"{counts[v]} {words.get(v, v.name.lower())}" for v in shown)
    partial = sum(result.detail.startswith(A_INTERFACE_ALONE) for result in results)
    return line + (f"; {partial} of the passes {A_INTERFACE_ALONE}" if partial else "")


def spread(results: list[Result]) -> list[tuple[str, str, int, float, float, float]]:
    """For each timed step of a repeated case: how often, then the least, median and most."""
    samples: dict[tuple[str, str, int, str], list[float]] = {}
    for result in results:
        for position, (step, seconds) in enumerate(result.timings if result.round else ()):
            key = result.scenario, f"{result.id} {result.case}".strip(), position, step
            samples.setdefault(key, []).append(seconds)
    return [(k[1], k[3], len(s), min(s), median(s), max(s)) for k, s in samples.items()]
