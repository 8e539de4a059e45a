"""The calls of one MSC, and the making of a new one."""

from collections.abc import Callable

from msc.anchor.call.anchor import Anchor
from msc.anchor.call.area import Area
from msc.anchor.call.call import Call
from msc.anchor.call.context import Context
from msc.anchor.call.role import Role
from msc.anchor.call.voice import Bridge
from msc.anchor.register.gcr import GroupCallRegister
from msc.anchor.rules import admission
from msc.anchor.rules.decision import Decision
from msc.codec import gcc
from msc.codec.identity import Cell
from msc.config.model import Group, Subscriber
from msc.timers import BatchQueue

NewArea = Callable[[Call, str, tuple[Cell, ...]], Area]


class Switch:
    def __init__(
        self,
        context: Context,
        register: GroupCallRegister,
        new_bridge: Callable[[int], Bridge],
        new_area: NewArea,
    ) -> None:
        self.context = context
        self.register = register
        self.calls: dict[int, Call] = {}
        self._new_bridge = new_bridge
        self._new_area = new_area

    def admit(
        self, subscriber: Subscriber | None, cell: Cell | None, setup: gcc.AnySetup
    ) -> tuple[Decision, Group | None]:
        """The decision, and the register's row for that group and cell."""
        rows, prefix = self.register.called(setup.group.number)
        group = admission.area_by_prefix(rows, prefix, cell) or admission.area_of(rows, cell)
        service = "vbs" if setup.broadcast else "vgcs"
        return admission.set_up(rows, group, subscriber, cell, service, self.calls), group

    def find(self, named: int, cell: Cell | None) -> Call | None:
        """By its reference, or by its group ID and one of its cells.

        Of several calls in that cell, the group ID means the one that the cell would start.
        """
        rows = [
            r for r in self.register.rows(named) if cell in r.cells and r.reference in self.calls
        ]
        row = rows[0] if len(rows) == 1 else admission.area_of(rows, cell)
        return self.calls.get(named) or (self.calls[row.reference] if row else None)

    def open(
        self, group: Group, call_priority: int = 0, new_role: Callable[[Call], Role] = Anchor
    ) -> Call:
        bridge = self._new_bridge(group.reference)
        call = Call(self.context, group, call_priority, bridge, new_role, self._ended)
        for name, cells in self.register.areas(group).items():
            call.areas[name] = self._new_area(call, name, cells)
        self.calls[group.reference] = call
        return call

    def _ended(self, call: Call) -> None:
        del self.calls[call.reference.number]

    def retry(self, peer: str, batches: BatchQueue) -> None:
        """S7: a peer that has come back joins its calls at once."""

        def join(call: Call) -> None:
            if call.is_started and not call.is_over and (area := call.areas.get(peer)):
                area.start()

        batches.each(self.calls.values(), join)
