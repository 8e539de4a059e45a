"""The clearing of a dedicated connection whose assignment is still unanswered (rule S6).

The MSC waits for the answer, for two reasons. The mobile is between two channels and would miss a
TERMINATION. And if CLEAR COMMAND comes during the assignment, osmo-bsc also releases the group
channel, but goes on sending notifications for the call.
"""

from msc.anchor.bss.leg import BssLeg
from msc.anchor.call.leg import LegState
from msc.codec import bssmap, gcc
from msc.codec.base import Message
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

MAX_WAIT_SECONDS = 2


class DeferredClear:
    """Owns the connection while it waits. `from_group` and `to_group` describe the assignment."""

    def __init__(
        self,
        leg: BssLeg,
        connection: BssapConnection,
        cause: int,
        termination: gcc.Termination | None,
        from_group: bool,
        to_group: bool,
    ) -> None:
        self._leg = leg
        self._connection = connection
        self._cause = cause
        self._termination = termination
        self._from_group = from_group
        self._to_group = to_group
        self._timer = leg.call.context.new_timer()
        self._timer.start(MAX_WAIT_SECONDS, lambda: self._clear(is_on_group_channel=None))
        connection.owner = self
        leg.deferred_clears += 1
        if to_group and leg.signalling:
            leg.signalling.on_caller_clear_deferred()

    def on_message(self, message: Message) -> bool:
        if isinstance(message, bssmap.AssignmentComplete):
            self._clear(is_on_group_channel=self._to_group)
        elif isinstance(message, bssmap.AssignmentFailure | bssmap.ClearRequest):
            self._clear(is_on_group_channel=self._from_group)
        else:
            reason = f"{message.NAME} is ignored, because the connection is about to be cleared"
            self._connection.discard(reason, kind=Kind.IGNORED)
        return True

    def on_closed(self, reason: str) -> None:
        self._clear(is_on_group_channel=False)

    def _clear(self, is_on_group_channel: bool | None) -> None:
        """`is_on_group_channel` says where the mobile is, or is None if that is unknown."""
        leg = self._leg
        self._timer.stop()
        leg.deferred_clears -= 1
        if self._termination:
            group_connection = leg.connection if is_on_group_channel else None
            (group_connection or self._connection).send(self._termination)
        self._connection.clear(self._cause)
        if leg.state is LegState.CLEARING_DEFERRED:
            leg.release()
        elif self._to_group and leg.signalling:
            leg.signalling.on_caller_cleared(is_on_group_channel is not False)
