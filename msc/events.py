"""The one stream of events that feeds the log, the metrics, the API, the console and the lab."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self

from msc.codec.base import PLAIN, wording

DEBUG, INFO, WARNING, ERROR, NEVER = 10, 20, 30, 40, 100


class Kind(StrEnum):
    level: int

    def __new__(cls, value: str, level: int = INFO) -> Self:
        kind = str.__new__(cls, value)
        kind._value_, kind.level = value, level
        return kind

    READY = "node.ready"
    NOTICE = "node.notice", WARNING
    RELOADED = "node.reloaded"
    ERROR = "node.error", ERROR
    LINK_UP = "link.up"
    LINK_DOWN = "link.down"
    LINK_FAILED = "link.failed", WARNING
    PEER_UP = "bss.up"
    PEER_DOWN = "bss.down"
    MESSAGE = "message", DEBUG
    IGNORED = "message.ignored", DEBUG
    NOTED = "message.noted"
    DISCARDED = "message.discarded", WARNING
    CIRCUIT = "bss.circuit"
    FAULT = "fault.injected"
    ATTACHED = "subscriber.attached"
    DETACHED = "subscriber.detached"
    SERVICE_REFUSED = "subscriber.refused"
    CALL_STARTED = "call.started"
    CALL_ACTIVE = "call.active"
    CALL_JOINED = "call.joined"
    CALL_REFUSED = "call.refused"
    CALL_ENDED = "call.ended"
    AREA_UP = "area.up"
    AREA_DOWN = "area.down", WARNING
    AREA_HELD = "area.held"
    CELL_UP = "cell.up"
    CELL_DOWN = "cell.down", WARNING
    GRANTED = "uplink.granted"
    REJECTED = "uplink.rejected"
    PREEMPTED = "uplink.preempted"
    SEIZED = "uplink.seized"
    RELEASED = "uplink.released"
    WITHDRAWN = "uplink.withdrawn"
    REPEATED = "uplink.repeated"
    UPLINK_DISCARDED = "uplink.discarded"
    CONFIRMED = "talker.confirmed"
    TALKER_CHANNEL = "talker.channel"
    TALKER_STATUS = "talker.status"
    TALKER_MOVED = "talker.moved"
    HANDOVER_STARTED = "handover.started"
    HANDOVER_FAILED = "handover.failed"
    EMERGENCY_SET = "emergency.set"
    EMERGENCY_RESET = "emergency.reset"
    RESET_DISCARDED = "emergency.discarded"
    TERMINATION_ACCEPTED = "termination.accepted"
    TERMINATION_REJECTED = "termination.rejected"
    TERMINATION_DISCARDED = "termination.discarded"
    DISPATCHER = "dispatcher"
    VOICE_DROPPED = "voice.dropped"
    MOBILE = "mobile"


@dataclass(slots=True)
class Event:
    """`fields` holds what applies of call, bss, cell, subscriber, rule, priority and so on.

    They are put into words only when they are read, so a value must not change after `emit`.
    """

    kind: Kind
    reason: str
    node: str
    time: float
    fields: dict[str, Any]

    def as_json(self) -> dict[str, Any]:
        shown = {
            "event": self.kind._value_,
            "node": self.node,
            "time": self.time,
            "reason": self.reason,
        }
        for name, value in self.fields.items():
            if value is not None:
                kind: type = type(value)
                shown[name] = value if kind in PLAIN else wording(kind)(value)
        return shown


Sink = Callable[[Event], object]


class Events:
    """Hands each event to the sinks that want its level. A sink must not block."""

    def __init__(self, node: str, now: Callable[[], float]) -> None:
        self.node = node
        self.level = NEVER
        """The lowest level that any sink wants. Hot paths look here before they build an event."""
        self.lost: Counter[str] = Counter()
        """The lines that the log has dropped, and the frames that the capture has."""
        self.count = 0
        """The events that any sink has had."""
        self._now = now
        self._sinks: dict[Sink, int] = {}

    def subscribe(self, sink: Sink, level: int = DEBUG) -> None:
        self._set(self._sinks | {sink: level})

    def unsubscribe(self, sink: Sink) -> None:
        self._set({other: level for other, level in self._sinks.items() if other != sink})

    def _set(self, sinks: dict[Sink, int]) -> None:
        self._sinks, self.level = sinks, min(sinks.values(), default=NEVER)

    def emit(self, kind: Kind, reason: str, **fields: object) -> None:
        if kind.level >= self.level:
            self.publish(kind, reason, fields)

    def publish(self, kind: Kind, reason: str, fields: dict[str, Any]) -> None:
        """`emit` for a caller that has looked at the level."""
        event, own = Event(kind, reason, self.node, self._now(), fields), kind.level
        self.count += 1
        for sink, level in self._sinks.items():
            if own >= level:
                sink(event)
