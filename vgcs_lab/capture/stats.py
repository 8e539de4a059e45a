"""Counts what was skipped in a capture and why, and records where packets are missing."""

from collections import Counter, OrderedDict
from collections.abc import Callable
from typing import TypeVar

_MAX_REASONS, _MAX_GAPS = 40, 4096
Key = TypeVar("Key")
Item = TypeVar("Item")


class BoundedDict(OrderedDict[Key, Item]):
    """A table that forgets its oldest entry when full, so that no capture can fill the memory."""

    def __init__(self, limit: int, forget: Callable[[Item], object] = id) -> None:
        super().__init__()
        self._limit, self._forget = limit, forget

    def put(self, key: Key, item: Item) -> Item:
        self[key] = item
        self.move_to_end(key)
        if len(self) > self._limit:
            self._forget(self.popitem(last=False)[1])
        return item


class CaptureStats:
    def __init__(self) -> None:
        self.frame = 0
        """The number of the packet that is being read, counted from 1."""
        self.time = 0.0
        self.skipped: Counter[str] = Counter()
        self.has_unknown_link_type = False
        """The capture has packets of an unsupported link type."""
        self._gaps: list[tuple[int, int]] = []

    def skip(self, what: str) -> None:
        is_full = len(self.skipped) >= _MAX_REASONS and what not in self.skipped
        self.skipped["of further kinds" if is_full else what] += 1

    def record_loss(self, what: str, since: int = 0) -> None:
        """Record that signalling may be missing between packet `since` and the current one."""
        self.skip(what)
        since = since or self.frame
        if len(self._gaps) >= _MAX_GAPS:
            since = min(since, self._gaps.pop()[0])
        self._gaps.append((since, self.frame))

    def has_gap(self, first: int, last: int) -> bool:
        return any(since <= last and first <= until for since, until in self._gaps)

    def __str__(self) -> str:
        return ", ".join(f"{what} ({count})" for what, count in self.skipped.most_common())
