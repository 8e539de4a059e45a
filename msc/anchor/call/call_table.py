"""The running calls of one MSC, by group call reference."""

from collections.abc import Callable

from msc.anchor.call.call import N1, N2, Call
from msc.anchor.call.context import MscContext
from msc.anchor.call.leg import CallLeg
from msc.anchor.call.role import MscRole
from msc.anchor.call.voice import Bridge
from msc.anchor.register.gcr import GroupCallRegister
from msc.anchor.rules import admission
from msc.anchor.rules.decision import Decision
from msc.codec import gcc
from msc.codec.identity import Cell
from msc.config.model import Group, Subscriber
from msc.timers import BatchQueue

NewLeg = Callable[[Call, str, tuple[Cell, ...]], CallLeg]
NewRole = Callable[[Call], MscRole]


class CallTable:
    def __init__(
        self,
        context: MscContext,
        gcr: GroupCallRegister,
        new_bridge: Callable[[int], Bridge],
        new_leg: NewLeg,
        new_anchor_role: NewRole,
    ) -> None:
        self.context = context
        self.gcr = gcr
        self.calls: dict[int, Call] = {}
        self._new_bridge = new_bridge
        self._new_leg = new_leg
        self._new_anchor_role = new_anchor_role

    def check_setup(
        self, subscriber: Subscriber | None, cell: Cell | None, setup: gcc.AnySetup
    ) -> tuple[Decision, Group | None]:
        """Decide on a set-up. Also return the register's entry for its group ID and cell."""
        entries, prefix = self.gcr.look_up_dialled(setup.group.number)
        group = admission.entry_by_prefix(entries, prefix, cell)
        group = group or admission.entry_by_cell(entries, cell)
        service = "vbs" if setup.broadcast else "vgcs"
        return admission.set_up(entries, group, subscriber, cell, service, self.calls), group

    def create_for_setup(self, group: Group, setup: gcc.AnySetup) -> Call:
        """Create the call that an accepted set-up asks for, with its eMLPP level."""
        may_exceed = self.context.settings.call_priority_from == "highest"
        level = admission.call_priority(group.call_priority, setup.group.call_priority, may_exceed)
        return self.create(group, level)

    def find(self, number: int, cell: Cell | None) -> Call | None:
        """Find a call by its reference, or by its group ID and one of its cells.

        If several calls of the group have that cell, the group ID means the call that a set-up
        from that cell would start.
        """
        running = [
            entry
            for entry in self.gcr.entries_of(number)
            if cell in entry.cells and entry.reference in self.calls
        ]
        entry = running[0] if len(running) == 1 else admission.entry_by_cell(running, cell)
        return self.calls.get(number) or (self.calls[entry.reference] if entry else None)

    def create(self, group: Group, call_priority: int = 0, new_role: NewRole | None = None) -> Call:
        """Create a call in state N0. This MSC is its anchor unless another role is given."""
        bridge, new_role = self._new_bridge(group.reference), new_role or self._new_anchor_role
        call = Call(self.context, group, call_priority, bridge, new_role, self._remove)
        for peer, cells in self.gcr.cells_by_peer(group).items():
            call.legs[peer] = self._new_leg(call, peer, cells)
        self.calls[group.reference] = call
        return call

    def _remove(self, call: Call) -> None:
        del self.calls[call.reference.number]

    def restart_legs(self, peer: str, batches: BatchQueue) -> None:
        """Bring a peer that has come back into its calls, with no retry delay (rule S7)."""

        def restart(call: Call) -> None:
            if call.state in (N1, N2) and (leg := call.legs.get(peer)):
                leg.start()

        batches.each(self.calls.values(), restart)
