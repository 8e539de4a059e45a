"""Publishes the events of one call, each with the call's reference."""

from msc.anchor.call.talker import Talker
from msc.events import Events, Kind


class CallLog:
    __slots__ = ("_events", "_reference")

    def __init__(self, events: Events, reference: int) -> None:
        self._events = events
        self._reference = reference

    def report(
        self,
        kind: Kind,
        rule: str | None,
        reason: str,
        talker: Talker | None = None,
        **fields: object,
    ) -> None:
        if kind.level >= self._events.level:
            described = talker.describe() if talker else {}
            self._events.publish(
                kind, reason, {"call": self._reference, "rule": rule, **described, **fields}
            )
