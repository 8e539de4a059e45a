"""The account of a capture: what was passed over and why, and where something is missing."""

from collections import Counter, OrderedDict
from collections.abc import Callable
from typing import TypeVar

_MAX_REASONS, _MAX_HOLES = 40, 4096
Key = TypeVar("Key")
Item = TypeVar("Item")


class Recent(OrderedDict[Key, Item]):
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
        self.passed: Counter[str] = Counter()
        self.is_foreign = False
        """It has packets of a link type that is not read."""
        self._holes: list[tuple[int, int]] = []

    def skip(self, what: str) -> None:
        is_full = len(self.passed) >= _MAX_REASONS and what not in self.passed
        self.passed["of further kinds" if is_full else what] += 1

    def lose(self, what: str, since: int = 0) -> None:
        """Signalling may be missing, in this packet or between packet `since` and this one."""
        self.skip(what)
        since = since or self.frame
        if len(self._holes) >= _MAX_HOLES:
            since = min(since, self._holes.pop()[0])
        self._holes.append((since, self.frame))

    def has_hole(self, first: int, last: int) -> bool:
        return any(since <= last and first <= until for since, until in self._holes)

    def __str__(self) -> str:
        return ", ".join(f"{what} ({count})" for what, count in self.passed.most_common())
