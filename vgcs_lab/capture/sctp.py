"""The messages in SCTP packets, each once, however they were bundled, split or sent again."""

import struct
from collections.abc import Iterator

from vgcs_lab.capture.flow import EMPTY, GAP, REPEAT, Carried, Flow
from vgcs_lab.capture.layers import CUT_SHORT, Segment
from vgcs_lab.capture.stats import CaptureStats, Recent

_DATA, _INTERLEAVED_DATA, _FIRST, _LAST = 0, 64, 2, 1
_PPIDS = {0, *(ppid << shift for ppid in (2, 3, 4, 5) for shift in (0, 24))}
"""None given, M2UA, M3UA, SUA and M2PA. Some stacks send theirs in the wrong byte order."""
_PORTS = {2904, 2905, 3565, 14001}
_WRAP, _MAX_CHUNKS = 2**32, 256
REMEMBERED = 32_768
"""So many chunks back, one that comes again is known."""


class Sctp:
    """An association is known by its ports and tag, because its addresses may change."""

    def __init__(self, stats: CaptureStats) -> None:
        self._ledger = stats
        self._flows = Recent[bytes, tuple[Flow, int]](4096)
        self._seen = Recent[int, None](REMEMBERED)
        self._parts = Recent[tuple[bytes, int], tuple[int, bytes]](1024, self._unfinished)

    def take(self, segment: Segment) -> Iterator[Carried]:
        packet, stats, at, has_data = segment.data, self._ledger, 12, False
        while at + 4 <= len(packet):
            kind, flags, length = struct.unpack_from(">BBH", packet, at)
            chunk, at = packet[at : at + length], at + max(length + -length % 4, 4)
            has_data |= kind in (_DATA, _INTERLEAVED_DATA)
            if kind == _INTERLEAVED_DATA:
                stats.lose("SCTP I-DATA chunks, which are not read")
            elif kind == _DATA and not 16 < length == len(chunk):
                stats.lose(CUT_SHORT)
            elif kind == _DATA and (carried := self._data(segment, flags, chunk)):
                yield carried
        if not has_data:
            stats.skip(EMPTY)

    def finish(self) -> None:
        while self._parts:
            self._unfinished(self._parts.popitem())

    def _unfinished(self, _: object) -> None:
        self._ledger.skip("parts of SCTP messages that lack the rest")

    def _data(self, segment: Segment, flags: int, chunk: bytes) -> Carried | None:
        stats, name, data = self._ledger, segment.data[:8], chunk[16:]
        tsn, ppid = struct.unpack_from(">4xI4xI", chunk)
        if (key := hash((name, tsn, data))) in self._seen:
            stats.skip(REPEAT)
            return None
        self._seen.put(key, None)
        flow, highest = self._flows.get(name) or (Flow.of(segment, stats.frame), tsn)
        step = (tsn - highest) % _WRAP
        if 1 < step < _WRAP // 2 and flow.has_signalling:
            stats.lose(GAP, flow.last_frame)
        self._flows.put(name, (flow, tsn if step < _WRAP // 2 else highest))
        flow.last_frame = stats.frame
        if ppid not in _PPIDS and not _PORTS & {flow.source.port, flow.target.port}:
            stats.skip(f"SCTP messages of payload protocol {ppid}")
            return None
        if ~flags & (_FIRST | _LAST):
            self._parts.put((name, tsn), (flags, data))
            data = self._join(name, tsn)
        return Carried(flow, "sigtran", data, stats.frame, stats.time) if data else None

    def _join(self, name: bytes, tsn: int) -> bytes:
        """The parts of a message have consecutive numbers, and may come in any order."""
        keys = {(name, tsn): tsn}
        for step, end in ((-1, _FIRST), (1, _LAST)):
            at = tsn
            while not self._parts[name, at % _WRAP][0] & end:
                at += step
                if (name, at % _WRAP) not in self._parts or len(keys) > _MAX_CHUNKS:
                    return b""
                keys[name, at % _WRAP] = at
        return b"".join(self._parts.pop(key)[1] for key in sorted(keys, key=keys.__getitem__))
