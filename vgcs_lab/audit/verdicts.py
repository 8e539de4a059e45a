"""Turns an audited call into results: one for each finding, and one for the whole call."""

from vgcs_lab.audit.call import Call
from vgcs_lab.audit.findings import Finding, frame
from vgcs_lab.audit.model import Subscribers, Talker
from vgcs_lab.capture.stats import CaptureStats
from vgcs_lab.ladder.lanes import parties_of
from vgcs_lab.report.results import RULE_ORIGINS, Result, Verdict

_GAP = "The capture lacks packets around here, so the fault may be the capture's."


def results_of(
    call: Call, name: str, subscribers: Subscribers, stats: CaptureStats
) -> list[Result]:
    subject = f"call {call.reference}" if call.reference else f"set-up of group {call.group}"
    results = [_result(f, call, name, subject, stats) for f in call.record.findings]
    verdicts = {result.verdict for result in results}
    worst = next((verdict for verdict in Verdict if verdict in verdicts), Verdict.PASSED)
    title = f"{subject} at {call.record.msc}, frames {call.first.frame} to {call.last.frame}"
    lines = _describe_call(call, subscribers)
    if call.is_one_sided:
        worst = Verdict.SKIPPED if worst is Verdict.PASSED else worst
        lines.append("The uplink was not judged: the capture lacks SCCP's Connection Confirm.")
    elif stats.has_gap(frame(call.first), frame(call.last)):
        lines.append("The capture lacks packets during this call.")
    shown = [finding.rule for finding in call.record.findings]
    for rule, count in call.record.counts.items():
        if more := count - shown.count(rule):
            lines.append(f"This was found {more} more times: {rule.title}.")
    whole = Result(name, title, worst, call.last.time - call.first.time, "\n".join(lines))
    return [*results, whole]


def _result(finding: Finding, call: Call, name: str, subject: str, stats: CaptureStats) -> Result:
    rule, side = finding.rule, "MSC" if finding.side == call.record.msc else "BSS"
    verdict, doubt = Verdict.FAILED, finding.doubt
    if doubt or rule.whose == "ours":
        verdict = Verdict.REMARK
    elif stats.has_gap(*finding.frames):
        verdict, doubt = Verdict.INCONCLUSIVE, _GAP
    frames = ", ".join(map(str, sorted(set(map(frame, finding.evidence)))))
    culprit = f"This finding is against the {side} {finding.side}. See frames {frames}."
    clause = finding.draft_clause or rule.clause
    whose = "draft" if finding.draft_clause else rule.whose
    origin = RULE_ORIGINS[whose] + (f" See {clause}." if clause else "")
    lines = finding.text, doubt, culprit, origin
    return Result(
        name,
        f"{subject}: {rule.title}",
        verdict,
        detail="\n".join(filter(None, lines)),
        entries=finding.ladder,
        parties=sorted(parties_of(finding.ladder), key=lambda node: node != call.record.msc),
        id=rule.id,
        clause=clause,
        whose=whose,
    )


def _ms(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms"


def _describe_call(call: Call, subscribers: Subscribers) -> list[str]:
    who = subscribers.name(call.caller.mobile) if call.caller else None
    if call.reference is None:
        answer = call.ending or call.up
        received = f"{answer.title} {answer.detail}" if answer else "no answer"
        return [f"The set-up came from {who}, who received {received}."]
    lines = [
        (f"The caller was {who}." if who else "The capture shows no caller.")
        + f" The call was set up in {', '.join(call.bsss)}."
        + " It was a broadcast." * call.is_broadcast
        + " Emergency mode was set." * call.emergency.was_set
        + " The call was still open when the capture ended." * bool(call.connections)
    ]
    if call.up:
        seconds = call.up.time - call.first.time
        lines.append(f"Set-up took {_ms(seconds)}, from {call.first.title} to {call.up.title}.")
    lines += [_describe_talker(talker, call, subscribers) for talker in call.uplink.talkers]
    if more := call.uplink.talker_count - len(call.uplink.talkers):
        lines.append(f"There were {more} more talkers.")
    grants = call.grants
    if grants.count > 1:
        times = map(_ms, (grants.least, grants.total / grants.count, grants.most))
        lines.append("The fastest grant took {}, the mean {}, and the slowest {}.".format(*times))
    if grants.rejections:
        lines.append(f"The MSC rejected {grants.rejections} of the uplink requests.")
    return lines


def _describe_talker(talker: Talker, call: Call, subscribers: Subscribers) -> str:
    where = " then ".join(
        [str(talker.cell or "an unknown cell" * bool(talker.handovers)), *talker.handovers]
    )
    priority = "emergency" if talker.is_lowered else talker.priority
    if talker is call.caller:
        how = "This was the caller."
    elif talker.asked:
        how = f"The uplink was granted in {_ms(talker.start.time - talker.asked.time)}."
    else:
        how = "The uplink was granted without a request."
    bss = talker.start.source if talker is call.caller else talker.start.target
    length = (call.last.time if talker.end is None else talker.end) - talker.start.time
    return (
        f"Frame {talker.start.frame}: {subscribers.name(talker.mobile)} talked in {bss}"
        f"{where and f' ({where})'} for {length:.1f} s at {priority} priority. {how}"
    )
