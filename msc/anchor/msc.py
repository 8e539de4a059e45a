"""One MSC. This builds the parts and joins them, and is the only one that knows them all."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import count

from msc.anchor.bss.bss import Bss
from msc.anchor.bss.handover import Handovers
from msc.anchor.bss.leg import BssLeg
from msc.anchor.bss.visitor import Visitor
from msc.anchor.call.area import Area
from msc.anchor.call.call import Call
from msc.anchor.call.call_table import Switch
from msc.anchor.call.context import Context
from msc.anchor.call.voice import Bridge
from msc.anchor.register.gcr import GroupCallRegister
from msc.anchor.register.vlr import VisitorLocationRegister
from msc.anchor.relay.leg import RelayLeg
from msc.anchor.relay.opening import Opening
from msc.anchor.relay.petition import Petitions
from msc.codec.identity import Cell
from msc.config import Config
from msc.events import Events
from msc.sigtran.stack import Stack
from msc.sigtran.tcap import MapPeer
from msc.timers import Timers


class Msc:
    """It is the anchor of some calls and a relay in others, as the register says."""

    def __init__(
        self,
        config: Config,
        name: str,
        timers: Timers,
        events: Events,
        new_bridge: Callable[[int], Bridge] | None = None,
    ) -> None:
        self.config = config
        self.name = name
        self.events = events
        self.stack = Stack(config, config.mscs[name], timers, events)
        vlr = VisitorLocationRegister(config.subscriber, config.msc.accept_unknown_imsi)
        context, silent = (
            Context(config.msc, config.timers, timers, events, vlr),
            Bridge("127.0.0.1"),
        )
        self.call_table = call_table = Switch(
            context,
            GroupCallRegister(config, name),
            new_bridge or (lambda _: silent),
            self._new_area,
        )
        self.calls = call_table.calls
        self._handovers = Handovers(call_table)
        petitions = Petitions(context, lambda group: self.mscs[config.msc_of(group)])
        new_visitor, call_ids = partial(Visitor, call_table, petitions.send), count(1)
        self.bsss = {
            bss.name: Bss(self.stack, bss, call_ids, new_visitor, self._came_up)
            for bss in config.bss
            if config.msc_of(bss) == name
        }
        self.mscs: dict[str, MapPeer] = {
            other: MapPeer(
                self.stack, point_code, partial(Opening, call_table, petitions), self._came_up
            )
            for other, point_code in config.mscs.items()
            if other != name
        }

    def _new_area(self, call: Call, peer: str, cells: tuple[Cell, ...]) -> Area:
        if peer in self.bsss:
            return BssLeg(call, self.bsss[peer], cells, self._handovers)
        return RelayLeg(call, self.mscs[peer], cells)

    def _came_up(self, peer: str) -> None:
        self.call_table.retry(peer, (self.bsss.get(peer) or self.mscs[peer]).batches)

    def reload(self, config: Config) -> None:
        """Take the groups and subscribers of a configuration that is otherwise the same."""
        self.config = config
        self.call_table.register = GroupCallRegister(config, self.name)
        self.call_table.context.vlr.load(config.subscriber)

    def end_calls(self, reason: str, only: Iterable[Call] | None = None) -> None:
        for call in list(self.calls.values() if only is None else only):
            call.end(None, reason)
