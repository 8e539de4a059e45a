"""One run of `vgcs-lab audit`. It yields results while it reads, and a summary at the end."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from msc.config import Config, ConfigError
from vgcs_lab.audit.audit import MAX_CONNECTIONS, Audit
from vgcs_lab.audit.call import Call
from vgcs_lab.audit.model import Subscribers
from vgcs_lab.audit.verdicts import results_of
from vgcs_lab.capture.trace import Trace
from vgcs_lab.report.results import Result, Verdict


class AuditRun:
    def __init__(self, path: Path, config: Config | None = None) -> None:
        self._path, self._trace = path, Trace(config)
        self._subscribers = Subscribers(self._trace.correlator, config)
        self._audit = Audit(self._subscribers)
        self.calls = 0
        self.findings: Counter[Verdict] = Counter()

    def results(self) -> Iterator[Result]:
        trace, name = self._trace, self._path.name
        for call in self._calls():
            *findings, whole = results_of(call, name, self._subscribers, trace.stats)
            self.calls += 1
            self.findings.update(finding.verdict for finding in findings)
            yield from (*findings, whole)
        if not trace.count and (trace.is_damaged or trace.stats.has_unknown_link_type):
            raise ConfigError(self._path, "; ".join(["cannot read it", *self.notes]))
        if trace.has_unread:
            self.findings[Verdict.INCONCLUSIVE] += 1
            why = f"The rest was not judged, because {trace.warnings[-1]}."
            yield Result(name, "the rest of the capture", Verdict.INCONCLUSIVE, detail=why)
        elif not self.calls:
            why = "The capture contains no set-up of a group call, so nothing was judged."
            yield Result(name, "no group call", Verdict.SKIPPED, detail=why)

    def _calls(self) -> Iterator[Call]:
        yield from self._audit.calls(self._trace.follow(self._path))
        yield from self._audit.unfinished(self._trace.stats.time)

    @property
    def notes(self) -> list[str]:
        """The notes that tell the user which parts of the capture were not judged."""
        audit, notes = self._audit, [*self._trace.warnings]
        if audit.unassigned:
            notes.append(
                f"{audit.unassigned} group call messages were not judged,"
                " because the start of their connections is not in the capture"
            )
        if audit.abandoned:
            notes.append(
                f"{audit.abandoned} calls were not judged to their ends,"
                f" because over {MAX_CONNECTIONS} connections were open"
            )
        return [*notes, self._trace.read_summary]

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
