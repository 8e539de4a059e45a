"""A ladder for the terminal: lifelines on the left, and the words beside them."""

from rich.text import Text

from msc.codec.words import printable
from vgcs_lab.ladder.rung import Rung

_DECISIONS = {"rejected": "red", "discarded": "red", "refused": "red", "down": "red"}
_DECISIONS |= {"emergency": "bold red", "fault": "magenta"}


def lines(rungs: list[Rung], parties: list[str]) -> list[Text]:
    if not rungs:
        return [Text("(no messages)")]
    names = [printable(party) for party in parties]
    step = min(max(map(len, names)) + 2, 14)
    columns = {party: index * step for index, party in enumerate(parties)}
    header = " " * 9 + "".join(name[: step - 1].ljust(step) for name in names)
    out = [Text(header.rstrip(), "bold")]
    for rung in rungs:
        title, detail = printable(rung.title), printable(rung.detail)
        if rung.source is None:
            out += [Text(), Text(f"== {title}", "bold cyan")]
            continue
        row, start, style = (
            list(("│".ljust(step) * len(parties)).rstrip()),
            columns[rung.source],
            "bold",
        )
        if rung.target is None:
            row[start] = "●"
            style = next((s for word, s in _DECISIONS.items() if word in title), "green")
        elif (end := columns[rung.target]) > start:
            row[start:end] = "├" + "─" * (end - start - 2) + ">"
        elif end < start:
            row[end + 1 : start + 1] = "<" + "─" * (start - end - 2) + "┤"
        line = Text.assemble((f"{rung.time - rungs[0].time:8.3f} ", "dim"), "".join(row), "  ")
        line.append(title, style).append(detail and f"  {detail}")
        line.highlight_regex(r"\S*emergency\S*", "red")
        out.append(line)
    return out


def draw(rungs: list[Rung], parties: list[str]) -> str:
    return "\n".join(line.plain for line in lines(rungs, parties))
