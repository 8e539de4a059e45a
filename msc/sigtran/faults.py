"""Misbehaving on purpose: drop, delay, duplicate or replace the nth message of a kind."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from msc.events import Events, Kind
from msc.timers import Timer, Timers

MAX_FAULTS = 100
MAX_DELAYED = 1000
Action = Literal["drop", "delay", "duplicate", "replace"]
Direction = Literal["send", "receive"]


@dataclass
class Fault:
    action: Action
    message: str
    direction: Direction = "send"
    peer: str | None = None
    nth: int = 1
    times: int = 1
    seconds: float = 1
    octets: bytes = b""
    seen: int = 0


class Faults:
    def __init__(self, timers: Timers, events: Events) -> None:
        self.armed: list[Fault] = []
        self._timers = timers
        self._events = events
        self._delayed: dict[Timer, tuple[Callable[[bytes], None], bytes]] = {}

    def apply(
        self, direction: Direction, peer: str, name: str, data: bytes, on: Callable[[bytes], None]
    ) -> None:
        """Pass `data` on as the first fault that is due says. Each fault counts for itself."""
        due = []
        for fault in list(self.armed):
            if (fault.direction, fault.message) == (direction, name) and fault.peer in (None, peer):
                fault.seen += 1
                if fault.seen >= fault.nth:
                    due.append(fault)
                if fault.seen == fault.nth + fault.times - 1:
                    self.armed = [other for other in self.armed if other is not fault]
        if not due:
            on(data)
            return
        fault = due[0]
        reason = f"{fault.action} {name} on {direction}"
        self._events.emit(Kind.FAULT, reason, bss=peer, action=fault.action, message=name)
        if fault.action == "delay":
            if len(self._delayed) >= MAX_DELAYED:
                self._let_go(next(iter(self._delayed)))
            timer = Timer(self._timers)
            self._delayed[timer] = on, data
            timer.start(fault.seconds, lambda: self._let_go(timer))
        elif fault.action == "duplicate":
            on(data)
            on(data)
        elif fault.action == "replace":
            on(fault.octets)

    def _let_go(self, timer: Timer) -> None:
        timer.stop()
        on, data = self._delayed.pop(timer)
        on(data)

    def clear(self) -> None:
        """Disarm every fault, and let delayed messages go now."""
        self.armed = []
        for timer in list(self._delayed):
            self._let_go(timer)
