"""One `vgcs-lab ladder`: draws a capture while it is read, and accounts for the rest."""

import sys
from enum import StrEnum
from itertools import chain, islice
from pathlib import Path

from rich.console import Console

from msc.codec.words import printable
from msc.config import Config
from vgcs_lab.capture.filters import Choice
from vgcs_lab.capture.rung import parties_of
from vgcs_lab.capture.trace import Trace
from vgcs_lab.ladder import export, text

_LOOK_AHEAD = 2000
"""The lanes are those of so many first messages. A later party gets its lane when it appears."""


class Drawing(StrEnum):
    TEXT = "text"
    MERMAID = "mermaid"
    SVG = "svg"


def draw(
    path: Path,
    config: Config | None,
    choice: Choice,
    drawing: Drawing,
    lanes: list[str],
    with_frames: bool,
    console: Console,
) -> None:
    trace = Trace(config)
    rest = choice.of(trace.follow(path), trace.subjects)
    first = list(islice(rest, _LOOK_AHEAD))
    order = [*lanes, *(config.mscs if config else ())]
    present = parties_of(first)
    parties = sorted(present, key=lambda party: (*order, party).index(party))
    notes = [f"--lane {name}: no such node is drawn" for name in lanes if name not in present]
    rungs, start = chain(first, rest), choice.start or 0
    if drawing is Drawing.TEXT:
        is_coloured = console.is_terminal
        for row in text.rows(rungs, parties, start, with_frames):
            console.print(row.styled()) if is_coloured else print(row)
    elif drawing is Drawing.SVG:
        sys.stdout.writelines(f"{s}\n" for s in export.svg(rungs, parties, start, with_frames))
    else:
        size = sum(sys.stdout.write(f"{s}\n") for s in export.mermaid(rungs, parties, with_frames))
        if size > export.MERMAID_LIMIT:
            notes.append(
                f"Mermaid renders {export.MERMAID_LIMIT} characters, and these are {size};"
                " choose less with --call, --bss, --subscriber, --from or --to"
            )
    if choice.left_out:
        notes += [] if first else [f"no message fits the filters; {choice.hint}"]
    left_out = f"; the filters left out {choice.left_out} messages" if choice.left_out else ""
    sys.stdout.flush()
    for note in (*trace.warnings, *notes, trace.account + left_out):
        print(printable(f"{path}: {note}"), file=sys.stderr)
