"""The SCCP of one node: subsystems, connectionless traffic, and the table of connections."""

from typing import Protocol

from msc.codec import sccp
from msc.codec.base import DecodeError
from msc.codec.sccp import Address
from msc.events import Kind
from msc.sigtran.connection import Connection, State
from msc.sigtran.routing import Router
from msc.timers import Timer

_TICKS_PER_TEST = 7
_UNEQUIPPED_USER, _RETURN_ON_ERROR = 4, 0x80
_REFUSED_CONGESTION, _REFUSED_UNEQUIPPED, _REFUSED_NOT_READY = 0x01, 0x13, 0x0A


class Subsystem(Protocol):
    """A user of SCCP, towards one peer."""

    def on_unitdata(self, data: bytes) -> None: ...

    def on_connection(self, connection: Connection) -> bool:
        """Set the connection's user and return True, or refuse it."""

    def on_reachable(self) -> None: ...

    def on_unreachable(self, reason: str) -> None: ...


class Endpoint:
    max_connections = 200_000
    """Per peer."""

    def __init__(self, router: Router) -> None:
        self.router = router
        router.upper = self
        self.tick = 0
        """Time in coarse steps. One sweep per step serves every connection's inactivity timers."""
        self._users: dict[int, tuple[int, Subsystem]] = {}
        self._connections: dict[int, dict[int, Connection]] = {}
        self._last_reference = 0
        self._sweep = Timer(router.timers)

    def bind(self, point_code: int, ssn: int, user: Subsystem) -> None:
        self._users[point_code] = ssn, user
        self._connections[point_code] = {}
        self.router.names[point_code] = self.router.name(point_code)

    def count(self, point_code: int | None = None) -> int:
        """The connections to one peer, or to all."""
        if point_code is None:
            return sum(map(len, self._connections.values()))
        return len(self._connections[point_code])

    def open(self, point_code: int) -> Connection | None:
        """A new connection, or None at the limit."""
        table = self._connections[point_code]
        if len(table) >= self.max_connections:
            self.discard(point_code, f"a peer may have {self.max_connections} SCCP connections")
            return None
        reference = self._last_reference % 0xFFFFFE + 1
        while reference in table:
            reference = reference % 0xFFFFFE + 1
        self._last_reference = reference
        table[reference] = Connection(self, reference, point_code)
        if not self._sweep.is_running:
            self._schedule_sweep()
        return table[reference]

    def forget(self, connection: Connection) -> None:
        table = self._connections[connection.point_code]
        del table[connection.local]
        if not table and not self.count():
            self._sweep.stop()

    def drop_all(self, point_code: int, reason: str) -> None:
        connections = list(self._connections[point_code].values())
        for connection in connections:  # All first, so that no user sends on one of the others.
            connection.state = State.RELEASING
        for connection in connections:
            connection.drop(reason)

    def _schedule_sweep(self) -> None:
        self._sweep.start(self.router.timeouts.sccp_send_inactivity / _TICKS_PER_TEST, self._check)

    def _check(self) -> None:
        self.tick += 1
        self._schedule_sweep()
        timeouts = self.router.timeouts
        limit = _TICKS_PER_TEST * timeouts.sccp_receive_inactivity / timeouts.sccp_send_inactivity
        for table in self._connections.values():
            for connection in list(table.values()):
                connection.check_activity(_TICKS_PER_TEST, limit)

    def send(self, point_code: int, message: sccp.Sccp) -> None:
        self.router.send(point_code, sccp.encode(message))

    def send_unitdata(self, point_code: int, ssn: int, data: bytes, ordered: bool = False) -> None:
        called, calling = Address(point_code, ssn), Address(self.router.point_code, ssn)
        message = sccp.Unitdata(protocol_class=ordered, called=called, calling=calling, data=data)
        self.send(point_code, message)

    def discard(self, point_code: int, reason: str, data: bytes = b"", late: bool = False) -> None:
        """Log a discard. One that is only `late` crossed a release, which is nobody's fault."""
        kind = Kind.IGNORED if late else Kind.DISCARDED
        self.router.events.emit(
            kind, reason, bss=self.router.name(point_code), octets=data[:64] or None
        )

    def reachable(self, point_code: int) -> None:
        self._users[point_code][1].on_reachable()

    def unreachable(self, point_code: int, reason: str) -> None:
        self._users[point_code][1].on_unreachable(reason)

    def receive(self, opc: int, data: bytes) -> None:
        if (dt1 := sccp.decode_dt1(data)) and (connection := self._connections[opc].get(dt1[0])):
            connection.deliver(dt1[1])
            return
        try:
            message = sccp.decode(data)
        except DecodeError as error:
            self.discard(opc, str(error), data)
            return
        match message:
            case sccp.Unitdata() | sccp.ExtendedUnitdata():
                self._unitdata(opc, message)
            case sccp.UnitdataService():
                self.discard(opc, f"our message came back with cause {message.cause}", data)
            case sccp.ConnectionRequest():
                self._accept(opc, message)
            case _ if connection := self._connections[opc].get(vars(message)["destination"]):
                connection.receive(message)
            case _:
                self._stray(opc, message)

    def _unitdata(self, opc: int, message: sccp.Unitdata | sccp.ExtendedUnitdata) -> None:
        ssn, user = self._users[opc]
        if message.called.ssn == ssn:
            user.on_unitdata(message.data)
        elif message.called.ssn == sccp.MANAGEMENT_SSN:
            self._manage(opc, message.data)
        else:
            self.discard(opc, f"subsystem {message.called.ssn} is not served", message.data)
            if message.protocol_class & _RETURN_ON_ERROR:
                returned = sccp.UnitdataService(
                    cause=_UNEQUIPPED_USER,
                    called=message.calling,
                    calling=message.called,
                    data=message.data,
                )
                self.send(opc, returned)

    def _manage(self, opc: int, data: bytes) -> None:
        """Subsystem management (Q.714 §5.3): format, subsystem, point code, multiplicity."""
        ssn, user = self._users[opc]
        if len(data) < 5:
            self.discard(opc, "SCCP management message is cut short", data)
        elif data[0] == sccp.SST and data[1] in (ssn, sccp.MANAGEMENT_SSN):
            self.send_unitdata(opc, sccp.MANAGEMENT_SSN, bytes([sccp.SSA]) + data[1:5])
        elif data[:4] == bytes([sccp.SSP, ssn]) + opc.to_bytes(2, "little"):
            user.on_unreachable("it reports its subsystem prohibited")
        elif data[:2] == bytes([sccp.SSA, ssn]):
            user.on_reachable()
        else:
            self.discard(opc, "SCCP management message about another subsystem", data, late=True)

    def _accept(self, opc: int, request: sccp.ConnectionRequest) -> None:
        ssn, user = self._users[opc]
        if request.called.ssn != ssn:
            self.discard(opc, f"subsystem {request.called.ssn} is not served")
            cause = _REFUSED_UNEQUIPPED
        elif (connection := self.open(opc)) is None:
            cause = _REFUSED_CONGESTION
        elif not user.on_connection(connection):
            connection.drop("refused")
            cause = _REFUSED_NOT_READY
        else:
            connection.confirm(request.source)
            connection.deliver(request.data)
            return
        self.send(opc, sccp.ConnectionRefused(destination=request.source, cause=cause))

    def _stray(self, opc: int, message: sccp.Sccp) -> None:
        """A message for a connection that we do not have (Q.714 annex B)."""
        self.discard(opc, f"SCCP {message.NAME} is for no connection that we have", late=True)
        if isinstance(message, sccp.ConnectionConfirm | sccp.InactivityTest):
            self.send(opc, sccp.Released(destination=message.source, source=message.destination))
        elif isinstance(message, sccp.Released):
            ours = message.destination
            self.send(opc, sccp.ReleaseComplete(destination=message.source, source=ours))
