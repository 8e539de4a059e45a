"""One SCCP connection of protocol class 2 (ITU-T Q.714 §3)."""

from enum import Enum, auto
from typing import TYPE_CHECKING, Protocol

from msc.codec import sccp
from msc.timers import Timer

if TYPE_CHECKING:
    from msc.sigtran.sccp.endpoint import Endpoint

MAX_QUEUED = 64
MAX_MESSAGE = 1024
END_USER, INCONSISTENT_DATA, INACTIVITY = 0x00, 0x05, 0x0D


class State(Enum):
    REQUESTED = auto()
    OPEN = auto()
    RELEASING = auto()
    CLOSED = auto()


OPEN = State.OPEN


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
    )

    def __init__(self, endpoint: "Endpoint", local: int, point_code: int) -> None:
        self.endpoint = endpoint
        self.local = local
        self.remote = 0
        self.point_code = point_code
        self.state = State.REQUESTED
        self.user: ConnectionUser | None = None
        self.sent_at = self.received_at = endpoint.tick
        self._queued: tuple[bytes, ...] = ()
        self._early: tuple[bytes, ...] = ()
        """Data that overtook CC, as it can when the peer sends on several links in turn."""
        self._partial = b""
        self._timer = Timer(endpoint.router.timers)

    def request(self, ssn: int, data: bytes) -> None:
        """Send CR. Data that does not fit in it follows as DT1."""
        fits = len(data) <= sccp.MAX_CONNECT_DATA
        self._queued = () if fits else (data,)
        self._timer.start(self.endpoint.router.timeouts.sccp_connect, self._unconfirmed)
        self._send(
            sccp.ConnectionRequest(
                source=self.local,
                called=sccp.Address(self.point_code, ssn),
                calling=sccp.Address(self.endpoint.router.point_code, ssn),
                data=data if fits else None,
            )
        )

    def confirm(self, remote: int) -> None:
        self.remote, self.state = remote, OPEN
        self._send(sccp.ConnectionConfirm(destination=remote, source=self.local))

    def send(self, data: bytes) -> None:
        if self.state is OPEN:
            while len(data) > sccp.MAX_DATA:
                part, data = data[: sccp.MAX_DATA], data[sccp.MAX_DATA :]
                self._send(sccp.DataForm1(destination=self.remote, more=1, data=part))
            self.sent_at = self.endpoint.tick
            self.endpoint.router.send(self.point_code, sccp.encode_dt1(self.remote, data))
        elif self.state is State.REQUESTED and len(self._queued) < MAX_QUEUED:
            self._queued += (data,)
        else:
            is_late = self.state is not State.REQUESTED
            self.endpoint.discard(self.point_code, "its SCCP connection is not open", data, is_late)

    def release(self, reason: str, cause: int = END_USER) -> None:
        """Give the connection up. If CC is yet to come, the endpoint answers it with RLSD."""
        if self.state is State.REQUESTED:
            self.drop(reason)
        elif self.state is OPEN:
            self.state = State.RELEASING
            self._send_released(cause, attempts=3)
            self._tell_user(reason)

    def _send_released(self, cause: int, attempts: int) -> None:
        if not attempts:
            self.drop("the peer did not answer RLSD")
            return
        seconds = self.endpoint.router.timeouts.sccp_release
        self._timer.start(seconds, lambda: self._send_released(cause, attempts - 1))
        self._send(sccp.Released(destination=self.remote, source=self.local, cause=cause))

    def _unconfirmed(self) -> None:
        self.drop("the peer did not confirm the SCCP connection")

    def drop(self, reason: str) -> None:
        """Forget the connection without a word to the peer."""
        if self.state is not State.CLOSED:
            self.state = State.CLOSED
            self._timer.stop()
            self.endpoint.forget(self)
            self._tell_user(reason)

    def _tell_user(self, reason: str) -> None:
        user, self.user = self.user, None
        if user:
            user.on_closed(reason)

    def deliver(self, data: bytes | None, more: bool = False) -> None:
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
        elif self.state is State.REQUESTED and len(self._early) < MAX_QUEUED:
            self._early += (data,)
        else:
            self.endpoint.discard(self.point_code, "its SCCP connection is not open", data, True)

    def receive(self, message: sccp.Sccp) -> None:
        match message:
            case sccp.DataForm1():
                self.deliver(message.data, bool(message.more & 1))
            case sccp.ConnectionConfirm() if self.state is State.REQUESTED:
                self.remote, self.state = message.source, OPEN
                self._timer.stop()
                queued, self._queued = self._queued, ()
                for data in queued:
                    self.send(data)
                early, self._early = self._early, ()
                partial, self._partial = self._partial, b""
                for whole in (message.data, *early):
                    self.deliver(whole)
                self._partial = partial
            case sccp.ConnectionRefused() if self.state is State.REQUESTED:
                self._ended("refused", message)
            case sccp.Released() if self.state is State.REQUESTED or message.source == self.remote:
                self._send(sccp.ReleaseComplete(destination=message.source, source=self.local))
                self._ended("released", message)
            case sccp.ReleaseComplete() if self.state is State.RELEASING:
                self.drop("released")
            case sccp.InactivityTest() if message.source == self.remote:
                self.deliver(None)
            case sccp.InactivityTest():
                self.release("the peer's inactivity test has another reference", INCONSISTENT_DATA)
            case sccp.ProtocolError():
                self.drop(f"the peer reports SCCP error {message.cause}")
            case _:
                reason = f"SCCP {message.NAME} does not fit its connection"
                self.endpoint.discard(self.point_code, reason)

    def _ended(self, how: str, message: sccp.ConnectionRefused | sccp.Released) -> None:
        """The user gets the peer's last words, and cannot answer them."""
        self.state = State.RELEASING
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
