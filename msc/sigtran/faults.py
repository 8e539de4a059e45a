"""Fault injection: drops, delays, duplicates or replaces the nth message of a kind.

A delayed message must not outlive what it belongs to, or it would act on a later call or link.
So each message comes with an `Epoch`, and is dropped if the epoch has changed during its delay.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from msc.events import Events, Kind
from msc.timers import Timer, Timers

MAX_FAULTS = 100
MAX_DELAYED = 1000
Action = Literal["drop", "delay", "duplicate", "replace"]
Direction = Literal["send", "receive"]
Epoch = Callable[[], int | None]
"""Returns None once a connection or dialogue has ended, or a new number once its peer was down."""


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
        self._delayed: dict[Timer, Callable[[], None]] = {}

    def apply(
        self,
        direction: Direction,
        peer: str,
        name: str,
        data: bytes,
        forward: Callable[[bytes], None],
        epoch: Epoch,
    ) -> None:
        """Forward a message, or apply the first fault that is due. Each keeps its own count."""
        due = []
        for fault in list(self.armed):
            if (fault.direction, fault.message) == (direction, name) and fault.peer in (None, peer):
                fault.seen += 1
                if fault.seen >= fault.nth:
                    due.append(fault)
                if fault.seen == fault.nth + fault.times - 1:
                    self.armed = [other for other in self.armed if other is not fault]
        if not due:
            forward(data)
            return
        fault = due[0]
        reason = f"{fault.action} {name} on {direction}"
        self._events.emit(Kind.FAULT, reason, bss=peer, action=fault.action, message=name)

        def forward_within(expected: int | None) -> None:
            if expected is not None and epoch() == expected:
                forward(data)
            else:
                late = f"the {name} of an injected fault outlived its connection, dialogue or peer"
                self._events.emit(Kind.IGNORED, late, bss=peer)

        if fault.action == "delay":
            timer = Timer(self._timers)
            self._delayed[timer] = partial(forward_within, epoch())
            timer.start(fault.seconds, lambda: self._end_delay(timer))
            if len(self._delayed) > MAX_DELAYED:
                self._end_delay(next(iter(self._delayed)))
        elif fault.action == "duplicate":
            forward(data)
            forward_within(epoch())  # A RESET changes the epoch itself, and is still duplicated.
        elif fault.action == "replace":
            forward(fault.octets)

    def _end_delay(self, timer: Timer) -> None:
        timer.stop()
        self._delayed.pop(timer)()

    def clear(self) -> None:
        """Disarm every fault, and forward the delayed messages now."""
        self.armed = []
        for timer in list(self._delayed):
            self._end_delay(timer)
