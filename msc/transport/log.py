"""Events as lines on standard error: readable on a terminal, JSON otherwise."""

import asyncio
import json
import logging
import os
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from enum import StrEnum
from functools import lru_cache, partial

from msc.events import DEBUG, ERROR, INFO, WARNING, Event, Events, Kind
from msc.transport.spool import Spool

_BATCH = 64
"""So many events are put into words at once."""
_DELAY = 0.02
"""Waking the writing thread costs as much as a dozen lines, so it is done this seldom."""


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"

    @property
    def number(self) -> int:
        return {"debug": DEBUG, "info": INFO, "warning": WARNING, "error": ERROR}[self]


class LogFormat(StrEnum):
    CONSOLE = "console"
    JSON = "json"


_LEVEL_NAMES = {level.number: level.value for level in LogLevel}
_encode = json.JSONEncoder(check_circular=False).encode


@lru_cache(2)
def _second(second: int) -> str:
    return f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%S}"


def _json_lines(events: list[Event]) -> str:
    rows = []
    for event in events:
        second, micro = divmod(round(event.time * 1e6), 10**6)
        rows.append(row := event.as_json())
        row["timestamp"] = f"{_second(second)}.{micro:06}+00:00"
        row["level"] = _LEVEL_NAMES[event.kind.level]
    # One run of the encoder takes half the time of many. No string holds a bare quote.
    return _encode(rows)[1:-1].replace('}, {"event": ', '}\n{"event": ')


def _console_lines(has_colours: bool) -> Callable[[list[Event]], str]:
    from structlog.dev import ConsoleRenderer  # Slow to load, and a lab's nodes write JSON.

    # Strings are quoted, so that a name with control characters stays text.
    render = ConsoleRenderer(20, has_colours, repr_native_str=True, sort_keys=False)

    def line(event: Event) -> str:
        fields = event.as_json()
        fields["timestamp"] = f"{datetime.fromtimestamp(fields.pop('time')):%H:%M:%S.%f}"[:-3]
        fields["level"] = _LEVEL_NAMES[event.kind.level]
        del fields["node"]
        return render(None, "", fields)

    return lambda events: "\n".join(map(line, events))


class Log:
    """An event is only kept at first, so that no answer to a peer waits for its line."""

    def __init__(self, events: Events, level: LogLevel, style: LogFormat | None) -> None:
        is_terminal = sys.stderr.isatty()
        is_console = style is LogFormat.CONSOLE or (is_terminal and not style)
        self._lines = _console_lines(is_terminal) if is_console else _json_lines
        self._events = events
        self._loop = asyncio.get_running_loop()
        self._batch: list[Event] = []
        self._worded: list[str] = []
        self._unsent = 0
        # A lab reads the debug log for its verdicts, and must not be kept waiting.
        self._delay = 0 if level is LogLevel.DEBUG else _DELAY
        self._spool = Spool(partial(os.dup, sys.stderr.fileno()), self._mark_gap, self._give_up)
        events.subscribe(self._keep, level.number)
        logging.basicConfig(stream=self, format="%(message)s")
        logging.captureWarnings(True)

    def _keep(self, event: Event) -> None:
        if not self._unsent:
            self._loop.call_later(self._delay, self._send)
        self._unsent += 1
        self._batch.append(event)
        if len(self._batch) >= _BATCH:
            self._word()

    def _word(self) -> None:
        batch, self._batch = self._batch, []
        if batch:
            self._worded.append(self._lines(batch) + "\n")

    def _send(self) -> None:
        lines, self._unsent = self._unsent, 0
        self._word()
        worded, self._worded = self._worded, []
        if worded:
            self._put("".join(worded), lines)

    def _put(self, text: str, lines: int) -> None:
        if not self._spool.put(text.encode(sys.stderr.encoding, "backslashreplace"), lines):
            self._events.lost["log"] += lines

    def write(self, text: str) -> None:
        """What a library has to say, from any thread, must not block either."""
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._put, text, 1)

    def _mark_gap(self, lines: int) -> None:
        self._word()
        later, self._worded = self._worded, []
        reason = f"the log has lost {lines} lines here, because its reader was too slow"
        self._events.emit(Kind.ERROR, reason, output="log", count=lines)
        self._word()
        self._worded += later
        self._send()

    def _give_up(self, error: OSError) -> None:
        """Whoever read the log has gone. The calls go on."""
        self._events.emit(Kind.NOTICE, f"the log ends here: {error.strerror}")

    async def close(self) -> bool:
        """Return False if its reader has not taken the last lines."""
        self._send()
        return not await self._spool.close()
