"""MAP dialogues with another MSC, over TCAP (ITU-T Q.774)."""

from collections.abc import Callable
from typing import Literal, Protocol

from msc.codec import map as map_codec
from msc.codec import tcap
from msc.codec.base import DecodeError
from msc.codec.map import GROUP_CALL_CONTROL, Operation
from msc.codec.sccp import MAX_DATA, MSC_SSN
from msc.codec.tcap import Component, Package
from msc.codec.words import summary
from msc.events import DEBUG, Kind
from msc.sigtran.sccp.connection import Connection
from msc.sigtran.stack import Stack
from msc.timers import Timer

MAX_DIALOGUES = 20_000
"""Per peer."""
_SILENT_PERIODS = 3


class DialogueOwner(Protocol):
    def on_operation(self, operation: Operation) -> bool:
        """Return False for an operation that has no place here."""

    def on_closed(self, reason: str) -> None: ...


class Dialogue:
    """TCAP cannot tell that a peer has gone, so both ends send an empty CONTINUE now and then."""

    def __init__(self, peer: "MapPeer", local: bytes, remote: bytes | None = None) -> None:
        self.peer = peer
        self.local = local
        self.remote = remote
        self.call: int | None = None
        self.owner: DialogueOwner | None = None
        self._context: str | None = GROUP_CALL_CONTROL
        self._last_id = 0
        self._invoked: dict[int, int] = {}
        """The ID of the peer's last invoke of each operation."""
        self._silence = 0
        self._timer = Timer(peer.stack.timers)
        self._timer.start(peer.stack.timeouts.heartbeat, self._beat)
        peer.dialogues[local] = self

    def _component(self, operation: Operation) -> Component:
        if operation.IS_RESULT:
            return map_codec.encode(operation, self._invoked[operation.CODE])
        self._last_id = self._last_id % 127 + 1
        return map_codec.encode(operation, self._last_id)

    def send(self, operation: Operation) -> None:
        if self.remote or not self._last_id:
            self._send("continue" if self.remote else "begin", self._component(operation))
        else:
            self.peer.discard(
                f"{operation.NAME} is too late for its dialogue", self.call, Kind.IGNORED
            )

    def end(self, operation: Operation | None = None) -> None:
        """The owner hears no more. If the peer has not answered yet, its answer gets an ABORT."""
        if self._forget() and self.remote:
            self._send("end", *([self._component(operation)] if operation else []))

    def abort(self) -> None:
        if self._forget() and self.remote:
            self.peer.send(Package("abort", destination=self.remote), self.call)

    def _send(self, kind: Literal["begin", "continue", "end"], *components: Component) -> None:
        context, self._context = self._context, None
        source = None if kind == "end" else self.local
        self.peer.send(Package(kind, source, self.remote, components, context), self.call)

    def _forget(self) -> bool:
        self.owner = None
        self._timer.stop()
        return self.peer.dialogues.pop(self.local, None) is not None

    def lose(self, reason: str) -> None:
        owner = self.owner
        self.abort()
        if owner:
            owner.on_closed(reason)

    def _beat(self) -> None:
        self._silence += 1
        if self._silence >= _SILENT_PERIODS:
            self.lose(f"{self.peer.name} has gone silent")
            return
        self._timer.start(self.peer.stack.timeouts.heartbeat, self._beat)
        if self.remote:
            self._send("continue")

    def receive(self, package: Package) -> None:
        self._silence = 0
        is_last = package.kind in ("end", "abort")
        self.remote = None if is_last else self.remote or package.source
        for component in package.components:
            if self.owner:
                self._take(self.owner, component)
        if is_last:
            self.lose(f"{self.peer.name} sent TC-{package.kind.upper()}")

    def _take(self, owner: DialogueOwner, component: Component) -> None:
        if component.kind in ("reject", "error"):
            # Requests and answers pair up by their order, which a lost one would upset.
            self.lose(f"{self.peer.name} answered with TC-{component.kind.upper()}")
            return
        try:
            operation = map_codec.decode(component)
        except DecodeError as error:
            self.peer.discard(str(error), self.call)
            if self.remote and component.kind == "invoke":
                self._send("continue", Component("reject", component.id, error.code))
            return
        if component.id is not None and not operation.IS_RESULT:
            self._invoked[operation.CODE] = component.id
        if not owner.on_operation(operation):
            self.peer.discard(f"{operation.NAME} is unexpected here", self.call)


