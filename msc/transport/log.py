"""Events as structlog lines on standard error: readable on a terminal, JSON otherwise."""

import sys
from datetime import UTC, datetime
from enum import StrEnum

import structlog

from msc.events import DEBUG, ERROR, INFO, WARNING, Event, Events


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


def log_events(events: Events, level: LogLevel, style: LogFormat | None) -> None:
    is_terminal = sys.stderr.isatty()
    is_json = style is LogFormat.JSON if style else not is_terminal
    renderer = (
        structlog.processors.JSONRenderer()
        if is_json
        # Strings are quoted, so that a name with control characters stays text.
        else structlog.dev.ConsoleRenderer(20, is_terminal, repr_native_str=True, sort_keys=False)
    )
    log = structlog.wrap_logger(
        structlog.WriteLogger(sys.stderr), [structlog.processors.add_log_level, renderer]
    ).bind()

    def write(event: Event) -> None:
        fields = event.as_json()
        if is_json:
            fields["timestamp"] = datetime.fromtimestamp(event.time, UTC).isoformat()
        else:
            fields["timestamp"] = f"{datetime.fromtimestamp(fields.pop('time')):%H:%M:%S.%f}"[:-3]
            del fields["node"]
        try:
            log.log(event.kind.level, fields.pop("event"), **fields)
        except OSError:  # Whoever read the log has gone. The calls go on.
            events.unsubscribe(write)

    events.subscribe(write, level.number)
