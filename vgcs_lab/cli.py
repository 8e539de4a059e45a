"""The vgcs-lab command."""

import asyncio
import io
import sys
import tempfile
from collections import Counter
from collections.abc import Coroutine
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from rich.console import Console
from rich.text import Text

from msc.codec.words import printable
from msc.config import ConfigError, load
from msc.config.loader import read_text, suggest
from msc.control import commands
from msc.events import Kind
from msc.node import on_signals
from msc.transport.log import LogLevel
from msc.transport.sockets import StartError
from vgcs_lab import junit as junit_xml
from vgcs_lab import plan
from vgcs_lab import scenario as scenarios
from vgcs_lab.bench import report as benchmark
from vgcs_lab.lab import Lab
from vgcs_lab.ladder import capture, export, text
from vgcs_lab.ladder.rung import parties_of
from vgcs_lab.ladder.trace import Trace
from vgcs_lab.radio.node import RadioNode
from vgcs_lab.runner import Result, Verdict, play

app = commands.new_app("Scenarios, ladders and benchmarks for the group call lab.")
console = Console(soft_wrap=True, highlight=False, markup=False, emoji=False)
Outcome = TypeVar("Outcome")
_OtherConfig = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="The lab's TOML file.")
]
_COLOURS = {Verdict.PASSED: "bold green", Verdict.FAILED: "bold red"}


class Drawing(StrEnum):
    TEXT = "text"
    MERMAID = "mermaid"
    SVG = "svg"


def _until_signal(work: Coroutine[Any, Any, Outcome]) -> Outcome:
    """A signal cancels the work, so that it stops the processes that it has started."""

    async def guarded() -> Outcome:
        task = asyncio.ensure_future(work)
        on_signals(lambda: task.cancelling() or task.cancel())
        return await task

    try:
        return asyncio.run(guarded())
    except asyncio.CancelledError:
        print("Interrupted.", file=sys.stderr)
        raise typer.Exit(130) from None


def _show(result: Result, with_ladder: bool) -> None:
    if with_ladder or result.verdict is Verdict.FAILED:
        console.print(Text("\n").join(text.lines(result.rungs, result.parties)), end="\n\n")
    verdict = (f"{result.verdict:<11} ", _COLOURS.get(result.verdict, "bold yellow"))
    console.print(Text.assemble(verdict, printable(f"{result.scenario}: {result.case}")))
    for line in result.detail.split("\n") if result.detail else ():
        console.print(f"{'':12}{printable(line)}")


async def _play_all(
    loaded: list[scenarios.Scenario],
    results: list[Result],
    pcap: Path | None,
    with_ladder: bool,
    **how: Any,
) -> None:
    notices = set()
    with tempfile.TemporaryDirectory() as folder:
        parts = [Path(folder, f"{number}.pcap") for number in range(len(loaded))]
        try:
            for scenario, part in zip(loaded, parts, strict=True):
                lab = Lab(
                    scenario.config, scenario.settings, processes=True, pcap=pcap and part, **how
                )
                if real := [bss.name for bss in lab.config.bss if bss.external]:
                    console.print(printable(f"Waiting for {', '.join(real)} to attach."))
                elif any(case.is_optional for case in scenario.cases):
                    notice = (
                        "Notice: no BSS is external, so these are the features of our own stub."
                    )
                    console.print(notice, style="yellow")
                async with lab:
                    for event in lab.journal.events:
                        if event["event"] == Kind.NOTICE and event["reason"] not in notices:
                            notices.add(event["reason"])
                            console.print(f"Notice: {event['reason']}.", style="yellow")
                    async for result in play(lab, scenario):
                        results.append(result)
                        _show(result, with_ladder)
        finally:
            if pcap:
                capture.merge([(part, set()) for part in parts], pcap)


def _write(path: Path | None, content: bytes) -> None:
    try:
        if path:
            path.write_bytes(content)
    except OSError as error:
        raise ConfigError(path, f"cannot write it: {error.strerror}") from None


