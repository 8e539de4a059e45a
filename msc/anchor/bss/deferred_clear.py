"""The clearing of a dedicated connection while the mobile's channel is not known (rule S6).

The MSC waits for the BSS to report the channel, for two reasons. The mobile is between two channels
and would miss a TERMINATION. And if CLEAR COMMAND comes during the assignment, osmo-bsc also
releases the group channel, but goes on sending notifications for the call.
"""

from enum import Enum, auto

from msc.anchor.bss.bearer import uses_bearer
from msc.anchor.bss.leg import BssLeg
from msc.anchor.call.leg import LegState
from msc.codec import bssmap, gcc
from msc.codec.base import Message
from msc.codec.bssmap_ie import Cause
from msc.codec.identity import Cell
from msc.events import Kind
from msc.sigtran.bssap import BssapConnection

MAX_WAIT_SECONDS = 2
CHOICE_SECONDS = 0.25
"""A BSS that has chosen the group channel sends CLEAR REQUEST immediately after its COMPLETE
message (GSM 08.08 §3.1.1.1). Without one in this time, the channel is a dedicated one."""


class Wait(Enum):
    """The first three wait for the answer to an assignment, and say what was asked for."""

    EITHER_CHANNEL = auto()
    DEDICATED_CHANNEL = auto()
    LEAVING_GROUP_CHANNEL = auto()
    CHOICE = auto()
    """The procedure is complete, and CLEAR REQUEST "joined group call channel" may follow."""


class DeferredClear:
    """Owns the connection while it waits."""

    def __init__(
        self,
        leg: BssLeg,
        connection: BssapConnection,
        cell: Cell | None,
        state: Wait,
        cause: int,
        termination: gcc.Termination | None,
    ) -> None:
        self.state = state
        self._leg = leg
        self._connection = connection
        self._cell = cell
        self._cause = cause
        self._termination = termination
        self._may_join_group = state in (Wait.EITHER_CHANNEL, Wait.CHOICE)
        self._timer = leg.call.context.new_timer()
        if state is Wait.CHOICE:
            self._await_choice()
        else:
            self._timer.start(MAX_WAIT_SECONDS, lambda: self._clear(is_on_group_channel=None))
        connection.owner = self
        leg.deferred_clears += 1
        if self._may_join_group and leg.signalling:
            leg.signalling.on_clear_deferred()

    def _await_choice(self) -> None:
        self.state = Wait.CHOICE
        self._timer.start(CHOICE_SECONDS, lambda: self._clear(is_on_group_channel=False))

    def on_message(self, message: Message) -> bool:
        was_on_group_channel = self.state is Wait.LEAVING_GROUP_CHANNEL
        match message:
            case bssmap.AssignmentComplete() if self.state is Wait.EITHER_CHANNEL:
                self._cell = self._leg.bss.resolve_cell(message.cell) or self._cell
                if uses_bearer(self._leg.bss.bearer_kind, message):
                    self._await_choice()
                else:
                    self._clear(is_on_group_channel=True)
            case bssmap.AssignmentComplete() if self.state is not Wait.CHOICE:
                self._clear(is_on_group_channel=False)
            case bssmap.AssignmentFailure() if self.state is not Wait.CHOICE:
                self._clear(was_on_group_channel)
            case bssmap.ClearRequest():
                self._clear(
                    was_on_group_channel or message.cause == Cause.JOINED_GROUP_CALL_CHANNEL
                )
            case bssmap.HandoverRequired():
                return False  # `Bss.on_unhandled` rejects it.
            case _:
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
            group_connection = leg.dtap_connection(self._cell) if is_on_group_channel else None
            (group_connection or self._connection).send(self._termination)
        self._connection.clear(self._cause)
        if leg.state is LegState.CLEARING_DEFERRED:
            leg.release()
        elif self._may_join_group and leg.signalling:
            leg.signalling.on_deferred_clear_done(is_on_group_channel is not False)
