"""Extracts messages from TCP streams. TCP names no payload, so headers are found by pattern."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

from msc.codec import m3ua
from vgcs_lab.capture.flow import EMPTY, GAP, REPEAT, Flow, LinkMessage
from vgcs_lab.capture.layers import CUT_SHORT, Segment
from vgcs_lab.capture.stats import BoundedDict, CaptureStats

_SYN, _ACK = 2, 16
_WRAP, _MAX_EARLY, _WINDOW = 2**32, 32, 2**24
_SIGTRAN = rb"\x01\x00[\x00-\x0b][\x00-\x12]\x00\x00(?:[\x01-\x1f].|\x00[\x08-\xff])"
_SIGTRAN_HEADER = re.compile(_SIGTRAN, re.S)
_HEADER = re.compile(_SIGTRAN + rb"|[\x00-\x1f].[\xfd\xfe\xee\xfc\xdd]", re.S)
"""Besides SCCP and its own control, an SCCPlite link may carry MGCP and Osmocom's extensions."""
_SURE_HEADER = re.compile(_SIGTRAN + rb"|[\x00\x01].\xfd[\x01-\x14]|\x00.\xfe[\x00-\x06]", re.S)


@dataclass(slots=True)
class _Stream:
    flow: Flow
    next: int
    buffer: bytes = b""
    is_aligned: bool = False
    """The buffer starts at a message boundary."""
    early: dict[int, tuple[bytes, int, float]] = field(default_factory=dict)
    """The segments that follow a gap, by sequence number, with their frames and times."""

    def ahead(self, sequence: int) -> int:
        return (sequence - self.next + _WRAP // 2) % _WRAP - _WRAP // 2


class TcpReassembler:
    def __init__(self, stats: CaptureStats) -> None:
        self._stats = stats
        self._streams = BoundedDict[tuple[bytes, bytes], _Stream](2048, self._count_incomplete)

    def take(self, segment: Segment) -> Iterator[LinkMessage]:
        stats, packet = self._stats, segment.data
        if len(packet) < 20:
            stats.record_loss(CUT_SHORT)
            return
        sequence, acknowledged, offset, flags = struct.unpack_from(">4xIIBB", packet)
        key = segment.hosts[0] + packet[:2], segment.hosts[1] + packet[2:4]
        back = self._streams.get((key[1], key[0]))
        if back and back.early and flags & _ACK and back.ahead(acknowledged) > 0:
            yield from self._drain(back, True)  # The peer has what the capture lacks.
        stream, data = self._streams.get(key), packet[(offset >> 4) * 4 :]
        if stream and (flags & _SYN or abs(stream.ahead(sequence)) > _WINDOW):
            yield from self._close(self._streams.pop(key))
            stream = None
        if not data and not flags & _SYN:
            stats.skip(EMPTY)
            return
        sequence += bool(flags & _SYN)
        stream = self._streams.put(key, stream or _Stream(Flow.of(segment, stats.frame), sequence))
        if not data:
            stats.skip(EMPTY)
        elif len(data) <= len(stream.early.get(sequence, (b"",))[0]):
            stats.skip(REPEAT)
        else:
            stream.early[sequence] = data, stats.frame, stats.time
            yield from self._drain(stream, len(stream.early) > _MAX_EARLY)

    def finish(self) -> Iterator[LinkMessage]:
        while self._streams:
            yield from self._close(self._streams.popitem(last=False)[1])

    def _close(self, stream: _Stream) -> Iterator[LinkMessage]:
        while stream.early:
            yield from self._drain(stream, True)
        self._count_incomplete(stream)

    def _count_incomplete(self, stream: _Stream) -> None:
        if stream.early or (stream.is_aligned and stream.buffer.strip(b"\0")):
            self._stats.skip("TCP streams that end inside a message")

    def _drain(self, stream: _Stream, over_gap: bool) -> Iterator[LinkMessage]:
        while stream.early:
            sequence = min(stream.early, key=stream.ahead)
            if (ahead := stream.ahead(sequence)) > 0:
                if not over_gap:
                    return
                if stream.flow.has_signalling or stream.is_aligned:
                    self._stats.record_loss(GAP, stream.flow.last_frame)
                stream.buffer, stream.is_aligned, over_gap, ahead = b"", False, False, 0
            data, frame, time = stream.early.pop(sequence)
            if -ahead >= len(data):
                self._stats.skip(REPEAT)
                continue
            stream.next, stream.flow.last_frame = sequence + len(data), frame
            stream.buffer += data[-ahead:]
            for layer, message in self._cut(stream):
                yield LinkMessage(stream.flow, layer, message, frame, time)

    def _cut(self, stream: _Stream) -> Iterator[tuple[str, bytes]]:
        data, at = stream.buffer, 0
        while at < len(data):
            # RFC 4666 §3.1.4 lets a length leave out the last padding.
            padding = data[at : at + 4].partition(b"\1")[0]
            if m3ua.is_padding(padding) and _SIGTRAN_HEADER.match(data, at + len(padding)):
                at += len(padding)
            found = _HEADER.match(data, at) if stream.is_aligned else None
            if not found and not (found := _SURE_HEADER.match(data, at)):
                if len(data) - at < 11:
                    break
                found, stream.is_aligned = _SURE_HEADER.search(data, at), False
                self._stats.skip("TCP data that is not a whole SIGTRAN or SCCPlite message")
                if not found:
                    at = len(data)
                    break
            at, is_ipa = found.start(), len(found[0]) < 8
            end = at + (
                3 + int.from_bytes(found[0][:2]) if is_ipa else int.from_bytes(found[0][4:])
            )
            stream.is_aligned = True
            if end > len(data):
                break
            yield "ipa" if is_ipa else "sigtran", data[at:end]
            at = end
        stream.buffer = data[at:]
