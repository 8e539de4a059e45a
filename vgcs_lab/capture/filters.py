"""Chooses a capture's messages by call, BSS, subscriber and time."""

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
from vgcs_lab.capture.rung import Rung
from vgcs_lab.capture.stats import Recent
from vgcs_lab.capture.subjects import Seen, Subjects

_WAIT, _MAX_WAITING = 15, 20_000
"""A connection's call and subscriber show some messages after its start, so rungs wait a while."""


def moment(text: str | None, flag: str) -> float | datetime | None:
    try:
        if text is None:
            return None
        if re.fullmatch(r"\d*\.?\d+", text):
            return float(text)
        return datetime.fromisoformat(text).astimezone()
    except (ValueError, OverflowError):
        example = "seconds as in the ladder, or a time such as 2025-03-01T14:30:00"
        raise ConfigError(flag, f"{text!r} is no time; give {example}") from None


def identity(text: str, config: Config | None) -> Identity:
    imsis = config.imsis if config else {}
    if text in imsis:
        return imsis[text]
    if found := re.fullmatch(r"(?:0x|TMSI ?)?([0-9a-f]{8})", text, re.I):
        return Tmsi(found[1], 16)
    if re.fullmatch(r"[0-9]{6,15}", text):
        return text
    hint = suggest(text, list(imsis)) if imsis else "a name needs --config"
    raise ConfigError("--subscriber", f"{text!r} is no IMSI, TMSI or known name; {hint}")


def lane(text: str, config: Config | None) -> str:
    """A point code stands for its name, if it has one."""
    names = config.names.items() if config else ()
    return next((name for code, name in names if text == format_point_code(code)), text)


@dataclass
class Choice:
    """A message must fit one value of each kind that is given."""

    calls: set[int] = field(default_factory=set)
    bsss: set[str] = field(default_factory=set)
    subscribers: set[Identity] = field(default_factory=set)
    since: float | datetime | None = None
    until: float | datetime | None = None
    start: float | None = None
    """The time of the capture's first message."""
    left_out: int = 0
    _present: Recent[object, None] = field(default_factory=lambda: Recent(24))

    def of(self, messages: Iterable[Seen], subjects: Subjects) -> Iterator[Rung]:
        waiting: deque[Seen] = deque()
        room = _MAX_WAITING if self.calls or self.subscribers else 0
        for seen in messages:
            if not seen.rung.title:
                continue
            if self.start is None:
                self.start = seen.rung.time
            if (line := seen.connection) and line.group in self.calls and line.call:
                self.calls.add(line.call)
            waiting.append(seen)
            while waiting and (
                len(waiting) > room or seen.rung.time - waiting[0].rung.time > _WAIT
            ):
                yield from self._pass(waiting.popleft(), subjects)
        for seen in waiting:
            yield from self._pass(seen, subjects)

    @property
    def hint(self) -> str:
        """For when nothing fits."""
        calls = sorted(str(item) for item in self._present if isinstance(item, int))
        nodes = sorted(item for item in self._present if isinstance(item, str))
        return f"among its nodes are {', '.join(nodes)}; its calls: {', '.join(calls) or 'none'}"

    def _pass(self, seen: Seen, subjects: Subjects) -> Iterator[Rung]:
        if self._fits(seen, subjects):
            yield seen.rung
        else:
            self.left_out += 1
            for item in (seen.rung.source, seen.connection and seen.connection.call):
                self._present.put(item, None)

    def _time(self, limit: float | datetime) -> float:
        return limit.timestamp() - (self.start or 0) if isinstance(limit, datetime) else limit

    def _fits(self, seen: Seen, subjects: Subjects) -> bool:
        rung, line = seen.rung, seen.connection
        if self.since is not None or self.until is not None:
            since = -math.inf if self.since is None else self._time(self.since)
            until = math.inf if self.until is None else self._time(self.until)
            if not since <= round(rung.time - (self.start or 0), 3) <= until:
                return False
        if self.bsss and not self.bsss & {rung.source, rung.target}:
            return False
        if self.subscribers:
            who = subjects.imsi(seen.party.identity) if seen.party else None
            if who not in map(subjects.imsi, self.subscribers):
                return False
        if self.calls and line and line.call is None and line.group is not None:
            return any(str(call).endswith(str(line.group)) for call in self.calls)  # Refused.
        return not self.calls or bool(line and line.call in self.calls)
