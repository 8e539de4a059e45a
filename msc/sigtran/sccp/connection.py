"""One SCCP connection of protocol class 2 (ITU-T Q.714 §3).

    IDLE -> REQUESTED -> OPEN -> RELEASING -> CLOSED      we send CR, and later RLSD
    IDLE -> OPEN -> LOST -> CLOSED                        the peer sends CR, and later RLSD

Data that is sent or received before CC waits for it. The user's `on_closed` is called once, as
soon as the connection cannot carry data any more.
"""

from enum import Enum, auto
from typing import TYPE_CHECKING, Protocol

from msc.codec import sccp
from msc.timers import Timer

if TYPE_CHECKING:
    from msc.sigtran.sccp.endpoint import SccpEndpoint

MAX_QUEUED = 64
MAX_MESSAGE = 1024
END_USER, INCONSISTENT_DATA, INACTIVITY = 0x00, 0x05, 0x0D
_NOT_OPEN = "the message's SCCP connection is not open"


class ConnectionState(Enum):
    IDLE = auto()  # Neither CR nor CC has been sent.
    REQUESTED = auto()
    OPEN = auto()
    RELEASING = auto()
    LOST = auto()  # The peer has released it or is down, and the user is about to be told.
    CLOSED = auto()


IDLE, REQUESTED, OPEN, RELEASING, LOST, CLOSED = ConnectionState
_ACCEPTED: dict[type[sccp.Sccp], set[ConnectionState]] = {
    # The states in which a message from the peer counts. Any other message is discarded.
    sccp.ConnectionConfirm: {REQUESTED},
    sccp.ConnectionRefused: {REQUESTED},
    sccp.DataForm1: {REQUESTED, OPEN},
    sccp.InactivityTest: {OPEN},
    sccp.Released: {REQUESTED, OPEN, RELEASING},
    sccp.ReleaseComplete: {RELEASING},
    sccp.ProtocolError: {REQUESTED, OPEN, RELEASING},
}


class ConnectionUser(Protocol):
    def on_data(self, data: bytes) -> None: ...

    def on_closed(self, reason: str) -> None: ...


