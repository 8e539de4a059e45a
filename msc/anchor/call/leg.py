"""A call leg is the part of a call that one peer serves: a BSS, or a relay MSC with its BSSs.

This file has what both kinds of leg do alike. A leg sends its set-up and joins the call when the
peer accepts it. A leg that fails is tried again after a delay (rules S4 and S7). The events of a
leg are named `area.up`, `area.down` and `area.held`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, Protocol

from msc.anchor.call.context import MscContext
from msc.anchor.call.signalling import UplinkSignalling
from msc.anchor.call.voice import VoicePort
from msc.codec.identity import Cell
from msc.events import Kind


class LegState(Enum):
    DOWN = auto()
    """The leg has not started, its BSS is down, or it has failed and waits for a retry."""
    HELD = auto()
    """The BSS is still clearing an earlier call that had the same reference (rule T7)."""
    UNREACHABLE = auto()
    """The set-up could not be sent. The leg fails unless the peer comes up in time."""
    SETUP_SENT = auto()
    PREPARED = auto()
    """A relay MSC takes part in the call, but has not yet reported that its cells are up."""
    JOINED = auto()
    CLEARING_DEFERRED = auto()
    """The call is over, but a talker's assignment in this BSS is still unanswered (rule S6)."""
    RELEASED = auto()


_MAY_START = LegState.DOWN, LegState.HELD, LegState.UNREACHABLE


class LegOwner(Protocol):
    """What a leg needs of its `Call`."""

    context: MscContext
    report: Callable[..., None]

    def on_cell_up(self, leg: "CallLeg", cell: Cell | None) -> None: ...

    def on_cells_lost(self, leg: "CallLeg", cells: tuple[Cell, ...] | None) -> None: ...


class CallLeg(ABC):
    echoes_talker = True
    """Whether the talker's voice is sent back on the port that it came from."""

    def __init__(self, call: LegOwner, name: str, cells: tuple[Cell, ...]) -> None:
        self.call = call
        self.name = name
        self.cells = cells
        self.state = LegState.DOWN
        self.signalling: UplinkSignalling | None = None
        """This is None until the peer accepts the call, and again after the leg has left it."""
        self.shares_link = False
        self.cells_up = self.cells_returning = 0
        self._has_talker_priority = False
        self._failures = 0
        self._timer = call.context.new_timer()

    @abstractmethod
    def _send_setup(self) -> LegState:
        """Send the set-up if that is possible, and return the leg's next state."""

    @abstractmethod
    def _release_connections(self) -> None: ...

    @abstractmethod
    def cell_states(self) -> dict[Cell, str]:
        """Return the state of each cell as the API shows it: "up", "pending" or "down"."""

    @abstractmethod
    def voice_ports(self, cell: Cell | None) -> list[VoicePort]:
        """Return the ports on which a talker in this cell is heard, or in any cell for None."""

    def has_cell(self, cell: Cell) -> bool:
        return cell in self.cells

    def is_cell_down(self, cell: Cell | None) -> bool:
        """Return whether the cell is known to have no group channel. A relay MSC does not say."""
        return False

    def start(self) -> None:
        """Bring the peer into the call, unless that is done or under way."""
        if self.state in _MAY_START:
            self.state = self._send_setup()
            if self.state is LegState.SETUP_SENT:
                self._start_timer(f"{self.name} did not answer the call's set-up")
            elif self.state is LegState.UNREACHABLE:
                self._start_timer(f"the call's set-up could not be sent to {self.name}")

    def _start_timer(self, failure: str) -> None:
        seconds = self.call.context.timeouts.assignment
        self._timer.start(seconds, lambda: self.fail(f"{failure} within {seconds:g} s"))

    def _join(self, signalling: UplinkSignalling, state: LegState) -> None:
        self._timer.stop()
        self.state, self.signalling = state, signalling
        self._has_talker_priority = signalling.has_talker_priority
        self.call.report(
            Kind.AREA_UP,
            "S4",
            f"{self.name} accepted the call",
            bss=self.name,
            priority_aware=signalling.has_talker_priority,
            link_sharing=self.shares_link,
        )

    def on_cell_up(self, cell: Cell | None) -> None:
        self._failures = 0
        self.call.on_cell_up(self, cell)

    def fail(self, reason: str) -> None:
        """Take the leg out of the call, and try it again later (rule S7)."""
        self._stop(LegState.DOWN)
        self._release_connections()
        self._failures += 1
        self._timer.start(self.call.context.retry_delay(self._failures), self.start)
        self.call.report(Kind.AREA_DOWN, "S7", reason, bss=self.name)
        self._report_loss()

    def _report_loss(self) -> None:
        self.call.on_cells_lost(self, None)

    def release(self) -> None:
        """Release the leg, because the call is over."""
        self._stop(LegState.RELEASED)
        self._release_connections()

    def _stop(self, state: LegState) -> None:
        """Take no further part in the call. The connections are not released here."""
        self._timer.stop()
        self.state, self.signalling = state, None
        self.cells_up = self.cells_returning = 0

    def describe(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "relay": False,
            "joined": self.signalling is not None,
            "priority_aware": self._has_talker_priority,
            "link_sharing": self.shares_link,
            "cells": {str(cell): state for cell, state in self.cell_states().items()},
        }
