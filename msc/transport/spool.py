"""Writes to a file that may block, such as a pipe or a slow disk, outside the event loop."""

import asyncio
import os
import select
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import NamedTuple

MAX_WAITING = 16 * 2**20
_CLOSE_SECONDS = 1
"""A node that is stopping waits this long for the file to take the rest."""
_ENTRIES_PER_WRITE = 64


class _Entry(NamedTuple):
    data: bytes = b""
    items: int = 0


_GAP, _END = _Entry(), _Entry()


class Spool:
    """A bounded queue, and a thread that writes it out.

    Once the queue is full, everything is dropped until it has drained. A loss is therefore one gap,
    and what `on_gap` writes appears exactly at that gap. Both callbacks run on the event loop.
    """

    def __init__(
        self,
        open_file: Callable[[], int],
        on_gap: Callable[[int], None],
        on_error: Callable[[OSError], None],
    ) -> None:
        self.gap = 0
        """The number of items dropped since the queue became full."""
        self._open_file = open_file
        self._on_gap = on_gap
        self._on_error = on_error
        self._loop = asyncio.get_running_loop()
        self._queue: SimpleQueue[_Entry] = SimpleQueue()
        # Each count has one thread that changes it, so none needs a lock.
        self._octets_in = self._octets_out = self._items_in = self._items_out = 0
        self._has_failed = False
        self._has_ended = asyncio.Event()
        self._no_gap = asyncio.Event()
        self._no_gap.set()
        threading.Thread(target=self._run, daemon=True).start()

    def put(self, data: bytes, items: int = 1) -> bool:
        """Queue data that holds this many lines or frames. Return False if it was dropped."""
        if self._has_failed:
            return False
        if self.gap or self._octets_in - self._octets_out > MAX_WAITING:
            if not self.gap:
                self._no_gap.clear()
                self._queue.put(_GAP)
            self.gap += items
            return False
        self._octets_in += len(data)
        self._items_in += items
        self._queue.put(_Entry(data, items))
        return True

    def _run(self) -> None:
        try:
            file = self._open_file()
            try:
                self._write_all(file)
            finally:
                os.close(file)
        except OSError as error:
            self._has_failed = True
            self._call_on_loop(self._on_error, error)
            self._call_on_loop(self._no_gap.set)
        self._call_on_loop(self._has_ended.set)

    def _write_all(self, file: int) -> None:
        while True:
            entries = [self._queue.get()]
            entries += (
                self._queue.get() for _ in range(min(self._queue.qsize(), _ENTRIES_PER_WRITE))
            )
            data = b"".join(data for data, _ in entries)
            _write(file, data)
            self._octets_out += len(data)
            self._items_out += sum(items for _, items in entries)
            if any(entry is _END for entry in entries):
                return
            if any(entry is _GAP for entry in entries):
                self._call_on_loop(self._resume)

    def _call_on_loop(self, callback: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # The loop has closed, and nobody waits for us.
            self._loop.call_soon_threadsafe(callback, *arguments)

    def _resume(self) -> None:
        gap, self.gap = self.gap, 0
        self._on_gap(gap)
        self._no_gap.set()

    async def close(self) -> int:
        """Wait briefly for the rest. Return the number of lost items that were not yet reported."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_SECONDS):
                await self._no_gap.wait()
                self._queue.put(_END)
                await self._has_ended.wait()
        self._queue.put(_END)
        return 0 if self._has_failed else self.gap + self._items_in - self._items_out


def _write(file: int, data: bytes) -> None:
    while data:
        try:
            data = data[os.write(file, data) :]
        except BlockingIOError:  # Another process may have made the shared file non-blocking.
            select.select([], [file], [])
