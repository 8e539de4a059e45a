"""What both ends of an A interface do alike: coding, CONFUSION, RESET and fault injection."""

from collections.abc import Callable
from typing import Protocol

from msc.codec import bssap, bssmap
from msc.codec.base import DecodeError, Message
from msc.codec.bssmap import Coding
from msc.codec.bssmap_ie import Cause
from msc.codec.sccp import BSSAP_SSN, MAX_DATA
from msc.codec.words import summary
from msc.events import DEBUG, Kind
from msc.sigtran.sccp.connection import Connection, State
from msc.sigtran.stack import Stack
from msc.timers import Timer

_CONFUSION = bytes([bssmap.Confusion.TYPE])


class ConnectionOwner(Protocol):
    """Whatever a connection serves: a mobile, a call in one BSS, or cells."""

    def on_message(self, message: Message) -> bool:
        """Return False for a message that has no place here."""

    def on_closed(self, reason: str) -> None: ...


class BssapPort:
    """A way to a peer for BSSAP messages: one connection, or connectionless."""

    __slots__ = ("call", "decode", "peer")

    def __init__(self, peer: "BssapPeer", call: int | None = None) -> None:
        self.peer = peer
        self.call = call
        self.decode: Callable[[bytes, Coding], Message] = bssap.decode

    def _transmit(self, data: bytes) -> None:
        raise NotImplementedError

    def _dispatch(self, message: Message) -> bool:
        raise NotImplementedError

    def send(self, message: Message) -> None:
        peer = self.peer
        data = peer.encode(message, peer.coding)
        if peer.faults.armed:
            peer.faults.apply("send", peer.name, message.NAME, data, self.send_octets)
        elif peer.events.level <= DEBUG:
            self.send_octets(data)
        else:
            self._transmit(data)

    def send_octets(self, data: bytes) -> None:
        if self.peer.events.level <= DEBUG:
            self._show("sent", data)
        self._transmit(data)

    def on_data(self, data: bytes) -> None:
        peer = self.peer
        if peer.events.level <= DEBUG:
            self._show("received", data)
        if peer.faults.armed:
            name, _ = bssap.describe(data, peer.coding)
            peer.faults.apply("receive", peer.name, name, data, self._receive)
        else:
            self._receive(data)

    def _receive(self, data: bytes) -> None:
        try:
            message = self.decode(data, self.peer.coding)
        except DecodeError as error:
            self.discard(str(error), data)
            if not data.startswith(bssap.DTAP):
                self._confusion(error.code or Cause.INVALID_CONTENTS, data)
            return
        for reason, is_fault in message.flaws:
            kind = Kind.DISCARDED if is_fault else Kind.NOTED
            self.discard(f"{message.NAME}: {reason}; the rest counts", data, kind)
        if type(message) is bssmap.Confusion:
            self.discard(f"the peer answers CONFUSION with cause {message.cause:#04x}", data)
        elif not self._dispatch(message) and not self.peer.on_unhandled(self, message):
            self.discard(f"{message.NAME} is unexpected here", data)

    def _confusion(self, cause: int, data: bytes) -> None:
        if data[2:3] != _CONFUSION:
            pointer = cause in (Cause.UNKNOWN_MESSAGE, Cause.PROTOCOL_ERROR)
            self.send(bssmap.Confusion(cause=cause, diagnostics=bytes([pointer, 0]) + data[2:200]))

    def discard(self, reason: str, data: bytes | None = None, kind: Kind = Kind.DISCARDED) -> None:
        self.peer.events.emit(kind, reason, call=self.call, bss=self.peer.bss_name, octets=data)

    def _show(self, direction: str, data: bytes) -> None:
        name, fields = bssap.describe(data, self.peer.coding)
        self.peer.events.emit(
            Kind.MESSAGE,
            direction,
            call=self.call,
            bss=self.peer.bss_name,
            peer=self.peer.name,
            message=name,
            summary=summary(name, fields),
            fields=fields,
            octets=data,
        )


class BssapConnection(BssapPort):
    """BSSAP on one SCCP connection. The MSC ends it with `clear`, and the BSS obeys."""

    __slots__ = ("_clearing", "_is_new", "_then", "connection", "owner")

    def __init__(self, peer: "BssapPeer", connection: Connection, call: int | None = None) -> None:
        super().__init__(peer, call)
        self.connection = connection
        self.owner: ConnectionOwner | None = None
        self._is_new = False
        self._clearing: Timer | None = None
        self._then: tuple[Callable[[], None], ...] = ()
        connection.user = self

    def _transmit(self, data: bytes) -> None:
        if self._is_new and self.connection.state is State.REQUESTED:
            self._is_new = False
            self.connection.request(BSSAP_SSN, data)
        else:
            self.connection.send(data)

    def _dispatch(self, message: Message) -> bool:
        if self.owner:
            return self.owner.on_message(message)
        if isinstance(message, bssmap.ClearComplete):
            self.connection.release("cleared")
        else:
            self.discard(f"{message.NAME} crossed the clearing", kind=Kind.IGNORED)
        return True

    def clear(self, cause: int = Cause.CALL_CONTROL) -> None:
        """Send CLEAR COMMAND, once at most. The owner hears no more of this connection."""
        if self._is_new:  # An injected fault has kept its first message back.
            self.owner = None
            self.connection.drop("never requested")
        elif self._retire() and self.connection.state in (State.OPEN, State.REQUESTED):
            self.send(bssmap.ClearCommand(cause=cause))

    def when_released(self, then: Callable[[], None]) -> None:
        """Run this once the connection is released, and what it held is free at the peer."""
        if self.connection.user is self:
            self._then += (then,)
        else:
            then()

    def cleared(self) -> None:
        """Answer CLEAR COMMAND. The MSC then releases the connection, or in the end we do."""
        if self._retire():
            self.send(bssmap.ClearComplete())

    def _retire(self) -> bool:
        self.owner = None
        if self._clearing or self.connection.state is State.CLOSED:
            return False
        self._clearing = Timer(self.peer.stack.timers)
        self._clearing.start(self.peer.stack.timeouts.clear, self._overdue)
        return True

    def _overdue(self) -> None:
        self.discard("the peer did not finish clearing in time; releasing the connection")
        self.connection.release("not cleared in time")

    def on_closed(self, reason: str) -> None:
        if self._clearing:
            self._clearing.stop()
        for then in self._then:
            then()
        owner, self.owner = self.owner, None
        if owner:
            owner.on_closed(reason)


