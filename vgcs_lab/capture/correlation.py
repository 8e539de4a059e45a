"""Works out the call and the subscriber of each message, since few messages name them."""

from collections import deque
from typing import NamedTuple

from msc.codec import bssmap, gcc, mm, rr
from msc.codec.base import Message
from msc.codec.identity import Identity, Imei, Tmsi
from vgcs_lab.capture.connections import Connection, Mobile
from vgcs_lab.capture.entry import Entry
from vgcs_lab.capture.stats import BoundedDict

_REACTION_TIME = 10
"""An MSC is assumed to act on a set-up or on HANDOVER REQUIRED within this many seconds."""


class DecodedMessage(NamedTuple):
    """A message of a capture. If its entry has no title, it is an SCCP release without data."""

    entry: Entry
    connection: Connection | None = None
    message: Message | None = None
    """This is None for MAP, and for a message that is unreadable or was returned undelivered."""
    inner: Message | None = None
    """The message in Layer 3 Information if there is one, and otherwise `message`."""
    mobile: Mobile | None = None


def identity_in(*messages: Message | None) -> Identity | None:
    for message in messages:
        identity = getattr(message, "imsi", None) or getattr(message, "identity", None)
        if identity and not isinstance(identity, Imei):
            return identity  # type: ignore[no-any-return]
    return None


class Correlator:
    def __init__(self) -> None:
        self._imsis = BoundedDict[Identity, Identity](65_536)
        self._controls = BoundedDict[tuple[str, str, int | None], Connection](16_384)
        self._talkers = BoundedDict[tuple[str, Identity | None], Connection](16_384)
        self._setups: deque[tuple[Entry, Connection]] = deque(maxlen=256)
        self._handovers: deque[tuple[Entry, Connection]] = deque(maxlen=256)

    def imsi(self, identity: Identity | None) -> Identity | None:
        """Return a TMSI's IMSI if the capture has shown it, and any other identity unchanged."""
        return self._imsis.get(identity, identity) if identity else None

    def follow(self, decoded: DecodedMessage) -> Mobile | None:
        """Learn what this message shows, and return the mobile that it concerns."""
        entry, connection, message, inner, _ = decoded
        identity = identity_in(message, inner)
        if connection is None or message is None:
            return Mobile(identity)
        self._link_to_call(entry, connection, message, inner)
        mobile = connection.mobile
        match message:
            case bssmap.UplinkRequest():
                mobile = connection.requester = Mobile()
            case bssmap.UplinkRequestAcknowledge():
                mobile = connection.mobile = connection.requester or Mobile()
            case bssmap.UplinkRejectCommand():
                return connection.requester
            case bssmap.UplinkReleaseIndication():
                connection.mobile = Mobile()
            case bssmap.EmergencyResetIndication() | gcc.TerminationRequest() if identity:
                return Mobile(identity)
            case bssmap.UplinkSeizedCommand() | bssmap.UplinkReleaseCommand():
                return None
            case bssmap.ClearCommand() | bssmap.ClearComplete() if connection.is_control:
                return None
        if identity:
            self._name(mobile, identity, message)
            if isinstance(message, bssmap.UplinkRequest | bssmap.UplinkRequestConfirmation):
                self._talkers.put((entry.source or "", mobile.identity), connection)
        return mobile

    def _name(self, mobile: Mobile, identity: Identity, message: Message) -> None:
        old = mobile.identity
        if isinstance(message, mm.LocationUpdatingAccept) and isinstance(identity, Tmsi):
            self._imsis.pop(identity, None)
            if isinstance(old, str):
                self._imsis.put(identity, old)
            return
        if isinstance(message, bssmap.CommonId | mm.IdentityResponse):
            if isinstance(old, Tmsi) and isinstance(identity, str):
                self._imsis.put(old, identity)
        mobile.identity = self.imsi(identity)

    def _link_to_call(
        self, entry: Entry, connection: Connection, message: Message, inner: Message | None
    ) -> None:
        """Link a connection to its call, and to the connection that its mobile came from."""
        source, target = entry.source or "", entry.target or ""
        if (reference := getattr(inner, "reference", None)) and connection.call is None:
            connection.call = reference.number
        if isinstance(inner, gcc.AnySetup):
            connection.group = inner.group.number
            self._setups.append((entry, connection))
        elif isinstance(message, bssmap.VgcsSetup):
            self._controls.put((source, target, connection.call), connection).is_control = True
            for asked, caller in reversed(self._setups):
                is_open = caller.call is None and not caller.is_released
                is_recent = asked.target == source and entry.time - asked.time < _REACTION_TIME
                if is_open and is_recent and str(connection.call).endswith(str(caller.group)):
                    caller.call, connection.origin = connection.call, caller
                    break
        elif isinstance(message, gcc.Termination | gcc.Connect | bssmap.ClearCommand):
            for setup in [setup for setup in self._setups if setup[1] is connection]:
                self._setups.remove(setup)
        elif isinstance(message, bssmap.AssignmentRequest) and message.reference:
            if control := self._controls.get((source, target, connection.call)):
                control.mobile = control.mobile if control.requester else connection.mobile
        elif isinstance(message, bssmap.CompleteLayer3Information):
            if isinstance(inner, rr.TalkerIndication):
                self._inherit(connection, self._talkers.get((source, self.imsi(inner.identity))))
        elif isinstance(message, bssmap.HandoverRequired):
            self._handovers.append((entry, connection))
        elif isinstance(message, bssmap.HandoverRequest):
            self._inherit(connection, self._handed_over(entry, connection.call))
        elif isinstance(message, bssmap.HandoverComplete):
            if control := self._controls.get((target, source, connection.call)):
                control.mobile = connection.mobile

    def _handed_over(self, request: Entry, call: int | None) -> Connection | None:
        for required, old in reversed(self._handovers):
            is_recent = request.time - required.time < _REACTION_TIME
            if is_recent and required.target == request.source and call in (None, old.call):
                for repeated in [other for other in self._handovers if other[1] is old]:
                    self._handovers.remove(repeated)
                return old
        return None

    @staticmethod
    def _inherit(connection: Connection, origin: Connection | None) -> None:
        if origin:
            connection.call = origin.call
            connection.mobile = origin.mobile
            connection.origin = origin
            origin.origin = None  # Do not keep a chain of all earlier connections.
