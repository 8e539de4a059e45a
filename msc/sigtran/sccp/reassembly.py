"""Joins the segments of one peer's connectionless messages (ITU-T Q.714 §4.1.1.2)."""

from collections.abc import Callable
from dataclasses import dataclass

from msc.codec.sccp import Address, ExtendedUnitdata
from msc.timers import Timer, Timers

T_REASSEMBLY = 10.0
MAX_UNFINISHED = 64
MAX_MESSAGE = 3952
Key = tuple[Address, bytes]


@dataclass
class _Unfinished:
    first: ExtendedUnitdata
    data: bytes
    remaining: int
    timer: Timer


class Reassembly:
    def __init__(self, timers: Timers, give_up: Callable[[ExtendedUnitdata, str], None]) -> None:
        self._timers = timers
        self._give_up = give_up
        self._unfinished: dict[Key, _Unfinished] = {}

    def add(self, message: ExtendedUnitdata) -> bytes | None:
        """Return the whole data if this message completes it, and otherwise None."""
        if message.segment is None:
            return message.data
        is_first, remaining, reference = message.segment
        key = message.calling, reference
        if is_first and key in self._unfinished:
            self._fail(key, "began again")
        if is_first and not remaining:
            return message.data
        if is_first:
            if len(self._unfinished) >= MAX_UNFINISHED:
                self._fail(next(iter(self._unfinished)), f"is the oldest of {MAX_UNFINISHED}")
            timer = Timer(self._timers)
            timer.start(T_REASSEMBLY, lambda: self._fail(key, "was not finished in time"))
            self._unfinished[key] = _Unfinished(message, message.data, remaining, timer)
        elif (whole := self._unfinished.get(key)) is None:
            self._give_up(message, "an SCCP segment has no first segment")
        elif remaining != whole.remaining - 1:
            self._fail(key, "has a segment out of order")
        elif len(whole.data) + len(message.data) > MAX_MESSAGE:
            self._fail(key, f"is over {MAX_MESSAGE} octets")
        elif remaining:
            whole.data, whole.remaining = whole.data + message.data, remaining
        else:
            self._unfinished.pop(key).timer.stop()
            return whole.data + message.data
        return None

    def _fail(self, key: Key, how: str) -> None:
        whole = self._unfinished.pop(key)
        whole.timer.stop()
        self._give_up(whole.first, f"a segmented SCCP message {how}")
