"""The stub BSS: its A interface, its cells and their mobiles."""

from contextlib import suppress

from bss_stub.bss.arbiter import TalkerLink
from bss_stub.bss.arrival import Arrival
from bss_stub.bss.dedicated import Dedicated
from bss_stub.bss.dialect import Dialect
from bss_stub.bss.group_call import GroupCall
from bss_stub.bss.resource import Resource
from bss_stub.bss.site import Condition, Site, decode
from bss_stub.mobile.air import Air, Station
from bss_stub.mobile.mobile import MobileError
from bss_stub.mobile.population import Population
from msc.codec import bssmap, gcc, rr
from msc.codec.base import Message, Priority
from msc.codec.bssmap_ie import Cause
from msc.codec.identity import Cell
from msc.codec.layer3 import Layer3
from msc.config import Config, model
from msc.events import Events, Kind
from msc.sigtran.bssap import BssapConnection, BssapPort, ConnectionOwner
from msc.timers import Timers


class StubCell(Air):
    def __init__(self, bss: "StubBss", cell: Cell) -> None:
        by_rach = not bss.lab.msc.priority_access_on_group_channel
        super().__init__(cell, bss.config.name, by_rach, has_voice=bss.rtp_host is not None)
        self._bss = bss

    def establish(self, mobile: Station, first: Layer3) -> None:
        bss = self._bss
        if isinstance(first, rr.PriorityUplinkRequest):  # The BSS ends this connection itself.
            if call := bss.calls.get(first.reference.number):
                call.priority_request(mobile, first)
            return
        if isinstance(first, gcc.TerminationRequest):
            call = bss.calls.get(first.reference.number)
            if call and not call.admits(first, first.token):
                return
        link = Dedicated(bss, bss.calls, mobile)
        mobile.link_up(link)
        link.open(first)

    def access(self, mobile: Station, call: int, priority: Priority | None, first: Layer3) -> None:
        if priority is None:
            self._bss.calls[call].errand(mobile, first)
        else:
            self._bss.calls[call].arbiter.access(mobile, priority, first)

    def take_in(self, mobile: Station, command: bytes) -> bool:
        arrival = self._bss.arrivals.get(command)
        return arrival is not None and arrival.take_in(mobile)


class StubBss(Site):
    def __init__(
        self,
        lab: Config,
        config: model.Bss,
        timers: Timers,
        events: Events,
        rtp_host: str | None = None,
    ) -> None:
        super().__init__(lab, config, timers, events, rtp_host)
        self.encode = Dialect(config.stub, lab.msc.plmn).encode
        self.calls: dict[int, GroupCall] = {}
        self.cells = {cell: StubCell(self, cell) for cell in config.cells}
        self.arrivals: dict[bytes, Arrival] = {}
        self.repairs: dict[Resource, set[Cell]] = {}
        self.population = Population(lab, self.cells, timers, events)
        self.mobiles = self.population.mobiles

    def came_up(self) -> None:
        """The MSC may have restarted and forgotten every TMSI, so the mobiles attach anew."""
        for mobile in self.mobiles.values():
            with suppress(MobileError):
                mobile.attach()

    def on_unhandled(self, port: BssapPort, message: Message) -> bool:
        if isinstance(message, bssmap.Uncoded) or message.NAME.endswith(("ACKNOWLEDGE", "REJECT")):
            port.discard(f"{message.NAME} is passed over", kind=Kind.NOTED)
            return True
        return False

    def set_condition(self, cell: Cell, condition: Condition | None) -> None:
        if condition is None:
            self.conditions.pop(cell, None)
            for failed, cells in list(self.repairs.items()):
                if cell in cells:
                    cells.remove(cell)
                    failed.served(cell)
            return
        self.conditions[cell] = condition
        for call in list(self.calls.values()):
            if resource := call.resources.get(cell):
                resource.fail(cell)

    def accept(self, channel: BssapConnection) -> ConnectionOwner:
        channel.decode = decode
        return _NewConnection(self, channel)

    def offer_connection(self, link: TalkerLink) -> None:
        Dedicated(self, self.calls, link.mobile).offer(link)


class _NewConnection:
    """Owns a connection from the MSC until its first message says what it is for."""

    def __init__(self, bss: StubBss, channel: BssapConnection) -> None:
        self._bss = bss
        self._channel = channel

    def on_message(self, message: Message) -> bool:
        calls, channel = self._bss.calls, self._channel
        match message:
            case bssmap.VgcsSetup() if message.reference.number in calls:
                channel.send(bssmap.VgcsSetupRefuse(cause=Cause.INCORRECT_VALUE))
            case bssmap.VgcsSetup():
                GroupCall(self._bss, calls, channel, message, self._bss.offer_connection)
            case bssmap.VgcsAssignmentRequest() if message.reference.number in calls:
                Resource(calls[message.reference.number], channel, message, self._bss.repairs)
            case bssmap.HandoverRequest():
                Arrival(self._bss, calls, self._bss.arrivals, channel, message)
            case bssmap.VgcsAssignmentRequest():
                channel.send(bssmap.VgcsAssignmentFailure(cause=Cause.CALL_NON_EXISTENT))
            case bssmap.ClearCommand():
                channel.cleared()
            case _:
                return False
        return True

    def on_closed(self, reason: str) -> None:
        pass