class Connection:
    __slots__ = (
        "_early",
        "_partial",
        "_queued",
        "_timer",
        "endpoint",
        "local",
        "point_code",
        "received_at",
        "remote",
        "sent_at",
        "state",
        "user",
        "was_open",
    )

    def __init__(self, endpoint: "SccpEndpoint", local: int, point_code: int) -> None:
        self.endpoint = endpoint
        self.local = local
        self.remote = 0
        self.point_code = point_code
        self.state = IDLE
        self.was_open = False
        self.user: ConnectionUser | None = None
        self.sent_at = self.received_at = endpoint.tick
        self._queued: tuple[bytes, ...] = ()
        self._early: tuple[bytes, ...] = ()
        """Data that overtook CC, as it can when the peer sends on several links in turn."""
        self._partial = b""
        self._timer = Timer(endpoint.router.timers)

    @property
    def is_closing(self) -> bool:
        return self.state in (RELEASING, LOST, CLOSED)

    def await_confirmation(self) -> None:
        self._timer.start(self.endpoint.router.timeouts.sccp_connect, self._on_connect_timeout)

    def request(self, ssn: int, data: bytes) -> None:
        """Send CR. Data that does not fit in it follows as DT1."""
        fits = len(data) <= sccp.MAX_CONNECT_DATA
        if not fits:
            self._queued = (data, *self._queued)
        self.state = REQUESTED
        self.await_confirmation()
        self._send(
            sccp.ConnectionRequest(
                source=self.local,
                called=sccp.Address(self.point_code, ssn),
                calling=sccp.Address(self.endpoint.router.point_code, ssn),
                data=data if fits else None,
            )
        )

    def confirm(self, remote: int) -> None:
        self.remote, self.state, self.was_open = remote, OPEN, True
        self._send(sccp.ConnectionConfirm(destination=remote, source=self.local))

    def send(self, data: bytes) -> None:
        if self.state is OPEN:
            while len(data) > sccp.MAX_DATA:
                part, data = data[: sccp.MAX_DATA], data[sccp.MAX_DATA :]
                self._send(sccp.DataForm1(destination=self.remote, more=1, data=part))
            self.sent_at = self.endpoint.tick
            self.endpoint.router.send(self.point_code, sccp.encode_dt1(self.remote, data))
        elif not self.is_closing and len(self._queued) < MAX_QUEUED:
            self._queued += (data,)
        else:
            self.endpoint.discard(self.point_code, _NOT_OPEN, data, late=self.is_closing)

    def release(self, reason: str, cause: int = END_USER) -> None:
        """Release the connection. If CC is yet to come, the endpoint will answer it with RLSD."""
        if self.state in (IDLE, REQUESTED):
            self.drop(reason)
        elif self.state is OPEN:
            self.state = RELEASING
            self._send_released(cause, attempts=3)
            self._notify_user(reason)

    def _send_released(self, cause: int, attempts: int) -> None:
        if not attempts:
            self.drop("the peer did not answer RLSD")
            return
        seconds = self.endpoint.router.timeouts.sccp_release
        self._timer.start(seconds, lambda: self._send_released(cause, attempts - 1))
        self._send(sccp.Released(destination=self.remote, source=self.local, cause=cause))

    def _on_connect_timeout(self) -> None:
        self.drop("the peer did not confirm the SCCP connection")

    def drop(self, reason: str) -> None:
        """Forget the connection without sending anything to the peer."""
        if self.state is not CLOSED:
            self.state = CLOSED
            self._timer.stop()
            self.endpoint.forget(self)
            self._notify_user(reason)

    def _notify_user(self, reason: str) -> None:
        user, self.user = self.user, None
        if user:
            user.on_closed(reason)

    def deliver(self, data: bytes | None, more: bool = False) -> None:
        if self.state is not OPEN and self.state not in _ACCEPTED[sccp.DataForm1]:
            if data:
                self.endpoint.discard(self.point_code, _NOT_OPEN, data, late=True)
            return
        self.received_at = self.endpoint.tick
        if not data:
            return
        if more or self._partial:
            data, self._partial = self._partial + data, b""
            if len(data) > MAX_MESSAGE:
                self.release(f"a segmented message is over {MAX_MESSAGE} octets")
                return
            if more:
                self._partial = data
                return
        if self.user and self.state is OPEN:
            self.user.on_data(data)
        elif self.state is REQUESTED and len(self._early) < MAX_QUEUED:
            self._early += (data,)
        else:
            self.endpoint.discard(self.point_code, _NOT_OPEN, data, late=True)

    def receive(self, message: sccp.Sccp) -> None:
        match message:
            case sccp.DataForm1():
                self.deliver(message.data, bool(message.more & 1))
            case _ if self.state not in _ACCEPTED.get(type(message), ()):
                self._discard(message)
            case sccp.ConnectionConfirm():
                self.remote, self.state, self.was_open = message.source, OPEN, True
                self._timer.stop()
                queued, self._queued = self._queued, ()
                for data in queued:
                    self.send(data)
                early, self._early = self._early, ()
                partial, self._partial = self._partial, b""
                for whole in (message.data, *early):
                    self.deliver(whole)
                self._partial = partial
            case sccp.ConnectionRefused():
                self._on_ended_by_peer("refused", message)
            case sccp.Released() if self.state is REQUESTED or message.source == self.remote:
                self._send(sccp.ReleaseComplete(destination=message.source, source=self.local))
                self._on_ended_by_peer("released", message)
            case sccp.ReleaseComplete() if message.source == self.remote:
                self.drop("the connection was released")
            case sccp.InactivityTest() if message.source == self.remote:
                self.deliver(None)
            case sccp.InactivityTest():
                self.release("the peer's inactivity test has another reference", INCONSISTENT_DATA)
            case sccp.ProtocolError():
                self.drop(f"the peer reports SCCP error {message.cause}")
            case _:
                self._discard(message)

    def _discard(self, message: sccp.Sccp) -> None:
        reason = f"SCCP {message.NAME} does not fit its connection, which is {self.state.name}"
        has_crossed = self.state is RELEASING and isinstance(message, sccp.InactivityTest)
        self.endpoint.discard(self.point_code, reason, late=has_crossed)

    def _on_ended_by_peer(self, how: str, message: sccp.ConnectionRefused | sccp.Released) -> None:
        """Deliver the data in CREF or RLSD, which the user cannot answer, and close."""
        self.state = LOST
        if message.data and self.user:
            self.user.on_data(message.data)
        self.drop(f"the peer {how} the SCCP connection with cause {message.cause}")

    def check_activity(self, send_ticks: float, receive_ticks: float) -> None:
        if self.state is not OPEN:
            return
        if self.endpoint.tick - self.received_at > receive_ticks:
            self.release("the SCCP connection was silent for too long", INACTIVITY)
        elif self.endpoint.tick - self.sent_at >= send_ticks:
            self._send(sccp.InactivityTest(destination=self.remote, source=self.local))

    def _send(self, message: sccp.Sccp) -> None:
        self.sent_at = self.endpoint.tick
        self.endpoint.send(self.point_code, message)
