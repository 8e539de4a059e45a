"""Finds another link to a peer whose link is lost, before the peer's calls are given up.

A `Failover` takes the lost link's place in the routing table. It looks at two kinds of link:

- A candidate is active and may lead to the peer. It is tested with SCCP SST, which the peer
  answers. If there is only one, it carries the traffic meanwhile; otherwise traffic is held.
- A standby is up but not active. It is asked to take over, and the application server is then
  pending (RFC 4666 §4.3.2).

The fail-over ends when a link is known to reach the peer, when its timer expires, or when no
link is left to wait for. docs/links.md describes the cases.
"""

from enum import Enum, auto
from functools import partial
from typing import TYPE_CHECKING

from msc.events import Kind
from msc.sigtran.association import Association, Context
from msc.timers import Timer

if TYPE_CHECKING:
    from msc.sigtran.routing import Router

MAX_HELD = 10_000
_TESTS = 5
"""SST is sent this often within the `reset` timer. A peer may answer the first on the lost link."""


class FailoverState(Enum):
    STARTED = auto()
    TESTING = auto()
    PENDING = auto()
    PENDING_AND_TESTING = auto()
    ENDED = auto()


class Input(Enum):
    NEW_CANDIDATE = auto()
    NEW_STANDBY = auto()
    NO_LINK_LEFT = auto()


STARTED, TESTING, PENDING, PENDING_AND_TESTING, ENDED = FailoverState
_TRANSITIONS = {
    # A standby may answer by connecting afresh, so a pending fail-over outlasts its last link.
    STARTED: {Input.NEW_CANDIDATE: TESTING, Input.NEW_STANDBY: PENDING, Input.NO_LINK_LEFT: ENDED},
    TESTING: {Input.NEW_STANDBY: PENDING_AND_TESTING, Input.NO_LINK_LEFT: ENDED},
    PENDING: {Input.NEW_CANDIDATE: PENDING_AND_TESTING},
    PENDING_AND_TESTING: {},
    ENDED: {},
}


class Failover:
    def __init__(self, router: "Router", point_code: int, lost: Association, reason: str) -> None:
        self.state = STARTED
        self.wire = lost.wire
        self.uses_circuits = lost.uses_circuits
        self._router = router
        self._point_code = point_code
        self._context = lost.context_of(point_code)
        self._lost = lost
        self._reason = reason
        self._candidates: list[Association] = []
        self._standbys: list[Association] = []
        self._interim: Association | None = None
        """The candidate that carries the traffic meanwhile. Without one, traffic is held."""
        self._held: list[bytes] = []
        self._timer = Timer(router.timers)

    def context_of(self, point_code: int) -> Context:
        return self._context

    @property
    def is_pending(self) -> bool:
        """Whether the application server still waits for a standby to become active."""
        return self.state in (PENDING, PENDING_AND_TESTING) and not self._same_server

    def _has_same_context(self, link: Association) -> bool:
        is_active = self._context is not None and self._context in link.active
        return is_active and not link.is_to_gateway and self._point_code not in link.unavailable

    @property
    def _same_server(self) -> list[Association]:
        """The candidates that are active in the lost link's application server.

        Two BSCs may use the same context, so a link counts only while it has no other peer there.
        """
        links = filter(self._has_same_context, self._candidates)
        return [link for link in links if self._context in link.contexts_without_peer]

    def _advance(self, event: Input) -> FailoverState:
        self.state = _TRANSITIONS[self.state].get(event, self.state)
        return self.state

    def review(self) -> None:
        """Look at all links again, after one of them has changed."""
        router, peer = self._router, self._point_code
        links = router.associations
        if replacement := next((link for link in links if link.reaches(peer)), None):
            router.learn(peer, replacement, announce=False)
            return
        tested, asked = self._candidates, self._standbys
        self._candidates = [k for k in links if k.may_reach(peer) or self._has_same_context(k)]
        others = [] if self._same_server else [link for link in links if link is not self._lost]
        self._standbys = [link for link in others if link.is_standby_for(peer, self._context)]
        usable = self._same_server or self._candidates + self._standbys
        if not usable and self._advance(Input.NO_LINK_LEFT) is ENDED:
            self._give_up(self._reason)
            return
        self._interim = None
        # SCCPlite has no destination, so the wrong BSC would take the messages for its own.
        if len(usable) == 1 and usable[0] in self._candidates and not usable[0].uses_circuits:
            self._interim = usable[0]
        for standby in [link for link in self._standbys if link not in asked]:
            if self.state is STARTED:
                late = f"{self._reason}, and no standby link took over"
                self._timer.start(router.timeouts.recovery, partial(self._give_up, late))
            self._advance(Input.NEW_STANDBY)
            standby.request_takeover(peer, self._context, self._lost)
        if any(link not in tested for link in self._candidates):
            self._advance(Input.NEW_CANDIDATE)
            self._test(_TESTS)
        if self._interim:
            self._send_held(self._interim)

    def _test(self, times: int) -> None:
        router, peer = self._router, self._point_code
        if times:
            self._timer.start(router.timeouts.reset / _TESTS, lambda: self._test(times - 1))
            for link in self._candidates:
                link.transfer(peer, router.sccp.status_test(peer))
        elif links := self._same_server:
            links[0].add_peer(peer, self._context)
            router.learn(peer, links[0], announce=False)
        else:
            self._give_up(f"{self._reason}, and the peer does not answer on another link")

    def transfer(self, dpc: int, data: bytes) -> None:
        if self._interim:
            self._interim.transfer(dpc, data)
        elif len(self._held) < MAX_HELD:
            self._held.append(data)
        else:
            self._log(Kind.DISCARDED, f"{MAX_HELD} messages wait for a link already")

    def _send_held(self, link: Association) -> None:
        self.wire = link.wire
        held, self._held = self._held, []
        for data in held:
            link.transfer(self._point_code, data)

    def complete(self, link: Association) -> None:
        """End the fail-over, because this link has become the peer's route."""
        self.state = ENDED
        self._timer.stop()
        self._send_held(link)
        self._log(Kind.NOTICE, f"the peer's traffic has moved to this link, after {self._reason}")

    def _give_up(self, reason: str) -> None:
        self.state = ENDED
        self._timer.stop()
        del self._router.routes[self._point_code]
        self._router.notify_server_states()
        if self._held:
            self._log(Kind.IGNORED, f"no link took the held messages: {len(self._held)} are lost")
        self._router.sccp.unreachable(self._point_code, reason)

    def _log(self, kind: Kind, reason: str) -> None:
        name = self._router.name(self._point_code)
        self._router.events.emit(kind, reason, bss=name, link=self.wire.name)
