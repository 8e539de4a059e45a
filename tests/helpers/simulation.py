"""Real cores joined by wires in memory, in virtual time. A test decides what is delivered when."""

from collections import deque
from functools import partial
from math import inf

from bss_stub.bss.bss import StubBss
from bss_stub.operations import StubOperations
from msc.anchor.msc import Msc
from msc.codec import m3ua, sccp
from msc.config import parse
from msc.control.msc_operations import MscOperations
from msc.control.operation import OperationError
from msc.events import DEBUG, Events, Kind
from msc.timers import Timers
from vgcs_lab.lab import plan
from vgcs_lab.ladder import text
from vgcs_lab.ladder.events import from_events

DIALECTS = {
    "terse": {"optional_elements": False, "cell_form": "ci"},
    "wordy": {"unknown_elements": True, "cell_form": "cgi"},
    "slow": {"radio_time": 0.9, "cell_form": "lac-ci"},
}


def speaking(dialect, settings=None, base="railway.toml", **more):
    """The settings, with every stub of the lab in this dialect."""
    names = [row["name"] for row in plan.read_tables(plan.SHIPPED / base)["bss"]]
    words = (DIALECTS.get(dialect, {}) | more).items()
    return (settings or {}) | {f"bss.{n}.stub.{key}": v for n in names for key, v in words}


def configured(settings=None, base="railway.toml"):
    tables = plan.read_tables(plan.SHIPPED / base)
    for key, value in (settings or {}).items():
        plan.assign(tables, key, value, "test")
    return parse(tables)


class Wire:
    """One direction of a link: what `source` has sent and `target` has not yet received."""

    tap = None
    is_lost = staticmethod(lambda frame: False)

    def __init__(self, source, target):
        self.name = f"{source}>{target}"
        self.source, self.target = source, target
        self.queue = deque()
        self.is_open = True
        self.back = self.receiver = None

    def send(self, frame, stream=0):
        if self.is_open and not self.is_lost(frame):
            self.queue.append(frame)

    def close(self, reason):
        """What is in flight is lost, and each end learns of the loss in its own time."""
        for wire in (self, self.back) if self.is_open else ():
            wire.is_open = False
            wire.queue = deque([reason])

    def deliver(self):
        item = self.queue.popleft()
        (self.receiver.receive if isinstance(item, bytes) else self.receiver.closed)(item)


class Air:
    """What travels between two stubs by radio."""

    def __init__(self, source, target):
        self.source, self.target = f"air from {source}", target
        self.queue = deque()

    def deliver(self):
        self.queue.popleft()()


class Network:
    def __init__(self, config, level=DEBUG, seed=0):
        self.config = config
        self.now = 0.0
        self.events = []
        self.wires = []
        self.air = {}
        self.nodes = {}
        self.timers = {}
        self.loss = 0
        """If positive, that BSSAP or MAP message from now is lost."""
        self._level, self._seed = level, seed

    def _is_lost(self, frame):
        if self.loss > 0 and isinstance(message := m3ua.decode(frame), m3ua.Data):
            self.loss -= bool(getattr(sccp.decode(message.payload), "data", None))
            return not self.loss
        return False

    def _parts(self, name):
        events = Events(name, lambda: self.now)
        events.subscribe(lambda event: self.events.append(event.as_json()), self._level)
        self.timers[name] = Timers(lambda: self.now)
        return self.timers[name], events

    def add(self, name, new_node):
        """Start a node, or start it afresh."""
        node = self.nodes[name] = new_node(*self._parts(name))
        self._seed += 1
        node.stack.random.seed(self._seed)
        return node

    def add_msc(self, name):
        return self.add(name, partial(Msc, self.config, name))

    def add_stub(self, name):
        stub = self.add(name, partial(StubBss, self.config, self.row(name)))
        others = [bss.name for bss in self.config.bss]
        stub.mobile_table.transfers = {other: partial(self._carry, name, other) for other in others}
        return stub

    def restart_stub(self, name):
        """With the mobiles that it had, so that none is there twice."""
        had = {known: mobile.radio.cell for known, mobile in self.nodes[name].mobiles.items()}
        stub = self.add_stub(name)
        while stub.mobiles:
            stub.mobiles.popitem()[1].leave_cell()
        for known, cell in had.items():
            self.operate(name).arrive(known, cell)

    def _carry(self, source, target, arguments, done):
        """A mobile's way to another stub takes a turn, and so does the word of how that went."""
        sender = self.nodes[source]

        def arrive():
            try:
                self.operate(target).arrive(
                    arguments["mobile"], cells[arguments["cell"]], arguments["luggage"]
                )
            except OperationError as error:
                fault = str(error)
                self._air(target, source, lambda: sender is self.nodes[source] and done(fault))

        cells = {str(cell): cell for cell in self.config.bss_of_cell}
        self._air(source, target, arrive)

    def _air(self, source, target, action):
        self.air.setdefault((source, target), Air(source, target)).queue.append(action)

    def row(self, name):
        return next(bss for bss in self.config.bss if bss.name == name)

    def server_of(self, name):
        return (
            self.config.msc.name if name in self.config.mscs else self.config.msc_of(self.row(name))
        )

    def connect(self, client):
        server = self.server_of(client)
        listening = next(link for link in self.config.links_of(server) if link.listen)
        connecting = listening.model_copy(update={"listen": None, "connect": listening.listen})
        up, down = Wire(client, server), Wire(server, client)
        up.back, down.back = down, up
        up.is_lost = down.is_lost = self._is_lost
        up.receiver = self.nodes[server].stack.associate(listening, down)
        down.receiver = self.nodes[client].stack.associate(connecting, up)
        self.wires = [wire for wire in self.wires if wire.is_open or wire.queue] + [up, down]

    def cut(self, name):
        for wire in self.wires:
            if name in (wire.source, wire.target):
                wire.close("the link was cut")

    def start_all(self, attach=True):
        """Without `attach`, the mobiles do no location update and go by their IMSIs."""
        for name in self.config.mscs:
            self.add_msc(name)
        for bss in self.config.bss:
            stub = self.add_stub(bss.name)
            stub.came_up = stub.came_up if attach else lambda: None
        for name in list(self.nodes)[1:]:
            self.connect(name)
        self.run()
        return self

    @property
    def loaded(self):
        return [wire for wire in (*self.wires, *self.air.values()) if wire.queue]

    def run(self):
        """Deliver everything, in turn, while no time passes."""
        while wires := self.loaded:
            for wire in wires:
                if wire.queue:
                    wire.deliver()

    def advance(self, seconds, deliver=True):
        end = self.now + seconds
        while True:
            if deliver:
                self.run()
            deadline = min((timers.deadline for timers in self.timers.values()), default=inf)
            if deadline > end:
                self.now = end
                return
            self.now = max(self.now, deadline)
            for timers in list(self.timers.values()):
                timers.expire()

    def operate(self, name):
        """The node's operations, to be called directly."""
        node = self.nodes[name]
        return MscOperations(node, {}) if isinstance(node, Msc) else StubOperations(node)

    def mobile(self, name):
        stubs = (node for node in self.nodes.values() if isinstance(node, StubBss))
        return next(stub.mobiles[name] for stub in stubs if name in stub.mobiles)

    def found(self, kind, **fields):
        return [e for e in self.events if e["event"] == kind and fields.items() <= e.items()]

    def ladder(self):
        events = [e for e in self.events if e["event"] != Kind.MOBILE]
        return text.draw(from_events(events, self.config), list(self.config.names.values()))
