"""One `vgcs-lab audit`: a capture's results while it is read, and the account at the end."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from msc.config import Config, ConfigError
from vgcs_lab.audit.audit import MAX_CONNECTIONS, Audit
from vgcs_lab.audit.call import Call
from vgcs_lab.audit.parts import People
from vgcs_lab.audit.verdicts import results_of
from vgcs_lab.capture.trace import Trace
from vgcs_lab.report.results import Result, Verdict


class AuditRun:
    def __init__(self, path: Path, config: Config | None = None) -> None:
        self._path, self._trace = path, Trace(config)
        self._people = People(self._trace.subjects, config)
        self._audit = Audit(self._people)
        self.calls = 0
        self.findings: Counter[Verdict] = Counter()

    def results(self) -> Iterator[Result]:
        trace, name = self._trace, self._path.name
        for call in self._calls():
            *findings, whole = results_of(call, name, self._people, trace.stats)
            self.calls += 1
            self.findings.update(finding.verdict for finding in findings)
            yield from (*findings, whole)
        if not trace.count and (trace.is_damaged or trace.stats.is_foreign):
            raise ConfigError(self._path, "; ".join(["cannot read it", *self.notes]))
        if trace.has_unread:
            self.findings[Verdict.INCONCLUSIVE] += 1
            why = f"It was not judged, because {trace.warnings[-1]}."
            yield Result(name, "the rest of the capture", Verdict.INCONCLUSIVE, detail=why)
        elif not self.calls:
            why = "The set-up of no group call is in the capture, so nothing was judged."
            yield Result(name, "no group call", Verdict.SKIPPED, detail=why)

    def _calls(self) -> Iterator[Call]:
        yield from self._audit.calls(self._trace.follow(self._path))
        yield from self._audit.unfinished(self._trace.stats.time)

    @property
    def notes(self) -> list[str]:
        """What was not judged."""
        audit, notes = self._audit, [*self._trace.warnings]
        if audit.unplaced:
            notes.append(
                f"{audit.unplaced} group call messages were not judged,"
                " because the start of their connections is not in the capture"
            )
        if audit.abandoned:
            notes.append(
                f"{audit.abandoned} calls were not judged to their ends,"
                f" because over {MAX_CONNECTIONS} connections were open"
            )
        return [*notes, self._trace.account]

    @property
    def tally(self) -> str:
        broken, unsure, remarks = (
            self.findings[v] for v in (Verdict.FAILED, Verdict.INCONCLUSIVE, Verdict.REMARK)
        )
        return (
            f"Calls: {self.calls}. Rules broken: {broken}."
            + f" Inconclusive: {unsure}." * bool(unsure)
            + f" Remarks: {remarks}."
        )
