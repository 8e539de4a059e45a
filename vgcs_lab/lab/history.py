"""Stores a lab's events by position, and drops old ones so that memory does not grow with a run.

An event keeps its position for the whole run. Of the dropped events, those that can still decide a
verdict are kept: crashes, discarded messages and lost BSSs.
"""

from collections import Counter
from collections.abc import Iterator
from math import inf

from msc.control.operation import Json
from msc.events import Kind

RECENT_EVENTS = 50_000
"""This many events are kept for the ladder, even if no expectation can look back to them."""
MAX_EVENTS = 1_000_000
MAX_DECISIVE = 1_000
"""This many dropped events are kept for each decisive kind and each node."""
_DECISIVE = Kind.ERROR, Kind.DISCARDED, Kind.PEER_DOWN


class History:
    def __init__(self) -> None:
        self.events: list[Json] = []
        """The events from position `first` on."""
        self.first = 0
        self.dropped_until = -inf
        """The time of the latest event that has been dropped."""
        self._met: set[int] = set()
        """The events that have met an expectation, by their `id`."""
        self._decisive: list[tuple[int, Json]] = []
        self._counts: Counter[tuple[str, str]] = Counter()

    @property
    def end(self) -> int:
        """The position that the next event will get."""
        return self.first + len(self.events)

    def __getitem__(self, position: int) -> Json:
        assert position >= self.first
        return self.events[position - self.first]

    def since(self, start: int) -> list[Json]:
        return self.events[max(0, start - self.first) :]

    def add(self, event: Json, needed_since: float) -> None:
        """Add an event. Events from the time `needed_since` on are dropped only at the limit."""
        self.events.append(event)
        step = RECENT_EVENTS // 10
        if self.end % step == 0:
            count = max(0, len(self.events) - MAX_EVENTS)
            while (
                count < len(self.events) - RECENT_EVENTS
                and self.events[count]["time"] < needed_since
            ):
                count += 1
            self._drop(count)

    def _drop(self, count: int) -> None:
        for position, event in enumerate(self.events[:count], self.first):
            self.dropped_until = max(self.dropped_until, event["time"])
            if event["event"] in _DECISIVE and not self.is_met(event):
                self._counts[key := (event["event"], event["node"])] += 1
                if self._counts[key] <= MAX_DECISIVE:
                    self._decisive.append((position, event))
            self._met.discard(id(event))
        del self.events[:count]
        self.first += count

    def drop_all(self) -> None:
        """Drop every event. Call this when all of them have been judged."""
        self.first, self.dropped_until = self.end, -inf
        for store in (self.events, self._met, self._decisive, self._counts):
            store.clear()

    def mark_met(self, event: Json) -> None:
        self._met.add(id(event))

    def is_met(self, event: Json) -> bool:
        return id(event) in self._met

    def unmet(self, kind: Kind, start: int = 0) -> Iterator[Json]:
        """Yield the events of a decisive kind that have met no expectation, dropped or not."""
        dropped = (event for position, event in self._decisive if position >= start)
        for event in (*dropped, *self.since(start)):
            if event["event"] == kind and not self.is_met(event):
                yield event