class MapPeer:
    """Another MSC."""

    def __init__(
        self,
        stack: Stack,
        point_code: int,
        accept: Callable[[Dialogue], DialogueOwner],
        came_up: Callable[[str], None],
    ) -> None:
        self.stack = stack
        self.point_code = point_code
        self.name = stack.router.name(point_code)
        self.dialogues: dict[bytes, Dialogue] = {}
        self._accept = accept
        self._came_up = came_up
        self._is_news = False
        self._last_id = stack.random.getrandbits(32)  # So that a restart reuses no recent ID.
        stack.sccp.bind(point_code, MSC_SSN, self)
        self.batches = stack.sccp.batches[point_code]

    def _next_id(self) -> bytes:
        self._last_id = (self._last_id + 1) % 2**32
        return self._last_id.to_bytes(4)

    def begin(self, operation: Operation, owner: DialogueOwner, call: int) -> Dialogue | None:
        """Open a dialogue, or return None if no link leads to the peer."""
        if not self.stack.router.candidates(self.point_code):
            return None
        dialogue = Dialogue(self, self._next_id())
        dialogue.owner, dialogue.call = owner, call
        dialogue.send(operation)
        return dialogue

    def send(self, package: Package, call: int | None = None) -> None:
        self._through_faults("send", tcap.encode(package), lambda data: self._transmit(data, call))

    def _through_faults(
        self, direction: Literal["send", "receive"], data: bytes, on: Callable[[bytes], None]
    ) -> None:
        if self.stack.faults.armed:
            self.stack.faults.apply(direction, self.name, map_codec.describe(data)[0], data, on)
        else:
            on(data)

    def _transmit(self, data: bytes, call: int | None) -> None:
        self._show("sent", data, call)
        self.stack.sccp.send_unitdata(self.point_code, MSC_SSN, data[:MAX_DATA], ordered=True)

    def _show(self, direction: str, data: bytes, call: int | None = None) -> None:
        if self.stack.events.level <= DEBUG:
            name, fields = map_codec.describe(data)
            if name != "TC-CONTINUE":
                shown = {
                    "peer": self.name,
                    "message": name,
                    "summary": summary(name, fields),
                    "fields": fields,
                    "octets": data,
                }
                self.stack.events.emit(Kind.MESSAGE, direction, call=call, **shown)

    def discard(self, reason: str, call: int | None = None, kind: Kind = Kind.DISCARDED) -> None:
        self.stack.events.emit(kind, reason, call=call, bss=self.name)

    def on_unitdata(self, data: bytes) -> None:
        if self.stack.events.level <= DEBUG:
            self._show("received", data, self._call_of(data))
        self._through_faults("receive", data, self._receive)

    def _call_of(self, data: bytes) -> int | None:
        try:
            dialogue = self.dialogues.get(tcap.decode(data).destination or b"")
        except DecodeError:
            return None
        return dialogue.call if dialogue else None

    def _receive(self, data: bytes) -> None:
        try:
            package = tcap.decode(data)
        except DecodeError as error:
            self.discard(str(error))
            return
        if package.kind == "begin":
            self._begun(package)
        elif dialogue := self.dialogues.get(package.destination or b""):
            dialogue.receive(package)
        else:
            self.discard(f"TCAP {package.kind} is for no dialogue that we have", kind=Kind.IGNORED)
            if package.kind == "continue":
                self.send(Package("abort", None, package.source, cause=tcap.UNKNOWN_TRANSACTION))

    def _begun(self, package: Package) -> None:
        if package.context != GROUP_CALL_CONTROL:
            self.discard(f"application context {package.context} is not groupCallControl v3")
            self.send(Package("abort", None, package.source))
        elif len(self.dialogues) >= MAX_DIALOGUES:
            self.discard(f"a peer may have {MAX_DIALOGUES} dialogues")
            self.send(Package("abort", None, package.source, cause=tcap.RESOURCE_LIMITATION))
        else:
            dialogue = Dialogue(self, self._next_id(), package.source)
            dialogue.owner = self._accept(dialogue)
            dialogue.receive(package)

    def on_connection(self, connection: Connection) -> bool:
        self.discard("MAP uses no SCCP connections")
        return False

    def on_reachable(self) -> None:
        if not self._is_news:
            self._is_news = True
            self.batches.then(self._announce)

    def _announce(self) -> None:
        self._is_news = False
        self._came_up(self.name)

    def on_unreachable(self, reason: str) -> None:
        self._is_news = False
        for dialogue in self.dialogues.values():
            dialogue.remote = None
        self.batches.each(self.dialogues.values(), lambda dialogue: dialogue.lose(reason))
