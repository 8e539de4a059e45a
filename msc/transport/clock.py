"""Runs the timers of the rules on the event loop's clock."""

import asyncio
import time
import traceback
from collections.abc import AsyncIterator, Iterable
from itertools import islice

from msc.events import Events, Kind
from msc.timers import BATCH_SIZE, Item, Timers


async def in_turns(items: Iterable[Item]) -> AsyncIterator[list[Item]]:
    """A share of the items in each turn of the event loop."""
    rest = iter(items)
    while share := list(islice(rest, BATCH_SIZE)):
        yield share
        if len(share) == BATCH_SIZE:
            await asyncio.sleep(0)


def report_crash(events: Events, error: Exception, **context: object) -> None:
    """A bug of ours costs the message or timer that met it, and nothing more."""
    trace = "".join(traceback.format_exception(error))
    events.emit(Kind.ERROR, f"internal error: {error!r}", traceback=trace, **context)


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
