"""Sorts a capture's messages into calls."""

from collections.abc import Iterable, Iterator

from msc.codec import bssmap, gcc, mm
from msc.codec import map as map_codec
from msc.codec.identity import Cell
from vgcs_lab.audit.call import Call
from vgcs_lab.audit.parts import People
from vgcs_lab.capture.connections import Connection
from vgcs_lab.capture.rung import Rung
from vgcs_lab.capture.stats import Recent
from vgcs_lab.capture.subjects import Seen

MAX_CONNECTIONS = 65_536


class Audit:
    def __init__(self, people: People) -> None:
        self.unplaced = 0
        """Group call messages on connections that began before the capture."""
        self.abandoned = 0
        self._people = people
        self._calls: dict[Connection, Call] = {}
        self._running: dict[tuple[str | None, int | None], Call] = {}
        self._heard = Recent[tuple[str | None, str | None], float](16_384)
        self._cells = Recent[Connection, Cell](1024)
        """Where a mobile asked for a service, since its SETUP does not say."""

    def calls(self, messages: Iterable[Seen]) -> Iterator[Call]:
        """Each call, as soon as its last connection is gone."""
        for seen in messages:
            rung, connection = seen.rung, seen.connection
            if isinstance(seen.message, bssmap.Reset):
                yield from self._reset(rung)
            elif connection and rung.title in map_codec.MESSAGES:
                self._between_mscs(rung, connection)
            elif connection and (call := self._calls.get(connection) or self._place(seen)):
                call = self._calls[connection] = self._started_by(call, seen)
                had = list(call.lines) if isinstance(seen.message, bssmap.VgcsSetup) else []
                call.take(seen, connection)
                yield from self._prune(call, [connection, *had])
            if rung.title and connection:
                self._heard.put((rung.source, rung.target), rung.time)
            if len(self._calls) > MAX_CONNECTIONS:
                call = next(iter(self._calls.values()))
                self.abandoned += 1
                lines, call.lines = list(call.lines), {}
                yield from self._prune(call, lines)

    def unfinished(self, now: float) -> Iterator[Call]:
        for call in dict.fromkeys(self._calls.values()):
            msc, bsss = call.record.msc, {line.bss for line in call.lines.values()}
            call.conclude(now, {bss: self._heard.get((bss, msc), -1) for bss in bsss})
            yield call

    def _started_by(self, call: Call, seen: Seen) -> Call:
        """Of set-ups that cross, only CONNECT shows which one started the call."""
        connect = seen.message
        if isinstance(connect, gcc.Connect) and connect.originator and call.reference is None:
            running = self._running.get((call.record.msc, connect.reference.number))
            if running and running.adopt(call):
                return running
        return call

    def _between_mscs(self, rung: Rung, dialogue: Connection) -> None:
        """MAP is not judged, but it shows why an MSC acts or waits."""
        for msc in (rung.source, rung.target):
            if dialogue.call and (call := self._running.get((msc, dialogue.call))):
                call.record.recent.append(rung)
                is_asking = rung.title == map_codec.ProcessGroupCallSignalling.NAME
                call.grants.is_relayed |= is_asking and msc == rung.source
                is_end = rung.title == map_codec.SendGroupCallEndSignalResult.NAME
                call.is_ended_by_anchor |= is_end and msc == rung.target

    def _prune(self, call: Call, connections: Iterable[Connection]) -> Iterator[Call]:
        for connection in connections:
            if connection not in call.lines:
                del self._calls[connection]
        if not call.lines:
            if self._running.get(key := (call.record.msc, call.reference)) is call:
                del self._running[key]
            yield call

    def _reset(self, rung: Rung) -> Iterator[Call]:
        for call in dict.fromkeys(self._calls.values()):
            for msc, bss in ((rung.source, rung.target), (rung.target, rung.source)):
                if bss and msc == call.record.msc:
                    yield from self._prune(call, call.drop(bss, rung))

    def _place(self, seen: Seen) -> Call | None:
        """The call of a connection that has none yet."""
        rung, connection, message, inner, _ = seen
        assert connection
        if isinstance(inner, gcc.AnySetup):
            cell = getattr(message, "cell", None) or self._cells.pop(connection, None)
            return Call(rung.target or "", rung, self._people, cell)
        if isinstance(message, bssmap.VgcsSetup):
            key = rung.source, connection.call
            call = self._running.get(key)
            called = self._calls.get(connection.origin) if connection.origin else None
            if not call or call.ending or call.may_be_over or not call.floor.legs:
                call = called or Call(rung.source or "", rung, self._people)
            elif called and call.is_under_way:
                call = called
            self._running[key] = call
            return call
        if isinstance(message, bssmap.CompleteLayer3Information):
            if isinstance(inner, mm.CmServiceRequest):
                self._cells.put(connection, message.cell)
            return self._running.get((rung.target, connection.call))
        if isinstance(message, bssmap.VgcsAssignmentRequest | bssmap.HandoverRequest):
            return self._running.get((rung.source, connection.call))
        is_ours = isinstance(inner, gcc.GroupControl) or rung.title.startswith(("UPLINK", "VGCS"))
        self.unplaced += is_ours and not connection.is_whole
        return None
