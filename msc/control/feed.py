"""The event stream for HTTP readers, and the metrics made from it."""

import asyncio
import json
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable, Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from msc.control.operation import Json
from msc.events import INFO, Event, Events, Kind

MAX_BACKLOG = 10_000
MAX_READERS = 32
_HISTORY = 200
_BATCH = 50
_KEEP_ALIVE = 15


class Reader:
    """A reader that falls behind loses events and is told how many. Signalling never waits."""

    def __init__(self) -> None:
        self.backlog: deque[Event] = deque(maxlen=MAX_BACKLOG)
        self.lost = 0
        self.has_news = asyncio.Event()

    def __call__(self, event: Event) -> None:
        self.lost += len(self.backlog) == MAX_BACKLOG
        self.backlog.append(event)
        self.has_news.set()

    def take(self) -> str:
        batch = [self.backlog.popleft().as_json() for _ in range(min(_BATCH, len(self.backlog)))]
        if self.lost:
            notice = {
                "event": "events.lost",
                "reason": "this reader is too slow",
                "count": self.lost,
            }
            batch, self.lost = [notice, *batch], 0
        if not self.backlog:
            self.has_news.clear()
        return "".join(f"data: {json.dumps(event)}\n\n" for event in batch)


class Feed(Collector):
    def __init__(self, events: Events, status: Callable[[], Json]) -> None:
        self.readers: set[Reader] = set()
        self._events = events
        self._status = status
        self._history: deque[Event] = deque(maxlen=_HISTORY)
        self._counts: defaultdict[tuple[Kind, str | None], int] = defaultdict(int)
        self._is_open = True
        self._registry = CollectorRegistry()
        self._registry.register(self)
        events.subscribe(self._note, INFO)

    def _note(self, event: Event) -> None:
        self._history.append(event)
        self._counts[event.kind, event.fields.get("rule")] += 1

    async def stream(self, level: int, history: bool) -> AsyncIterator[str]:
        reader = Reader()
        for event in self._history if history else ():
            if event.kind.level >= level:
                reader(event)
        self.readers.add(reader)
        self._events.subscribe(reader, level)
        try:
            yield ": connected\n\n"
            while self._is_open:
                try:
                    async with asyncio.timeout(_KEEP_ALIVE):
                        await reader.has_news.wait()
                except TimeoutError:
                    yield ": still here\n\n"
                yield reader.take()
                await asyncio.sleep(0)  # Signalling gets a turn between batches.
        finally:
            self._events.unsubscribe(reader)
            self.readers.discard(reader)

    def close(self) -> None:
        self._is_open = False
        for reader in self.readers:
            reader.has_news.set()

    def collect(self) -> Iterator[Metric]:
        events = CounterMetricFamily("vgcs_events", "Events", labels=["event", "rule"])
        for (kind, rule), count in self._counts.items():
            events.add_metric([kind.value, rule or ""], count)
        yield events
        lost = CounterMetricFamily("vgcs_lost", "Lines and frames not written", labels=["output"])
        for output in ("log", "capture"):
            lost.add_metric([output], self._events.lost[output])
        yield lost
        for name, value in self._status().items():
            words = name.replace("_", " ")
            if isinstance(value, int):
                yield GaugeMetricFamily(f"vgcs_{name}", f"Number of {words}", value)
            elif isinstance(value, dict):
                family = CounterMetricFamily(
                    f"vgcs_{name}", f"Number of {words}", labels=["outcome"]
                )
                for outcome, count in value.items():
                    family.add_metric([outcome], count)
                yield family

    def metrics(self) -> bytes:
        return generate_latest(self._registry)
