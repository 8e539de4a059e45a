"""Finds another way to a peer whose link has gone, before its calls are given up."""

from typing import TYPE_CHECKING

from msc.events import Kind
from msc.sigtran.association import Association, Context
from msc.timers import Timer

if TYPE_CHECKING:
    from msc.sigtran.routing import Router

MAX_HELD = 10_000
_TESTS = 5
"""Within the `reset` timer. A peer may answer the first on the link that is gone."""


class Failover:
    """Stands in as the peer's route. It ends when the peer is heard, or there is no hope left."""

    def __init__(self, router: "Router", point_code: int, lost: Association, reason: str) -> None:
        self.wire = lost.wire
        self.uses_circuits = lost.uses_circuits
        self._router = router
        self._point_code = point_code
        self._context = lost.context_of(point_code)
        self._lost = lost
        self._reason = reason
        self._guesses: list[Association] = []
        """Active links that may lead to the peer."""
        self._standbys: list[Association] = []
        self._is_pending = False
        """A standby was called up. It may answer by connecting afresh, so the wait goes on."""
        self._trial: Association | None = None
        """The guess that carries the traffic meanwhile. Without one, traffic is held."""
        self._held: list[bytes] = []
        self._timer = Timer(router.timers)

    def context_of(self, point_code: int) -> Context:
        return self._context

    def _is_alike(self, link: Association) -> bool:
        """Whether the far end says that it serves the same application server."""
        is_active = self._context is not None and self._context in link.active
        return is_active and not link.leads_further and self._point_code not in link.barred

    @property
    def _twins(self) -> list[Association]:
        """Two BSCs may bring one context, so it counts while no other peer has shown up in it."""
        return [g for g in self._guesses if self._is_alike(g) and self._context in g.unnamed]

    def review(self) -> None:
        router, peer = self._router, self._point_code
        links = router.associations
        if heir := next((link for link in links if link.reaches(peer)), None):
            router.learn(peer, heir, announce=False)
            return
        tested, called = self._guesses, self._standbys
        self._guesses = [link for link in links if link.may_reach(peer) or self._is_alike(link)]
        others = [] if self._twins else [link for link in links if link is not self._lost]
        self._standbys = [link for link in others if link.stands_by(peer, self._context)]
        hopes = self._twins or self._guesses + self._standbys
        self._is_pending |= bool(self._standbys)
        if not hopes and not self._is_pending:
            self._give_up(self._reason)
            return
        # SCCPlite has no destination, so the wrong BSC would take the messages for its own.
        is_clear = len(hopes) == 1 and hopes[0] in self._guesses and not hopes[0].uses_circuits
        self._trial = hopes[0] if is_clear else None
        for standby in self._standbys:
            if standby not in called:
                standby.call_up(self._context, self._lost)
        if any(guess not in tested for guess in self._guesses):
            self._test(_TESTS)
        elif not self._timer.is_running:
            late = f"{self._reason}, and no standby link took over"
            self._timer.start(router.timeouts.recovery, lambda: self._give_up(late))
        if self._trial:
            self._release(self._trial)

    def _test(self, times: int) -> None:
        router, peer = self._router, self._point_code
        if times:
            self._timer.start(router.timeouts.reset / _TESTS, lambda: self._test(times - 1))
            for guess in self._guesses:
                guess.transfer(peer, router.upper.status_test(peer))
        elif twins := self._twins:
            twins[0].show(peer, self._context)
            router.learn(peer, twins[0], announce=False)
        else:
            self._give_up(f"{self._reason}, and it does not answer on another link")

    def transfer(self, dpc: int, data: bytes) -> None:
        if self._trial:
            self._trial.transfer(dpc, data)
        elif len(self._held) < MAX_HELD:
            self._held.append(data)
        else:
            self._log(Kind.DISCARDED, f"{MAX_HELD} messages wait for a link already")

    def _release(self, link: Association) -> None:
        self.wire = link.wire
        held, self._held = self._held, []
        for data in held:
            link.transfer(self._point_code, data)

    def found(self, link: Association) -> None:
        self._timer.stop()
        self._release(link)
        self._log(Kind.NOTICE, f"it goes on over this link, after {self._reason}")

    def _give_up(self, reason: str) -> None:
        self._timer.stop()
        del self._router.routes[self._point_code]
        for standby in self._standbys:
            standby.stand_down(self._context)
        if self._held:
            self._log(Kind.IGNORED, f"no link took the held messages: {len(self._held)} are lost")
        self._router.upper.unreachable(self._point_code, reason)

    def _log(self, kind: Kind, reason: str) -> None:
        name = self._router.name(self._point_code)
        self._router.events.emit(kind, reason, bss=name, link=self.wire.name)
