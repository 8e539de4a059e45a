"""What can be asked of a stub and of its mobiles."""

from collections.abc import Callable
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from bss_stub.bss.bss import StubBss
from bss_stub.mobile.mobile import Mobile, MobileError, SetupKind
from bss_stub.mobile.population import MobileSnapshot, Population
from msc.codec import bssap
from msc.codec.base import Priority
from msc.codec.identity import CallReference, Cell
from msc.config import Config
from msc.config.values import ANY_CASE, CallPriority, CellName, GroupId, Name, TalkerPriority, Whole
from msc.control.operation import (
    INVALID,
    NOT_FOUND,
    FaultOperations,
    Json,
    OperationError,
    Operations,
    find,
    operation,
)
from msc.sigtran.bssap import BssapPort

Information = Annotated[str, Field(pattern="^[ -~]{1,32}$", coerce_numbers_to_str=True)]


def destination(lab: Config, name: str) -> Cell:
    """A cell by any of its names, or the first cell of a BSS."""
    try:
        return lab.cell_named(name)
    except ValueError as error:
        if bss := next((bss for bss in lab.bss if bss.name == name), None):
            return bss.cells[0]
        raise OperationError(str(error), NOT_FOUND) from None


class MobileOperations(Operations):
    """Each returns at once, with the mobile's state. The outcome follows as a `mobile` event."""

    def __init__(self, population: Population) -> None:
        self._population = population
        self._lab = population.lab
        self._mobiles = population.mobiles

    def _do(self, name: str, action: Callable[[Mobile], None]) -> Json:
        mobile = find(self._mobiles, name, "mobile")
        try:
            mobile.do(action)
        except MobileError as error:
            raise OperationError(str(error)) from None
        return mobile.describe()

    @operation("GET", "/mobiles")
    def mobiles(self) -> list[Json]:
        """List the mobiles, with their states and the voice frames that they sent and heard."""
        return [mobile.describe() for mobile in self._mobiles.values()]

    @operation("POST", "/mobiles/attach")
    def attach(self, mobile: Name) -> Json:
        """Do a location update."""
        return self._do(mobile, Mobile.attach)

    @operation("POST", "/mobiles/detach")
    def detach(self, mobile: Name) -> Json:
        """Send IMSI DETACH INDICATION."""
        return self._do(mobile, Mobile.detach)

    @operation("POST", "/mobiles/call")
    def call(
        self,
        mobile: Name,
        group: GroupId,
        priority: TalkerPriority = Priority.NORMAL,
        setup: Annotated[SetupKind, ANY_CASE] = "service-request",
        call_priority: CallPriority | None = None,
        information: Information | None = None,
    ) -> Json:
        """Start a call: a broadcast call if the register has the group as one."""
        if information and setup == "immediate":
            raise OperationError("information: IMMEDIATE SETUP carries none")
        services = {str(row.id): row.service for row in self._lab.group}
        is_broadcast = services.get(str(group), services.get(str(group)[1:])) == "vbs"
        called = CallReference(group, call_priority or 0, is_broadcast)
        return self._do(mobile, lambda m: m.start_call(called, priority, setup, information))

    @operation("POST", "/mobiles/join")
    def join(self, mobile: Name, reference: GroupId) -> Json:
        """Listen to a call of the cell, whether the mobile is a member of its group or not."""
        return self._do(mobile, lambda m: m.join(reference))

    @operation("POST", "/mobiles/leave")
    def leave(self, mobile: Name) -> Json:
        """Leave the call, or give up a set-up. It returns to that call only on `join`."""
        return self._do(mobile, Mobile.leave)

    @operation("POST", "/mobiles/move")
    def move(self, mobile: Name, cell: Name) -> Json:
        """Go to a cell of any BSS, or to the first cell of a BSS. A talker is handed over."""
        place = destination(self._lab, cell)
        try:
            self._population.check_way(place)
        except MobileError as error:
            raise OperationError(str(error)) from None
        return self._do(mobile, lambda m: m.move(place))

    @operation("POST", "/mobiles/arrive")
    def arrive(self, mobile: Name, cell: CellName, luggage: str | None = None) -> Json:
        """Switch a mobile on in a cell here. With luggage, another stub is passing it on."""
        subscriber = find({str(s): s for s in self._lab.subscriber}, mobile, "subscriber")
        find({str(known): known for known in self._population.cells}, str(cell), "cell")
        try:
            packed = MobileSnapshot.model_validate_json(luggage) if luggage else None
            return self._population.arrive(subscriber, cell, packed).describe()
        except ValidationError:
            raise OperationError("luggage: only another stub can pack it", INVALID) from None
        except MobileError as error:
            raise OperationError(str(error)) from None

    @operation("POST", "/mobiles/talk")
    def talk(
        self,
        mobile: Name,
        priority: TalkerPriority = Priority.NORMAL,
        forged_token: Annotated[Whole, Field(ge=0, lt=2**32)] | None = None,
    ) -> Json:
        """Press to talk."""
        return self._do(mobile, lambda m: m.talk(priority, forged_token))

    @operation("POST", "/mobiles/abandon-access")
    def abandon_access(self, mobile: Name, priority: TalkerPriority = Priority.NORMAL) -> Json:
        """Ask for the uplink, and never set up the link."""
        return self._do(mobile, lambda m: m.abandon_access(priority))

    @operation("POST", "/mobiles/release")
    def release(self, mobile: Name) -> Json:
        """Let go of the uplink."""
        return self._do(mobile, Mobile.release)

    @operation("POST", "/mobiles/reset")
    def reset(self, mobile: Name) -> Json:
        """Ask for a reset of emergency mode."""
        return self._do(mobile, Mobile.reset_emergency)

    @operation("POST", "/mobiles/terminate")
    def terminate(
        self, mobile: Name, priority: TalkerPriority | None = None, early: bool = False
    ) -> Json:
        """Ask to end the call, after getting the uplink; with priority, claiming that one.

        With early, a caller asks before CONNECT too.
        """
        return self._do(mobile, lambda m: m.terminate(priority, early))

    @operation("POST", "/mobiles/lose-radio")
    def lose_radio(self, mobile: Name) -> Json:
        """Let the radio link fail."""
        return self._do(mobile, Mobile.lose_radio)


