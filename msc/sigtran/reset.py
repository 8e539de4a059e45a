"""The RESET procedure of one A interface (GSM 08.08 §3.1.4.1), which both ends run alike.

The peer is up once a RESET has been acknowledged in either direction. Before we send RESET or
RESET ACKNOWLEDGE, we drop all connections to the peer. With many calls that takes several turns
of the event loop, so it has states of its own, and the latest input decides what is sent.

    DOWN -> CLEARING_BEFORE_RESET -> RESET_SENT -> UP      our RESET, repeated until answered
    any  -> CLEARING_BEFORE_ACK -> UP                      the peer's RESET
"""

from enum import Enum, auto
from typing import Protocol

from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import Cause
from msc.events import Kind
from msc.sigtran.stack import Stack
from msc.timers import Timer


class ResetState(Enum):
    DOWN = auto()
    CLEARING_BEFORE_RESET = auto()
    RESET_SENT = auto()
    CLEARING_BEFORE_ACK = auto()
    UP = auto()


class Input(Enum):
    START = auto()  # An operator asks for RESET, or the `reset` timer expires.
    REACHABLE = auto()
    UNREACHABLE = auto()
    RESET = auto()
    RESET_ACKNOWLEDGE = auto()


DOWN, CLEARING_BEFORE_RESET, RESET_SENT, CLEARING_BEFORE_ACK, UP = ResetState
_TRANSITIONS = {
    # The states in which an input counts, and the state that it leads to.
    Input.START: (set(ResetState), CLEARING_BEFORE_RESET),
    Input.REACHABLE: ({DOWN, RESET_SENT}, CLEARING_BEFORE_RESET),
    Input.UNREACHABLE: (set(ResetState), DOWN),
    Input.RESET: (set(ResetState), CLEARING_BEFORE_ACK),
    Input.RESET_ACKNOWLEDGE: ({RESET_SENT}, UP),
}


class ResetUser(Protocol):
    point_code: int
    bss_name: str

    def send(self, message: Message) -> None: ...

    def came_up(self) -> None: ...

    def on_reset(self) -> None: ...


class ResetProcedure:
    def __init__(self, stack: Stack, user: ResetUser) -> None:
        self.state = DOWN
        self.epoch = 0
        """Goes up when the peer goes down or becomes unreachable. Older messages are obsolete."""
        self._stack = stack
        self._user = user
        self._timer = Timer(stack.timers)
        self._inputs = 0

    def handle(self, event: Input, reason: str) -> bool:
        """Return False, and change nothing, if the input does not count in this state."""
        states, target = _TRANSITIONS[event]
        if self.state not in states:
            return False
        self._timer.stop()
        self._inputs += 1
        inputs, point_code = self._inputs, self._user.point_code
        if target is UP:
            self._come_up(reason)
            return True
        was_up, self.state = self.state is UP, target
        if was_up or target is DOWN:
            self.epoch += 1
        if was_up:
            self._stack.events.emit(Kind.PEER_DOWN, reason, bss=self._user.bss_name)
            self._stack.sccp.drop_all(point_code, reason)
        if target is DOWN:
            self.await_reset()
        else:
            self._user.on_reset()
            self._stack.sccp.batches[point_code].then(lambda: self._on_cleared(inputs))
        return True

    def await_reset(self) -> None:
        """Send RESET when the `reset` timer expires, unless an input comes first."""
        reason = "the peer has neither sent nor acknowledged RESET"
        self._timer.start(self._stack.timeouts.reset, lambda: self.handle(Input.START, reason))

    def _on_cleared(self, inputs: int) -> None:
        if inputs != self._inputs:  # A later input has decided what follows.
            return
        if self.state is CLEARING_BEFORE_ACK:
            self._user.send(bssmap.ResetAcknowledge())
            self._come_up("we acknowledged the peer's RESET")
            return
        self.await_reset()
        if self._stack.router.candidates(self._user.point_code):
            self.state = RESET_SENT
            self._user.send(bssmap.Reset(cause=Cause.EQUIPMENT_FAILURE))
        else:
            self.state = DOWN

    def _come_up(self, reason: str) -> None:
        self.state = UP
        self._stack.events.emit(Kind.PEER_UP, reason, bss=self._user.bss_name)
        self._user.came_up()
