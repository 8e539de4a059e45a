"""An audited call as results: one for each finding, and one for the call."""

from vgcs_lab.audit.call import Call
from vgcs_lab.audit.parts import People, Talk
from vgcs_lab.audit.record import Finding, frame
from vgcs_lab.capture.rung import parties_of
from vgcs_lab.capture.stats import CaptureStats
from vgcs_lab.report.results import Result, Verdict

_HOLE = "The capture lacks packets around here, so the fault may be the capture's."
_WHOSE = {"published": "a published rule", "draft": "a draft's rule", "ours": "our own rule"}


def results_of(call: Call, name: str, people: People, stats: CaptureStats) -> list[Result]:
    subject = f"call {call.reference}" if call.reference else f"set-up of group {call.group}"
    results = [_result(f, call, name, subject, stats) for f in call.record.findings]
    verdicts = {result.verdict for result in results}
    worst = next((verdict for verdict in Verdict if verdict in verdicts), Verdict.PASSED)
    title = f"{subject} at {call.record.msc}, frames {call.first.frame} to {call.last.frame}"
    lines = _story(call, people)
    if call.is_half_seen:
        worst = Verdict.SKIPPED if worst is Verdict.PASSED else worst
        lines.append("Its uplink was not judged: the capture lacks SCCP's Connection Confirm.")
    elif stats.has_hole(frame(call.first), frame(call.last)):
        lines.append("The capture lacks packets during this call.")
    shown = [finding.rule for finding in call.record.findings]
    for rule, count in call.record.counts.items():
        if more := count - shown.count(rule):
            lines.append(f"{more} more times: {rule.title}.")
    whole = Result(name, title, worst, call.last.time - call.first.time, "\n".join(lines))
    return [*results, whole]


def _result(finding: Finding, call: Call, name: str, subject: str, stats: CaptureStats) -> Result:
    rule, side = finding.rule, "MSC" if finding.side == call.record.msc else "BSS"
    verdict, doubt = Verdict.FAILED, finding.doubt
    if doubt or rule.whose == "ours":
        verdict = Verdict.REMARK
    elif stats.has_hole(*finding.frames):
        verdict, doubt = Verdict.INCONCLUSIVE, _HOLE
    frames = ", ".join(map(str, sorted(set(map(frame, finding.evidence)))))
    source = ", ".join(filter(None, (rule.clause, _WHOSE[rule.whose])))
    lines = finding.words, doubt, f"By the {side} {finding.side}. Frames {frames}. {source}."
    return Result(
        name,
        f"{subject}: {rule.title}",
        verdict,
        detail="\n".join(filter(None, lines)),
        rungs=finding.ladder,
        parties=sorted(parties_of(finding.ladder), key=lambda party: party != call.record.msc),
        id=rule.id,
        clause=rule.clause,
        whose=rule.whose,
    )


def _ms(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms"


def _story(call: Call, people: People) -> list[str]:
    who = people.name(call.caller.party) if call.caller else None
    if call.reference is None:
        answer = call.ending or call.up
        return [
            f"From {who}; it got {f'{answer.title} {answer.detail}' if answer else 'no answer'}."
        ]
    lines = [
        f"{'Called by ' + who if who else 'No caller is in sight'}; in {', '.join(call.bsss)}."
        + " A broadcast." * call.is_broadcast
        + " It had emergency mode." * call.emergency.was_set
        + " It is still open when the capture ends." * bool(call.lines)
    ]
    if call.up:
        seconds = call.up.time - call.first.time
        lines.append(f"Set-up time {_ms(seconds)}, from {call.first.title} to {call.up.title}.")
    lines += [_turn(talk, call, people) for talk in call.floor.talks]
    if more := call.floor.turns - len(call.floor.talks):
        lines.append(f"And {more} more talkers.")
    grants = call.grants
    if grants.count > 1:
        times = map(_ms, (grants.least, grants.total / grants.count, grants.most))
        lines.append("Grant times: least {}, mean {}, most {}.".format(*times))
    if grants.rejections:
        lines.append(f"Rejected requests: {grants.rejections}.")
    return lines


def _turn(talk: Talk, call: Call, people: People) -> str:
    where = " then ".join([str(talk.cell or "an unknown cell" * bool(talk.way)), *talk.way])
    priority = "emergency" if talk.is_lowered else talk.priority
    how = f"granted in {_ms(talk.start.time - talk.asked.time)}" if talk.asked else "not asked for"
    how = "the caller" if talk is call.caller else how
    bss = talk.start.source if talk is call.caller else talk.start.target
    length = (call.last.time if talk.end is None else talk.end) - talk.start.time
    return (
        f"Frame {talk.start.frame}: {people.name(talk.party)} in {bss}"
        f"{where and f' ({where})'}, {priority}, {how}, for {length:.1f} s."
    )
