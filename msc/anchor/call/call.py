"""One call in one MSC, from its set-up to its end."""

from collections.abc import Callable
from typing import Any

from msc.anchor.call.area import Area, Claim
from msc.anchor.call.context import Context
from msc.anchor.call.floor import BroadcastFloor, Floor
from msc.anchor.call.log import Log
from msc.anchor.call.role import Role
from msc.anchor.call.voice import Bridge
from msc.anchor.rules import admission, uplink
from msc.codec import gcc
from msc.codec.base import NORMAL, plain
from msc.codec.bssmap_ie import Cause, Features
from msc.codec.identity import CALL_PRIORITIES, CallReference, Cell
from msc.config.model import Group, Subscriber
from msc.events import Kind

_FLOORS = {"vgcs": Floor, "vbs": BroadcastFloor}
_UPLINK_FEATURES = Features.TALKER_PRIORITY | Features.TALKER_CHANNEL


class Call:
    """A call keeps the register row that it started with, whatever is reloaded later."""

    def __init__(
        self,
        context: Context,
        group: Group,
        call_priority: int,
        bridge: Bridge,
        new_role: Callable[["Call"], Role],
        on_end: Callable[["Call"], None],
    ) -> None:
        self.context = context
        self.group = group
        self.bridge = bridge
        self.areas: dict[str, Area] = {}
        self.information: str | None = None
        """What the originator sent for dispatchers."""
        self.caller: Claim | None = None
        """The first talker, while it waits for CONNECT."""
        self.called = group.id
        """What it named in its set-up: the group ID, perhaps with a prefix."""
        self.is_started = False
        """At a relay, a call exists for a moment before its anchor has said how it stands."""
        self.is_active = False
        self.is_over = False
        log = Log(context.events, group.reference)
        self.report = log.report
        self.role = new_role(self)
        self.floor = _FLOORS[group.service](
            context, group, log, self.areas, self.role, self.changed
        )
        call_priority = call_priority or group.call_priority or 0
        self.reference = CallReference(group.reference, call_priority, self.floor.is_broadcast)
        self._on_end = on_end
        self._txx = context.timer()
        self._txx.start(context.timeouts.setup, self._not_set_up)

    @property
    def features(self) -> Features:
        """What its BSSs are offered. A broadcast call has no uplink to control."""
        offer = self.context.settings.features
        return offer & ~_UPLINK_FEATURES if self.floor.is_broadcast else offer

    @property
    def resource_priority(self) -> int | None:
        """The Priority element for the call's eMLPP level: A is level 1, the highest.

        Levels 0, B and A may pre-empt; the others may be pre-empted. That mapping is ours.
        """
        code = self.reference.call_priority
        return (8 - code) << 2 | (0x40 if code >= 5 else 0x01) if code else None

    def seat(self, subscriber: Subscriber, cell: Cell, setup: gcc.AnySetup) -> Claim:
        floor = self.floor
        asked = NORMAL if floor.is_broadcast else setup.priority or NORMAL
        rights = floor.rights_of(subscriber) if Features.TALKER_PRIORITY in self.features else ()
        priority, decision = admission.first_priority(asked, rights or ())
        area = next(area for area in self.areas.values() if cell in area.cells)
        self.caller = Claim(area, priority, cell, subscriber, is_confirmed=True)
        self.information, self.called = gcc.dispatcher_information(setup), setup.group.number
        floor.originator, floor.ti = subscriber.imsi, setup.ti ^ gcc.TI_FLAG
        floor.seat(self.caller, decision)
        return self.caller

    def start(self, reason: str, **fields: object) -> None:
        self.is_started = True
        self.report(Kind.CALL_STARTED, "S1", reason, self.caller, **fields)
        self._txx.start(self.context.timeouts.setup, self._not_set_up)
        self.role.on_start()
        for area in self.areas.values():
            area.start()

    def _not_set_up(self) -> None:
        what = "the originating cell was not" if self.caller else "no cell was"
        self.end("S5", f"{what} up within Txx", gcc.Cause.NETWORK_FAILURE)

    def request(self, claim: Claim) -> None:
        """Each MSC knows its own cells. The rest is the anchor's to decide."""
        assert claim.area
        if claim.cell and not claim.area.covers(claim.cell):
            self.floor.reject(claim, uplink.OUTSIDE_AREA)
        else:
            self.role.request(claim)

    def cell_came_up(self, area: Area, cell: Cell | None) -> None:
        """S5. A relay reports its whole area, as cell None."""
        first = self.caller
        if self.is_active:
            self._select_voice()
        elif first is None or (first.area is area and (cell is None or first.cell in (None, cell))):
            self._activate()

    def _activate(self) -> None:
        first, self.caller, self.is_active = self.caller, None, True
        self._txx.stop()
        self.role.on_active(first)
        what = "the originating cell" if first else "a cell"
        self.report(Kind.CALL_ACTIVE, "S5", f"{what} is up", first)
        if first and first.line:
            first.line.connect()
        self.changed(None)

    def lost(self, area: Area, cells: tuple[Cell, ...] | None) -> None:
        """S7: these cells of the area, or all of it, have left the call."""
        areas = self.areas.values()
        if self.is_active and not any(other.cells_up or other.cells_returning for other in areas):
            self.end("S7", "no cell is left in the call", gcc.Cause.NETWORK_FAILURE)
            return
        if cells is None:
            self.role.on_area_lost(area)
        self.floor.lost(area, cells)

    def changed(self, gone: Claim | None) -> None:
        if gone and gone.area and self.floor.is_broadcast:
            self.end("B2", "the caller has left its broadcast call")
        elif not self.is_active and self._is_enough_up():
            self._activate()
        else:
            self._select_voice()
            self.role.on_change()

    def _is_enough_up(self) -> bool:
        first = self.caller
        if first and first is self.floor.talker:  # It may have been handed over.
            assert first.area
            return first.cell is not None and first.area.cell_states()[first.cell] == "up"
        self.caller = None  # Nobody waits for CONNECT any more, so any cell will do.
        return any(area.cells_up for area in self.areas.values())

    def _select_voice(self) -> None:
        if not self.bridge.has_sockets:
            return
        talker = self.floor.talker
        if talker and talker.area is None and self.role.trunk:
            self.bridge.select([self.role.trunk], echo=False)
        elif talker is None or talker.area is None or not talker.is_confirmed:
            self.bridge.select([], echo=False)
        elif talker.line and talker.line.port:
            former = talker.area.voice_ports(talker.cell) if talker.line.is_moving else []
            self.bridge.select([talker.line.port, *former], echo=not self.group.mute_talker)
        else:
            self.bridge.select(talker.area.voice_ports(talker.cell), talker.area.hears_own_talker)

    def end(
        self,
        rule: str | None,
        reason: str,
        cause: int = gcc.Cause.NORMAL_CLEARING,
        has_talker: bool = True,
    ) -> None:
        """T4: TERMINATION to the talker, then every connection is cleared once."""
        if self.is_over:
            return
        self.is_over = True
        self.role.on_end()
        self._on_end(self)
        self.report(Kind.CALL_ENDED, rule, reason, cause=int(cause))
        self._txx.stop()
        floor, talker = self.floor, self.floor.talker
        floor.close()
        farewell = gcc.Termination(ti=floor.ti, broadcast=floor.is_broadcast, cause=cause)
        if talker and talker.line:
            talker.line.leave(Cause.CALL_CONTROL, farewell)
        elif has_talker:
            floor.to_talker(farewell)
        for area in self.areas.values():
            area.close()

    def describe(self) -> dict[str, Any]:
        floor, code = self.floor, self.reference.call_priority
        return {
            "reference": self.reference.number,
            "group": self.group.id,
            "service": self.group.service,
            "role": self.role.name,
            "state": "active" if self.is_active else "setup",
            "call_priority": CALL_PRIORITIES[code - 1] if code else None,
            "originator": plain(self.context.vlr.find(floor.originator) or floor.originator),
            "talker": floor.talker and plain(self._describe_talker(floor.talker)),
            "emergency_mode": floor.emergency_mode,
            "dispatchers": self.role.describe_dispatchers(),
            "areas": [area.describe() for area in self.areas.values()],
        }

    def _describe_talker(self, talker: Claim) -> dict[str, object]:
        channel = "dedicated" if talker.is_dedicated else "group"
        if talker.line and (talker.line.is_assigning or not self.is_active):
            channel = "unknown"
        return talker.describe() | {"confirmed": talker.is_confirmed, "channel": channel}
