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
_HISTORY_SIZE = 200
_BATCH_SIZE = 50
_KEEP_ALIVE_SECONDS = 15


class Reader:
    """The queue of one HTTP client. It drops its oldest events so that signalling never waits."""

    def __init__(self) -> None:
        self.backlog: deque[Event] = deque(maxlen=MAX_BACKLOG)
        self.lost = 0
        self.has_events = asyncio.Event()

    def __call__(self, event: Event) -> None:
        self.lost += len(self.backlog) == MAX_BACKLOG
        self.backlog.append(event)
        self.has_events.set()

    def take_batch(self) -> str:
        batch = [
            self.backlog.popleft().as_json() for _ in range(min(_BATCH_SIZE, len(self.backlog)))
        ]
        if self.lost:
            notice = {
                "event": "events.lost",
                "reason": "events were dropped because this client read them too slowly",
                "count": self.lost,
            }
            batch, self.lost = [notice, *batch], 0
        if not self.backlog:
            self.has_events.clear()
        return "".join(f"data: {json.dumps(event)}\n\n" for event in batch)


class Feed(Collector):
    """Passes a node's events to its HTTP clients, and counts them for Prometheus."""

    def __init__(self, events: Events, status: Callable[[], Json]) -> None:
        self.readers: set[Reader] = set()
        self._events = events
        self._status = status
        self._history: deque[Event] = deque(maxlen=_HISTORY_SIZE)
        self._counts: defaultdict[tuple[Kind, str | None], int] = defaultdict(int)
        self._is_open = True
        self._registry = CollectorRegistry()
        self._registry.register(self)
        events.subscribe(self._record, INFO)

    def _record(self, event: Event) -> None:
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
                    async with asyncio.timeout(_KEEP_ALIVE_SECONDS):
                        await reader.has_events.wait()
                except TimeoutError:
                    yield ": still here\n\n"
                yield reader.take_batch()
                await asyncio.sleep(0)  # Signalling gets a turn between batches.
        finally:
            self._events.unsubscribe(reader)
            self.readers.discard(reader)

    def close(self) -> None:
        self._is_open = False
        for reader in self.readers:
            reader.has_events.set()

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