class StubOperations(MobileOperations, FaultOperations):
    _never_sends = bssap.FROM_MSC

    def __init__(self, bss: StubBss) -> None:
        super().__init__(bss.population)
        self.stack = bss.stack
        self._bss = bss

    def _port(self, peer: str | None, call: int | None) -> BssapPort:
        if call is None:
            return self._bss
        if call not in self._bss.calls:
            raise OperationError(f"call {call} is not running here", NOT_FOUND)
        return self._bss.calls[call].channel

    @operation("GET", "/status")
    def status(self) -> Json:
        """Say whether the MSC is there, and count calls, connections and timers."""
        return {
            "name": self._bss.config.name,
            "msc_up": self._bss.is_up,
            "cells_out_of_order": [str(cell) for cell in self._bss.conditions],
            "calls": len(self._bss.calls),
            "connections": self.stack.sccp.count(),
            "timers": len(self.stack.timers),
        }

    @operation("POST", "/cell")
    def cell(
        self, cell: CellName, condition: Annotated[Literal["working", "failed", "silent"], ANY_CASE]
    ) -> Json:
        """Put a cell out of order, or back. A silent one answers no assignment."""
        find({str(known): known for known in self._bss.cells}, str(cell), "cell")
        self._bss.set_condition(cell, None if condition == "working" else condition)
        return {"cell": str(cell), "condition": condition}

    @operation("POST", "/reset")
    def send_reset(self) -> Json:
        """Drop every connection and send the MSC RESET, as a BSS that has restarted does."""
        self._bss.reset("an operator reset it")
        return self.status()
