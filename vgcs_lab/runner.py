"""Plays a scenario in a lab, and gives each case a verdict."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from enum import StrEnum

from msc.control.operation import Json, OperationError
from msc.transport.sockets import StartError
from vgcs_lab.actors import NotDrivenError
from vgcs_lab.journal import ExpectationError
from vgcs_lab.lab import Lab
from vgcs_lab.ladder import text
from vgcs_lab.ladder.rung import HEADING, Rung
from vgcs_lab.scenario import Case, Scenario, Step


class Verdict(StrEnum):
    PASSED = "PASS"
    FAILED = "FAIL"
    UNSUPPORTED = "UNSUPPORTED"
    SKIPPED = "SKIP"


@dataclass(frozen=True)
class Result:
    scenario: str
    case: str
    verdict: Verdict
    seconds: float
    detail: str
    """The step, what was expected and what came."""
    rungs: list[Rung]
    parties: list[str]

    @property
    def ladder(self) -> str:
        return text.draw(self.rungs, self.parties)


async def _play_step(lab: Lab, step: Step) -> None:
    match step.verb:
        case "say":
            lab.journal.add(
                {"event": HEADING, "node": "", "time": time.time(), "reason": step.text}
            )
        case "pause":
            await asyncio.sleep(*step.words)
        case "kill" | "start":
            await getattr(lab, step.verb)(step.actor)
        case _:
            method = getattr(lab.actor(step.actor), "run" if step.verb == "do" else step.verb)
            await method(*step.words, **step.values)


async def _play_case(lab: Lab, scenario: Scenario, case: Case) -> Result:
    began, start = time.time(), len(lab.journal.events)
    verdict, detail = Verdict.PASSED, ""
    for step in case.steps:
        try:
            await _play_step(lab, step)
        except (ExpectationError, OperationError, StartError) as error:
            verdict = Verdict.UNSUPPORTED if case.is_optional else Verdict.FAILED
            verdict = Verdict.SKIPPED if isinstance(error, NotDrivenError) else verdict
            detail = f"{scenario.path.name} line {step.line}: {step.text}\n{error}"
            break
    failed_at = time.time()
    if verdict is Verdict.PASSED and (unfired := await lab.unfired_faults()):
        verdict, detail = Verdict.FAILED, "\n".join(unfired)
    await lab.tidy()
    if faults := lab.journal.faults(start, of_peers=verdict is not Verdict.UNSUPPORTED):
        verdict = Verdict.FAILED
        detail = "\n".join([*filter(None, [detail]), *(f"not expected: {f}" for f in faults[:12])])
    shown: list[Json] = lab.journal.events[start:]
    if verdict is not Verdict.PASSED and not faults:
        shown = [event for event in shown if event["time"] <= failed_at]
    seconds = time.time() - began
    return Result(
        scenario.name, case.title, verdict, seconds, detail, lab.rungs(shown), lab.parties
    )


async def play(lab: Lab, scenario: Scenario) -> AsyncIterator[Result]:
    for case in scenario.cases:
        yield await _play_case(lab, scenario, case)
