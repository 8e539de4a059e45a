"""Filters the messages of a capture by call, BSS, subscriber and time."""

import math
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime

from msc.codec.identity import Identity, Tmsi
from msc.codec.sccp import format_point_code
from msc.config import Config, ConfigError
from msc.config.loader import suggest
from vgcs_lab.capture.correlation import Correlator, DecodedMessage
from vgcs_lab.capture.entry import Entry
from vgcs_lab.capture.stats import BoundedDict

_WAIT, _MAX_WAITING = 15, 20_000
"""Messages are held back, because only later ones show a connection's call and subscriber."""


def parse_time(text: str | None, flag: str) -> float | datetime | None:
    try:
        if text is None:
            return None
        if re.fullmatch(r"\d*\.?\d+", text):
            return float(text)
        return datetime.fromisoformat(text).astimezone()
    except (ValueError, OverflowError):
        example = "seconds as in the ladder, or a time such as 2025-03-01T14:30:00"
        raise ConfigError(flag, f"{text!r} is not a time; give {example}") from None


def parse_subscriber(text: str, config: Config | None) -> Identity:
    imsis = config.imsis if config else {}
    if text in imsis:
        return imsis[text]
    if found := re.fullmatch(r"(?:0x|TMSI ?)?([0-9a-f]{8})", text, re.I):
        return Tmsi(found[1], 16)
    if re.fullmatch(r"[0-9]{6,15}", text):
        return text
    hint = suggest(text, list(imsis)) if imsis else "a name needs --config"
    raise ConfigError("--subscriber", f"{text!r} is not an IMSI, TMSI or known name; {hint}")


def parse_node(text: str, config: Config | None) -> str:
    """Return the configured name of a point code, or else the text unchanged."""
    names = config.names.items() if config else ()
    return next((name for code, name in names if text == format_point_code(code)), text)


@dataclass
class MessageFilter:
    """A message passes if it matches every filter that is given, by any one of its values."""

    calls: set[int] = field(default_factory=set)
    bsss: set[str] = field(default_factory=set)
    subscribers: set[Identity] = field(default_factory=set)
    since: float | datetime | None = None
    until: float | datetime | None = None
    start: float | None = None
    """The time of the capture's first message."""
    left_out: int = 0
    _present: BoundedDict[object, None] = field(default_factory=lambda: BoundedDict(24))

    def select(self, messages: Iterable[DecodedMessage], correlator: Correlator) -> Iterator[Entry]:
        waiting: deque[DecodedMessage] = deque()
        capacity = _MAX_WAITING if self.calls or self.subscribers else 0
        for decoded in messages:
            if not decoded.entry.title:
                continue
            if self.start is None:
                self.start = decoded.entry.time
            if (
                (connection := decoded.connection)
                and connection.group in self.calls
                and connection.call
            ):
                self.calls.add(connection.call)
            waiting.append(decoded)
            while waiting and (
                len(waiting) > capacity or decoded.entry.time - waiting[0].entry.time > _WAIT
            ):
                yield from self._pass(waiting.popleft(), correlator)
        for decoded in waiting:
            yield from self._pass(decoded, correlator)

    @property
    def hint(self) -> str:
        """A list of what the capture contains, to show when no message matches."""
        calls = sorted(str(item) for item in self._present if isinstance(item, int))
        nodes = sorted(item for item in self._present if isinstance(item, str))
        return (
            f"its nodes include {', '.join(nodes)}, and its calls are: {', '.join(calls) or 'none'}"
        )

    def _pass(self, decoded: DecodedMessage, correlator: Correlator) -> Iterator[Entry]:
        if self._matches(decoded, correlator):
            yield decoded.entry
        else:
            self.left_out += 1
            for item in (decoded.entry.source, decoded.connection and decoded.connection.call):
                self._present.put(item, None)

    def _time(self, limit: float | datetime) -> float:
        return limit.timestamp() - (self.start or 0) if isinstance(limit, datetime) else limit

    def _matches(self, decoded: DecodedMessage, correlator: Correlator) -> bool:
        entry, connection = decoded.entry, decoded.connection
        if self.since is not None or self.until is not None:
            since = -math.inf if self.since is None else self._time(self.since)
            until = math.inf if self.until is None else self._time(self.until)
            if not since <= round(entry.time - (self.start or 0), 3) <= until:
                return False
        if self.bsss and not self.bsss & {entry.source, entry.target}:
            return False
        if self.subscribers:
            who = correlator.imsi(decoded.mobile.identity) if decoded.mobile else None
            if who not in map(correlator.imsi, self.subscribers):
                return False
        if self.calls and connection and connection.call is None and connection.group is not None:
            # A refused set-up has a group ID, but never gets a group call reference.
            return any(str(call).endswith(str(connection.group)) for call in self.calls)
        return not self.calls or bool(connection and connection.call in self.calls)
