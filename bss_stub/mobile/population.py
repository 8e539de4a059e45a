"""The mobiles in the cells of one BSS, and their travel to the cells of another."""

from collections import Counter
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, Field

from bss_stub.mobile.air import Air
from bss_stub.mobile.mobile import Mobile, MobileError
from msc.codec.base import Priority
from msc.codec.gcc import Attributes, State
from msc.codec.identity import CallReference, Cell, Tmsi
from msc.config import Config
from msc.config.model import Subscriber
from msc.events import Events
from msc.timers import Timers

Courier = Callable[[dict[str, Any], Callable[[str | None], None]], None]
"""Runs `arrive` at another BSS with these arguments, and later tells what went wrong, or None."""
_Nibble = Annotated[int, Field(ge=0, le=15)]


class MobileSnapshot(BaseModel):
    """What a mobile keeps on its way to another process."""

    tmsi: Annotated[int, Field(ge=0, lt=2**32)] | None
    lac: Annotated[int, Field(ge=0, lt=2**16)] | None
    reference: CallReference | None
    state: State
    attributes: _Nibble
    before: tuple[State, _Nibble]
    ti: _Nibble | None
    owes_status: bool
    priority: Priority
    obtained: Priority
    declined: set[int]
    destination: Cell | None
    frames_sent: int
    frames_heard: dict[str, int]
    command: Annotated[str, Field(pattern="^([0-9a-f]{2})+$")] | None
    """Its HANDOVER COMMAND, in hex."""


def _pack(mobile: Mobile, command: bytes | None) -> MobileSnapshot:
    control = mobile.control
    return MobileSnapshot(
        tmsi=mobile.registration.tmsi,
        lac=mobile.registration.lac,
        reference=mobile.reference,
        state=control.state,
        attributes=int(control.attributes),
        before=(control.before[0], int(control.before[1])),
        ti=control.ti,
        owes_status=control.owes_status,
        priority=mobile.priority,
        obtained=mobile.obtained,
        declined=mobile.declined,
        destination=mobile.destination,
        frames_sent=mobile.audio.frames_sent,
        frames_heard=mobile.audio.frames_heard,
        command=command.hex() if command else None,
    )


def _unpack(mobile: Mobile, luggage: MobileSnapshot) -> None:
    control = mobile.control
    mobile.registration.tmsi = None if luggage.tmsi is None else Tmsi(luggage.tmsi)
    mobile.registration.lac = luggage.lac
    mobile.reference, mobile.destination = luggage.reference, luggage.destination
    mobile.priority, mobile.obtained = luggage.priority, luggage.obtained
    mobile.declined = luggage.declined
    mobile.audio.frames_sent = luggage.frames_sent
    mobile.audio.frames_heard = Counter(luggage.frames_heard)
    control.state, control.attributes = luggage.state, Attributes(luggage.attributes)
    control.before = luggage.before[0], Attributes(luggage.before[1])
    control.ti, control.owes_status = luggage.ti, luggage.owes_status
    control.is_broadcast = bool(luggage.reference and luggage.reference.broadcast)


class Population:
    def __init__(self, lab: Config, cells: dict[Cell, Air], timers: Timers, events: Events) -> None:
        self.lab = lab
        self.cells = cells
        self.transfers: dict[str, Courier] = {}
        """By name, for each other BSS whose mobiles the lab plays and can reach."""
        self.mobiles: dict[str, Mobile] = {}
        self._timers = timers
        self._events = events
        for subscriber in lab.subscriber:
            if (cell := lab.camps.get(subscriber.imsi)) and cell in cells:
                self.mobiles[str(subscriber)] = mobile = self._new(subscriber, cell)
                mobile.air.mobiles.append(mobile)

    def _new(self, subscriber: Subscriber, cell: Cell) -> Mobile:
        air = self.cells[cell]
        return Mobile(self.lab, subscriber, air, self._timers, self._events, self._travel)

    def check_way(self, cell: Cell) -> None:
        bss = self.lab.bss_of_cell[cell]
        if cell not in self.cells and bss.name not in self.transfers:
            advice = "control in its [bss.stub]" if bss.is_played else "rsl"
            raise MobileError(f"no mobile can be sent to {bss.name}: set {advice}")

    def _travel(self, mobile: Mobile, cell: Cell, command: bytes | None) -> None:
        name, origin, link = str(mobile.subscriber), mobile.air, mobile.link
        mobile.depart()
        if command is None and cell in self.cells:
            reason = "its BSS has handed it over" if link else "it has chosen the cell"
            mobile.enter(self.cells[cell], reason)
            mobile.proceed()
            return
        mobile.link = None

        def done(fault: str | None) -> None:
            if fault is None or self.mobiles.setdefault(name, mobile) is not mobile:
                return
            mobile.link, mobile.destination = link, mobile.destination if link else None
            is_linked = link is None or link.take_back()
            mobile.enter(origin, None)
            if not is_linked:
                mobile.link_down(link, "both its old and its new channel have gone")
            mobile.stay(fault)

        if command and cell in self.cells:
            done(self._enter(mobile, cell, command))
        else:
            del self.mobiles[name]
            luggage = _pack(mobile, command).model_dump_json()
            courier = self.transfers[self.lab.bss_of_cell[cell].name]
            courier({"mobile": name, "cell": str(cell), "luggage": luggage}, done)

    def _enter(self, mobile: Mobile, cell: Cell, command: bytes | None) -> str | None:
        origin, mobile.air = mobile.air, self.cells[cell]
        if command and not mobile.air.take_in(mobile, command):
            mobile.air = origin
            return f"cell {cell} has no channel for its handover"
        mobile.enter(mobile.air, "it was handed over" if command else "it has chosen the cell")
        mobile.proceed()
        return None

    def arrive(self, subscriber: Subscriber, cell: Cell, luggage: MobileSnapshot | None) -> Mobile:
        """Without luggage, it is switched on here."""
        name, mobile = str(subscriber), self._new(subscriber, cell)
        if twin := self.mobiles.pop(name, None):  # A restart has made it anew in its first cell.
            twin.quit("left", "it has come back from elsewhere")
            twin.depart()
            twin.link = None
        if luggage:
            _unpack(mobile, luggage)
        command = bytes.fromhex(luggage.command) if luggage and luggage.command else None
        if fault := self._enter(mobile, cell, command):
            raise MobileError(fault)
        self.mobiles[name] = mobile
        if luggage is None:
            mobile.attach()
        return mobile