class BssapPeer(BssapPort):
    """The other end of an A interface. It is up once a RESET has been acknowledged either way."""

    def __init__(self, stack: Stack, point_code: int, coding: Coding, bss_name: str) -> None:
        super().__init__(self)
        self.stack = stack
        self.events = stack.events
        self.faults = stack.faults
        self.point_code = point_code
        self.name = stack.router.name(point_code)
        self.bss_name = bss_name
        self.coding = coding
        self.encode: Callable[[Message, Coding], bytes] = bssap.encode
        self.is_up = False
        self._reset = Timer(stack.timers)
        self._next_step: Callable[[], None] | None = None
        """What the RESET procedure does once the old connections are gone."""
        stack.sccp.bind(point_code, BSSAP_SSN, self)
        self.batches = stack.sccp.batches[point_code]

    accept: Callable[[BssapConnection], ConnectionOwner]
    """Gives an owner to each connection that the peer opens."""

    def came_up(self) -> None:
        raise NotImplementedError

    def on_unhandled(self, port: BssapPort, message: Message) -> bool:
        """Take a message that no owner has taken. Return False if the peer may not send it."""
        return False

    def on_reset(self) -> None:
        """A RESET has come or is going out: forget what the peer has told us of itself."""

    def connect(
        self, first: Message, owner: ConnectionOwner, call: int | None = None
    ) -> BssapConnection | None:
        """Open a connection, or return None if the peer is down or has too many."""
        connection = self.stack.sccp.open(self.point_code) if self.is_up else None
        if connection is None:
            return None
        channel = BssapConnection(self, connection, call)
        channel.owner, channel._is_new = owner, True
        channel.send(first)
        return channel

    def on_connection(self, connection: Connection) -> bool:
        if not self.is_up:
            self.discard("a connection request came before the RESET procedure was done")
            return False
        channel = BssapConnection(self, connection)
        channel.owner = self.accept(channel)
        return True

    def on_unitdata(self, data: bytes) -> None:
        self.on_data(data)

    def _transmit(self, data: bytes) -> None:
        self.stack.sccp.send_unitdata(self.point_code, BSSAP_SSN, data[:MAX_DATA])

    def _dispatch(self, message: Message) -> bool:
        if isinstance(message, bssmap.Reset):
            self._go_down(f"RESET came with cause {message.cause:#04x}")
            self.on_reset()
            self._when_clear(self._acknowledge)
        elif not isinstance(message, bssmap.ResetAcknowledge):
            return False
        elif self._reset.is_running:
            self._when_clear(lambda: self._go_up("it acknowledged our RESET"))
        else:
            self.discard("no RESET awaits this RESET ACKNOWLEDGE any more", kind=Kind.IGNORED)
        return True

    def reset(self, reason: str) -> None:
        """Start the RESET procedure (TS 48.008 §3.1.4.1), and repeat it until it is answered."""
        self._go_down(reason)
        self.on_reset()
        self._when_clear(lambda: self._send_reset(reason))

    def _when_clear(self, step: Callable[[], None]) -> None:
        """With many calls that takes several turns, and the latest news decides what follows."""
        self._reset.stop()
        self._next_step = step
        self.batches.then(lambda: self._take(step))

    def _take(self, step: Callable[[], None]) -> None:
        if step is self._next_step:
            self._next_step = None
            step()

    def _acknowledge(self) -> None:
        self.send(bssmap.ResetAcknowledge())
        self._go_up("its RESET is acknowledged")

    def _send_reset(self, reason: str) -> None:
        self._reset.start(self.stack.timeouts.reset, lambda: self.reset(reason))
        if self.stack.router.candidates(self.point_code):
            self.send(bssmap.Reset(cause=Cause.EQUIPMENT_FAILURE))

    def on_reachable(self) -> None:
        if not self.is_up and not self._next_step:
            self.reset("its link is up")

    def on_unreachable(self, reason: str) -> None:
        self._next_step = None
        self._go_down(reason)
        self.await_reset()

    def await_reset(self) -> None:
        """Give the peer time to send RESET before we look for it with ours."""
        self._reset.start(self.stack.timeouts.reset, lambda: self.reset("it has sent no RESET"))

    def _go_up(self, reason: str) -> None:
        self.is_up = True
        self._reset.stop()
        self.events.emit(Kind.PEER_UP, reason, bss=self.bss_name)
        self.came_up()

    def _go_down(self, reason: str) -> None:
        if self.is_up:
            self.is_up = False
            self.events.emit(Kind.PEER_DOWN, reason, bss=self.bss_name)
            self.stack.sccp.drop_all(self.point_code, reason)
