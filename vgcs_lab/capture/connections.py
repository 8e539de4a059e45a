"""Follows SCCP connections, and joins segmented messages."""

from dataclasses import dataclass, field

from msc.codec import sccp
from msc.codec.identity import Identity
from vgcs_lab.capture.stats import CaptureStats, Recent

_MAX_MESSAGE = 4096
_ENDINGS = sccp.ConnectionRefused, sccp.Released, sccp.ReleaseComplete


@dataclass(eq=False, slots=True)
class Party:
    """The mobile of a connection, or of one turn on the uplink. It may be named late."""

    identity: Identity | None = None


@dataclass(eq=False, slots=True)
class Connection:
    """One that began before the capture is known only as two halves, one for each direction."""

    ssn: int | None = None
    is_whole: bool = False
    """Its request and its confirmation were both seen."""
    is_released: bool = False
    is_control: bool = False
    call: int | None = None
    """The group call reference."""
    group: int | None = None
    """The group ID that its mobile asked for."""
    party: Party = field(default_factory=Party)
    asking: Party | None = None
    origin: "Connection | None" = None
    """The connection that its talker came from."""


class Connections:
    def __init__(self, stats: CaptureStats) -> None:
        self._ledger = stats
        self._open = Recent[tuple[str, str, int], Connection](65_536)
        """By sender, receiver and the receiver's reference."""
        self._parts = Recent[object, bytes](1024, self._unfinished)

    def find(self, source: str, target: str, message: sccp.Sccp) -> Connection | None:
        theirs, ours = getattr(message, "destination", None), getattr(message, "source", None)
        if isinstance(message, sccp.ConnectionRequest):
            return self._open.put((target, source, message.source), Connection(message.called.ssn))
        if theirs is None:
            return None
        known = self._open.get((source, target, theirs))
        connection = known or Connection()
        if isinstance(message, _ENDINGS):
            connection.is_released = True
            self._open.pop((source, target, theirs), None)
            self._open.pop((target, source, -1 if ours is None else ours), None)
            return connection
        if isinstance(message, sccp.ConnectionConfirm):
            connection.is_whole = known is not None
            self._open.put((target, source, message.source), connection)
        return self._open.put((source, target, theirs), connection)

    def data(self, source: str, target: str, message: sccp.Sccp) -> bytes | None:
        """The user's message, which may be empty. None while more segments are to come."""
        data: bytes = getattr(message, "data", None) or b""
        key: object
        if isinstance(message, sccp.DataForm1):
            key, has_more = (source, target, message.destination), message.more & 1
        elif isinstance(message, sccp.ExtendedUnitdata) and (segment := message.segment):
            key, has_more = (source, target, segment.reference), segment.remaining
            if segment.is_first == (key in self._parts):
                self._unfinished(self._parts.pop(key, None))
                if not segment.is_first:
                    return None
        else:
            return data
        data = self._parts.pop(key, b"") + data
        if has_more and len(data) < _MAX_MESSAGE:
            self._parts.put(key, data)
            return None
        return data

    def finish(self) -> None:
        while self._parts:
            self._unfinished(self._parts.popitem())

    def _unfinished(self, _: object) -> None:
        self._ledger.lose("SCCP messages that lack a segment")
