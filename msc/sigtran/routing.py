"""Which association leads to which point code."""

from collections.abc import Callable
from typing import Protocol

from msc.codec.sccp import format_point_code
from msc.config import Config
from msc.events import Events, Kind
from msc.timers import Timer, Timers

Tap = Callable[[bool, bytes], None]
"""Is shown each M3UA message of a link, and whether it is outgoing."""


class Wire(Protocol):
    """One connected socket, as the protocols see it."""

    name: str
    tap: Tap | None

    def send(self, frame: bytes, stream: int = 0) -> None: ...

    def close(self, reason: str) -> None: ...


class WireUser(Protocol):
    """A protocol, as its socket sees it."""

    def frame_length(self, buffer: bytes, at: int) -> int: ...

    def receive(self, frame: bytes) -> None: ...

    def closed(self, reason: str) -> None: ...


class Upper(Protocol):
    """SCCP, as the router sees it."""

    def receive(self, opc: int, data: bytes) -> None: ...

    def reachable(self, point_code: int) -> None: ...

    def unreachable(self, point_code: int, reason: str) -> None: ...


class Association:
    """What M3UA and SCCPlite links share: being active or not, and the heartbeat."""

    uses_circuits = False

    def __init__(self, router: "Router", wire: Wire) -> None:
        self.router = router
        self.wire = wire
        self.is_active = False
        self.is_gateway = False
        """True for a link that we opened."""
        self._was_heard = False
        self._was_probed = False
        self._heartbeat = Timer(router.timers)
        self._heartbeat.start(router.timeouts.heartbeat, self._beat)

    @staticmethod
    def frame_length(buffer: bytes, at: int) -> int:
        raise NotImplementedError

    def receive(self, frame: bytes) -> None:
        raise NotImplementedError

    def transfer(self, dpc: int, data: bytes) -> None:
        raise NotImplementedError

    @property
    def leads_further(self) -> bool:
        """Whether there may be more behind it than the peers that it has shown."""
        return self.is_gateway and not self.uses_circuits

    def _probe(self) -> None:
        raise NotImplementedError

    def _beat(self) -> None:
        """Probe a link that was silent for one period, and close it after a second."""
        if self._was_probed and not self._was_heard:
            self.wire.close("the peer does not answer the heartbeat")
            return
        self._was_probed, self._was_heard = not self._was_heard, False
        self._heartbeat.start(self.router.timeouts.heartbeat, self._beat)
        if self._was_probed:
            self._probe()

    def _activate(self) -> None:
        if not self.is_active:
            self.is_active = True
            self.router.events.emit(
                Kind.LINK_UP,
                "the link carries traffic",
                link=self.wire.name,
                outgoing=self.is_gateway,
            )
            self.router.add(self)

    def _deactivate(self, reason: str) -> None:
        if self.is_active:
            self.is_active = False
            self.router.events.emit(Kind.LINK_DOWN, reason, link=self.wire.name)
            self.router.remove(self, reason)

    def _discard(self, reason: str, frame: bytes) -> None:
        self.router.events.emit(Kind.DISCARDED, reason, link=self.wire.name, octets=frame[:64])

    def closed(self, reason: str) -> None:
        self._heartbeat.stop()
        self._deactivate(reason)


class Router:
    """Learns routes from registrations, DAVA and traffic. Only configured peers get one."""

    upper: Upper

    def __init__(self, config: Config, point_code: int, timers: Timers, events: Events) -> None:
        self.point_code = point_code
        self.timers = timers
        self.timeouts = config.timers
        self.events = events
        self.lab_names = config.names
        self.names: dict[int, str] = {}
        """The peers that this node talks to."""
        self.routes: dict[int, Association] = {}
        self._active: dict[Association, set[int]] = {}
        """Each active association, with the point codes that it has said it cannot reach."""

    def name(self, point_code: int) -> str:
        return self.lab_names.get(point_code) or format_point_code(point_code)

    def add(self, association: Association) -> None:
        self._active[association] = set()
        if association.is_gateway:
            for point_code in self.names.keys() - self.routes.keys():
                self.upper.reachable(point_code)

    def remove(self, association: Association, reason: str) -> None:
        del self._active[association]
        for point_code in [pc for pc, route in self.routes.items() if route is association]:
            self._drop(point_code, reason)

    def learn(self, point_code: int, association: Association, announce: bool = True) -> None:
        """The link that a peer used last wins: it may be back before its old link has died."""
        if point_code not in self.names or self.routes.get(point_code) is association:
            return
        self.routes[point_code] = association
        barred = self._active[association]
        is_news = point_code in barred or not association.is_gateway  # See `add`.
        barred.discard(point_code)
        if announce and is_news:
            self.upper.reachable(point_code)

    def forget(self, point_code: int, association: Association, reason: str) -> None:
        if point_code in self.names and association in self._active:
            self._active[association].add(point_code)
            if self.routes.get(point_code) is association:
                self._drop(point_code, reason)

    def _drop(self, point_code: int, reason: str) -> None:
        del self.routes[point_code]
        self.upper.unreachable(point_code, reason)

    def deliver(self, association: Association, opc: int, data: bytes) -> None:
        if self.routes.get(opc) is association:
            self.upper.receive(opc, data)
        elif opc in self.names:
            self.learn(opc, association, announce=False)
            self.upper.receive(opc, data)
            self.upper.reachable(opc)
        else:
            reason = f"point code {self.name(opc)} ({opc}) is not in the configuration"
            self.events.emit(Kind.DISCARDED, reason, link=association.wire.name)

    def candidates(self, dpc: int) -> list[Association]:
        """The route, or without one the gateways and the links that have not named their peer."""
        if route := self.routes.get(dpc):
            return [route]
        named = set(self.routes.values())
        return [
            association
            for association, barred in self._active.items()
            if dpc not in barred and (association.leads_further or association not in named)
        ]

    def send(self, dpc: int, data: bytes) -> None:
        if route := self.routes.get(dpc):
            route.transfer(dpc, data)
        elif candidates := self.candidates(dpc):
            for association in candidates:
                association.transfer(dpc, data)
        else:
            self.events.emit(Kind.DISCARDED, f"no link leads to {self.name(dpc)}")
