"""A ladder as Mermaid text or as an SVG picture."""

import re
from xml.sax.saxutils import escape

from msc.codec.words import printable
from vgcs_lab.ladder.rung import Rung

_ROW, _LEFT, _TOP, _GAP = 36, 150, 56, 420


def mermaid(rungs: list[Rung], parties: list[str]) -> str:
    def safe(text: str) -> str:
        return re.sub(r"[^\w .,=/|()-]", lambda match: f"#{ord(match[0])};", text.strip())

    ids = {party: f"p{number}" for number, party in enumerate(parties)}
    out = ["sequenceDiagram", *(f"  participant {ids[p]} as {safe(p)}" for p in parties)]
    for rung in rungs:
        if rung.source and rung.target:
            words = safe(f"{rung.title} {rung.detail}")
            out.append(f"  {ids[rung.source]}->>{ids[rung.target]}: {words}")
    return "\n".join(out)


def svg(rungs: list[Rung], parties: list[str]) -> str:
    def text(x: float, y: float, style: str, words: str) -> str:
        return f'<text x="{x:g}" y="{y:g}" class="{style}">{escape(printable(words))}</text>'

    arrows = [(rung, rung.source, rung.target) for rung in rungs if rung.source and rung.target]
    xs = {party: _LEFT + number * _GAP for number, party in enumerate(parties)}
    width, height = 2 * _LEFT + _GAP * max(len(parties) - 1, 0), _TOP + _ROW * (len(arrows) + 1)
    out = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}">',
        "<style>text{font:11px sans-serif;text-anchor:middle;fill:#555}line{stroke:#bbb}"
        ".party{font-size:14px}.party,.name{font-weight:bold;fill:#111}"
        ".arrow{stroke:#135;marker-end:url(#tip)}</style>",
        '<marker id="tip" markerWidth="9" markerHeight="8" refX="9" refY="4" orient="auto">'
        '<path d="M0 0L9 4L0 8z" fill="#135"/></marker>',
        '<rect width="100%" height="100%" fill="white"/>',
    ]
    for party, x in xs.items():
        out += [text(x, 24, "party", party), f'<line x1="{x}" y1="32" x2="{x}" y2="{height}"/>']
    for number, (rung, source, target) in enumerate(arrows):
        y, middle = _TOP + number * _ROW, (xs[source] + xs[target]) / 2
        out += [
            text(40, y + 4, "time", f"{rung.time - rungs[0].time:.3f}"),
            f'<line class="arrow" x1="{xs[source]}" y1="{y}" x2="{xs[target]}" y2="{y}"/>',
            text(middle, y - 4, "name", rung.title),
            text(middle, y + 13, "detail", rung.detail),
        ]
    return "\n".join([*out, "</svg>"])
