"""Extracts each message from SCTP packets once, whether bundled, fragmented or retransmitted."""

import struct
from collections.abc import Iterator

from vgcs_lab.capture.flow import EMPTY, GAP, REPEAT, Flow, LinkMessage
from vgcs_lab.capture.layers import CUT_SHORT, Segment
from vgcs_lab.capture.stats import BoundedDict, CaptureStats

_DATA, _INTERLEAVED_DATA, _FIRST, _LAST = 0, 64, 2, 1
_PPIDS = {0, *(ppid << shift for ppid in (2, 3, 4, 5) for shift in (0, 24))}
"""These are unspecified, M2UA, M3UA, SUA and M2PA. Some stacks use the wrong byte order."""
_PORTS = {2904, 2905, 3565, 14001}
_WRAP, _MAX_CHUNKS = 2**32, 256
REMEMBERED = 32_768
"""A retransmission is recognised within this many chunks."""


class SctpReassembler:
    """An association is identified by its ports and its tag, because its addresses may change."""

    def __init__(self, stats: CaptureStats) -> None:
        self._stats = stats
        self._flows = BoundedDict[bytes, tuple[Flow, int]](4096)
        self._seen = BoundedDict[int, None](REMEMBERED)
        self._parts = BoundedDict[tuple[bytes, int], tuple[int, bytes]](
            1024, self._count_incomplete
        )

    def take(self, segment: Segment) -> Iterator[LinkMessage]:
        packet, stats, at, has_data = segment.data, self._stats, 12, False
        while at + 4 <= len(packet):
            kind, flags, length = struct.unpack_from(">BBH", packet, at)
            chunk, at = packet[at : at + length], at + max(length + -length % 4, 4)
            has_data |= kind in (_DATA, _INTERLEAVED_DATA)
            if kind == _INTERLEAVED_DATA:
                stats.record_loss("SCTP I-DATA chunks, which are not read")
            elif kind == _DATA and not 16 < length == len(chunk):
                stats.record_loss(CUT_SHORT)
            elif kind == _DATA and (link_message := self._data(segment, flags, chunk)):
                yield link_message
        if not has_data:
            stats.skip(EMPTY)

    def finish(self) -> None:
        while self._parts:
            self._count_incomplete(self._parts.popitem())

    def _count_incomplete(self, _: object) -> None:
        self._stats.skip("parts of SCTP messages that lack the rest")

    def _data(self, segment: Segment, flags: int, chunk: bytes) -> LinkMessage | None:
        stats, name, data = self._stats, segment.data[:8], chunk[16:]
        tsn, ppid = struct.unpack_from(">4xI4xI", chunk)
        if (key := hash((name, tsn, data))) in self._seen:
            stats.skip(REPEAT)
            return None
        self._seen.put(key, None)
        flow, highest = self._flows.get(name) or (Flow.of(segment, stats.frame), tsn)
        step = (tsn - highest) % _WRAP
        if 1 < step < _WRAP // 2 and flow.has_signalling:
            stats.record_loss(GAP, flow.last_frame)
        self._flows.put(name, (flow, tsn if step < _WRAP // 2 else highest))
        flow.last_frame = stats.frame
        if ppid not in _PPIDS and not _PORTS & {flow.source.port, flow.target.port}:
            stats.skip(f"SCTP messages of payload protocol {ppid}")
            return None
        if ~flags & (_FIRST | _LAST):
            self._parts.put((name, tsn), (flags, data))
            data = self._join(name, tsn)
        return LinkMessage(flow, "sigtran", data, stats.frame, stats.time) if data else None

    def _join(self, name: bytes, tsn: int) -> bytes:
        """Join a message's fragments, which have consecutive TSNs but may come in any order."""
        keys = {(name, tsn): tsn}
        for step, end in ((-1, _FIRST), (1, _LAST)):
            at = tsn
            while not self._parts[name, at % _WRAP][0] & end:
                at += step
                if (name, at % _WRAP) not in self._parts or len(keys) > _MAX_CHUNKS:
                    return b""
                keys[name, at % _WRAP] = at
        return b"".join(self._parts.pop(key)[1] for key in sorted(keys, key=keys.__getitem__))
