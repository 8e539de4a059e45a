"""Runs `Timers` on the event loop, and logs the exceptions of timers and tasks."""

import asyncio
import time
import traceback
from collections.abc import AsyncIterator, Coroutine, Iterable
from itertools import islice

from msc.events import Events, Kind
from msc.timers import BATCH_SIZE, Item, Timers


async def in_turns(items: Iterable[Item]) -> AsyncIterator[list[Item]]:
    """Yield the items in batches, one batch in each turn of the event loop."""
    rest = iter(items)
    while batch := list(islice(rest, BATCH_SIZE)):
        yield batch
        if len(batch) == BATCH_SIZE:
            await asyncio.sleep(0)


def report_crash(events: Events, error: BaseException, **context: object) -> None:
    """Log an unexpected exception. The node goes on, and loses only the work that raised it."""
    trace = "".join(traceback.format_exception(error))
    events.emit(Kind.ERROR, f"internal error: {error!r}", traceback=trace, **context)


def start_task(work: Coroutine[object, object, None], events: Events) -> asyncio.Task[None]:
    """Start a background task whose exception is logged. The caller must keep the task."""

    def report(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            report_crash(events, error)

    task = asyncio.create_task(work)
    task.add_done_callback(report)
    return task


class Clock:
    def __init__(self, events: Events) -> None:
        self.timers = Timers(time.monotonic, self._wake)
        self._events = events
        self._loop = asyncio.get_running_loop()
        self._handle: asyncio.TimerHandle | None = None
        self._is_running = True

    def _wake(self, deadline: float) -> None:
        if self._handle:
            self._handle.cancel()
        if self._is_running:
            self._handle = self._loop.call_later(deadline - time.monotonic(), self._expire)

    def _expire(self) -> None:
        try:
            self.timers.expire()
        except Exception as error:
            report_crash(self._events, error)

    def stop(self) -> None:
        self._is_running = False
        if self._handle:
            self._handle.cancel()
