"""Timers for code that has no clock. The event loop or a simulation supplies the time."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from math import inf
from typing import TypeVar

Callback = Callable[[], object]
Item = TypeVar("Item")
BATCH_SIZE = 32
"""At most this many timers, connections or calls are handled before the links are read again."""


class Timers:
    """All running timers of a process, or of a simulation.

    Timers of one duration expire in the order in which they started. So there is a queue per
    duration: start and stop cost the same at any load, and a stopped timer leaves nothing behind.
    """

    def __init__(self, now: Callable[[], float], wake: Callable[[float], None] | None = None):
        self.now = now
        self._wake = wake
        self._wake_at = inf
        self._queues: dict[float, OrderedDict[Timer, tuple[float, Callback]]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._queues.values()))

    def _add(
        self, timer: "Timer", seconds: float, callback: Callback
    ) -> OrderedDict["Timer", tuple[float, Callback]]:
        queue = self._queues.get(seconds)
        if queue is None:
            queue = self._queues[seconds] = OrderedDict()
        deadline = self.now() + seconds
        queue[timer] = deadline, callback
        if deadline < self._wake_at:
            self._wake_up_at(deadline)
        return queue

    def _wake_up_at(self, deadline: float) -> None:
        self._wake_at = deadline
        if self._wake and deadline < inf:
            self._wake(deadline)

    def _first(self) -> tuple[float, "Timer | None", Callback | None]:
        self._queues = {seconds: queue for seconds, queue in self._queues.items() if queue}
        heads = (next(iter(queue.items())) for queue in self._queues.values())
        return min(
            ((deadline, timer, callback) for timer, (deadline, callback) in heads),
            key=lambda head: head[0],
            default=(inf, None, None),
        )

    @property
    def deadline(self) -> float:
        return self._first()[0]

    def expire(self) -> None:
        """Run the timers that are due, earliest first, and at most one batch of them."""
        now = self.now()
        try:
            for _ in range(BATCH_SIZE):
                deadline, timer, callback = self._first()
                if deadline > now or timer is None or callback is None:
                    return
                timer.stop()
                callback()
        finally:
            self._wake_up_at(self.deadline)


class Timer:
    """A restartable timer. Starting it again replaces the earlier deadline and callback."""

    __slots__ = ("_queue", "_timers")

    def __init__(self, timers: Timers) -> None:
        self._timers = timers
        self._queue: OrderedDict[Timer, tuple[float, Callback]] | None = None

    @property
    def is_running(self) -> bool:
        return self._queue is not None

    def start(self, seconds: float, callback: Callback) -> None:
        if self._queue is not None:
            del self._queue[self]
        self._queue = self._timers._add(self, seconds, callback)

    def stop(self) -> None:
        if self._queue is not None:
            del self._queue[self]
            self._queue = None


class BatchQueue:
    """Runs work that grows with the number of calls, in order and one batch at a time."""

    def __init__(self, timers: Timers) -> None:
        self._timer = Timer(timers)
        self._steps: deque[Iterator[Callback]] = deque()

    def each(self, items: Iterable[Item], step: Callable[[Item], object]) -> None:
        """Queue one step for each item. Later changes to the collection have no effect."""
        self._add(partial(step, item) for item in tuple(items))

    def then(self, step: Callback) -> None:
        """Queue one step. It runs at once if the queue is empty."""
        self._add(iter([step]))

    def _add(self, steps: Iterator[Callback]) -> None:
        self._steps.append(steps)
        if len(self._steps) == 1:
            self._work()

    def _work(self) -> None:
        try:
            for _ in range(BATCH_SIZE):
                while (step := next(self._steps[0], None)) is None:
                    self._steps.popleft()
                    if not self._steps:
                        return
                step()
        finally:
            if self._steps:
                self._timer.start(0, self._work)