@app.command()
def run(
    names: Annotated[
        list[str], typer.Argument(metavar="SCENARIO...", help="Files, or shipped names.")
    ],
    pcap: commands.Pcap = None,
    junit: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write JUnit XML here.")
    ] = None,
    config: _OtherConfig = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting.")
    ] = None,
    ladder: Annotated[bool, typer.Option(help="Draw the ladder of a passing case too.")] = False,
    attach_timeout: Annotated[float, typer.Option(min=0, help="Seconds for BSSs to attach.")] = 60,
) -> None:
    """Play scenarios. Exit 0 if no case fails, 1 if one does, 2 if a file is at fault."""
    overrides = {
        k: v for s in settings or () for k, v in scenarios.read_setting(s, "--set").items()
    }
    loaded = [scenarios.load(name, config, overrides) for name in names]
    results: list[Result] = []
    commands.check_outputs([pcap, junit], [path for s in loaded for path in (s.path, s.config)])
    _write(pcap, b"")
    _write(junit, b"")
    try:
        _until_signal(_play_all(loaded, results, pcap, ladder, attach_timeout=attach_timeout))
    except (StartError, typer.Exit) as error:
        why = str(error) if isinstance(error, StartError) else "the run was interrupted"
        unplayed = [(scenario, case) for scenario in loaded for case in scenario.cases][
            len(results) :
        ]
        results += [Result(s.name, c.title, Verdict.FAILED, 0, why, [], []) for s, c in unplayed]
        raise
    finally:
        _write(junit, junit_xml.report(results))
    counts = Counter(result.verdict for result in results)
    shown = (v for v in Verdict if counts[v] or v in _COLOURS)
    console.print(", ".join(f"{counts[v]} {v.name.lower()}" for v in shown))
    raise typer.Exit(1 if counts[Verdict.FAILED] else 0)


@app.command()
def demo(pcap: commands.Pcap = None) -> None:
    """Play a railway story with an MSC and three stub BSSs, and draw what crossed the wire."""
    run([str(scenarios.shipped()["demo"])], pcap, ladder=True)


@app.command("list")
def list_scenarios() -> None:
    """List the shipped scenarios."""
    for name, path in scenarios.shipped().items():
        console.print(f"{name:<28}{scenarios.title_of(read_text(path))}")
    console.print(f"\nThey and their configurations are in {path.parent}")


@app.command()
def up(config: _OtherConfig = None) -> None:
    """Run a lab with its console, until Ctrl-C."""

    async def serve() -> None:
        async with Lab(config, processes=True) as lab:
            lab.journal.is_keeping = False
            console.print(f"The console is at {lab.url}/ and Ctrl-C stops the lab.")
            await asyncio.Event().wait()

    _until_signal(serve())


@app.command()
def radio(
    config: commands.ConfigFile,
    name: Annotated[str, typer.Option(help="The real BSC of the configuration.")],
    log_level: commands.Level = LogLevel.INFO,
    log_format: commands.Format = None,
) -> None:
    """Play the cells and mobiles of a real BSC, on its RSL port."""
    lab = load(config)
    if name not in (names := [bss.name for bss in lab.bss if bss.rsl]):
        raise ConfigError(config, f"no [[bss]] with rsl is named {name!r}; {suggest(name, names)}")
    RadioNode(lab, name).run(log_level, log_format)


@app.command()
def ladder(
    pcap: Annotated[Path, typer.Argument(metavar="PCAP", help="A pcap or pcapng file.")],
    drawing: Annotated[Drawing, typer.Option("--format", case_sensitive=False)] = Drawing.TEXT,
    config: _OtherConfig = None,
) -> None:
    """Draw a capture's BSSAP and MAP messages. A configuration adds names and draft codings."""
    trace = Trace(load(plan.locate(config)) if config else None)
    trace.read(pcap)
    parties = parties_of(trace.rungs)
    if drawing is Drawing.TEXT:
        console.print(Text("\n").join(text.lines(trace.rungs, parties)))
    else:
        print((export.svg if drawing is Drawing.SVG else export.mermaid)(trace.rungs, parties))
    for warning in trace.warnings:
        print(f"{pcap}: {warning}", file=sys.stderr)


@app.command()
def bench(
    parts: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PART]...", help="cycles, wide, load, soak. Default: all."),
    ] = None,
    osmo_msc: Annotated[bool, typer.Option(help="Put the cycles on osmo-msc too.")] = False,
    scale: Annotated[float, typer.Option(min=0.001, max=10, help="Multiplies every count.")] = 1,
) -> None:
    """Load an MSC from another process, and report latency, rate, CPU and memory. Linux only."""
    for part in parts or ():
        if part not in benchmark.PARTS:
            raise ConfigError(part, f"no such part; {suggest(part, benchmark.PARTS)}")
    benchmark.run(parts or list(benchmark.PARTS), osmo_msc, scale, console)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A ladder's lines, on an ASCII terminal.
    commands.run_app(app)
