"""The messages of a capture: its BSSAP and group call MAP, between point codes."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from math import inf
from pathlib import Path
from typing import NamedTuple

from msc.codec import bssap, layer3, sccp
from msc.codec import map as map_codec
from msc.codec.base import DecodeError, Message
from msc.codec.bssmap import PUBLISHED, Coding
from msc.codec.words import summary
from msc.config import Config
from vgcs_lab.capture.connections import Connection, Connections
from vgcs_lab.capture.dialogues import TCAP_TAGS, Dialogues
from vgcs_lab.capture.files import CutError, DamageError, frames
from vgcs_lab.capture.flow import Carried
from vgcs_lab.capture.packets import Reassembler
from vgcs_lab.capture.rung import Rung
from vgcs_lab.capture.sigtran import MANAGEMENT, Adaptations
from vgcs_lab.capture.stats import CaptureStats, Recent
from vgcs_lab.capture.stp_copies import Hops
from vgcs_lab.capture.subjects import Seen, Subjects

COPY = "copies on a further hop"
_RANAP_SSN = 142
_DRAFT = Coding(draft=True)
_RETURNED = sccp.UnitdataService, sccp.ExtendedUnitdataService


class _Reading(NamedTuple):
    name: str
    detail: str
    message: Message | None
    inner: Message | None

    @property
    def flaws(self) -> float:
        return inf if self.message is None else len(self.message.flaws)


@lru_cache(4096)
def _read(data: bytes, coding: Coding) -> _Reading:
    name, fields = bssap.describe(data, coding)
    message = inner = None
    with suppress(DecodeError):
        message = inner = bssap.decode(data, coding)
        if carried := getattr(message, "layer3", None):
            inner = layer3.decode(carried)
    return _Reading(name, summary(name, fields), message, inner)


def _user_of(ssn: int | None, data: bytes) -> str | None:
    """None for BSSAP. A connection that began before the capture does not name its subsystem."""
    is_ranap = len(data) > 6 and not (data[0] & 0x9F or data[2] & 0x3F)
    if ssn == _RANAP_SSN or (not ssn and is_ranap and (data[3] > 0x7F or data[3] == len(data) - 4)):
        return "RANAP"
    if ssn == sccp.MANAGEMENT_SSN:
        return MANAGEMENT
    if ssn == sccp.BSSAP_SSN or (not ssn and data[0] < 2):
        return None
    return f"messages for SCCP subsystem {ssn}" if ssn else "SCCP data that is no BSSAP"


class Trace:
    """Reads one file. A configuration gives point codes their names, and each BSS its coding."""

    def __init__(self, config: Config | None = None) -> None:
        self.rungs: list[Rung] = []
        self.warnings: list[str] = []
        self.stats = CaptureStats()
        self.subjects = Subjects()
        self.count = 0
        self.is_damaged = False
        self.has_unread = False
        self._names = config.names if config else {}
        self._codings = {bss.name: bss.wire_coding for bss in config.bss} if config else {}
        self._drafts = Recent[frozenset[str], None](4096)
        self._adaptations, self._hops = Adaptations(), Hops()
        self._connections, self._dialogues = Connections(self.stats), Dialogues()

    def read(self, path: Path) -> None:
        """Keep every rung. `follow` keeps none."""
        self.rungs += (seen.rung for seen in self.follow(path) if seen.rung.title)

    def follow(self, path: Path) -> Iterator[Seen]:
        for carried in self._carried(path):
            try:
                if seen := self._take(carried):
                    self.count += bool(seen.rung.title)
                    yield seen
            except DecodeError:
                self.stats.lose("broken SIGTRAN or SCCP messages")
        self._connections.finish()

    @property
    def account(self) -> str:
        passed = f"; passed over: {self.stats}" if self.stats.passed else ""
        return f"{self.count} messages in {self.stats.frame} packets{passed}"

    def _carried(self, path: Path) -> Iterator[Carried]:
        reassembler = Reassembler(self.stats)
        try:
            for frame in frames(path):
                yield from reassembler.take(frame)
        except DamageError as error:
            self.is_damaged, self.has_unread = True, not isinstance(error, CutError)
            self.warnings.append(f"the file is damaged after packet {self.stats.frame}: {error}")
        yield from reassembler.finish()

    def _name(self, point_code: int) -> str:
        return self._names.get(point_code) or sccp.format_point_code(point_code)

    def _take(self, carried: Carried) -> Seen | None:
        flow, unit = carried.flow, self._adaptations.unit(carried)
        if isinstance(unit, str):
            self.stats.skip(unit)
            return None
        if self._hops.is_copy(carried, unit):
            self.stats.skip(COPY if getattr(unit.message, "data", None) else MANAGEMENT)
            return None
        label = self._hops.label(flow, unit)
        source, target = map(self._name, label) if label else (str(flow.source), str(flow.target))
        connection = self._connections.find(source, target, unit.message)
        data = self._connections.data(source, target, unit.message)
        rung = Rung(carried.time, source, target, "", "", data or b"", carried.frame)
        if not data:
            if data is not None:
                self.stats.skip(MANAGEMENT)
            return Seen(rung, connection) if connection and connection.is_released else None
        called = getattr(unit.message, "called", None)
        ssn = connection.ssn if connection else called.ssn if called else None
        if not connection and data[0] in TCAP_TAGS and ssn not in (sccp.BSSAP_SSN, _RANAP_SSN):
            seen = self._tcap(rung, source, target)
        else:
            seen = _user_of(ssn, data) or self._bssap(rung, source, target, connection)
        if isinstance(seen, str):
            self.stats.skip(seen)
            return None
        flow.has_signalling |= seen.message is not None
        if isinstance(unit.message, _RETURNED):
            return Seen(seen.rung.worded(seen.rung.title, "(returned undelivered)"))
        return seen._replace(party=self.subjects.follow(seen))

    def _tcap(self, rung: Rung, source: str, target: str) -> Seen | str:
        if (dialogue := self._dialogues.find(source, target, rung.octets)) is None:
            return "TCAP of other applications"
        name, fields = map_codec.describe(rung.octets)
        if name == "TC-CONTINUE":
            return "empty TC-CONTINUE"
        return Seen(rung.worded(name, summary(name, fields)), dialogue)

    def _bssap(self, rung: Rung, source: str, target: str, line: Connection | None) -> Seen:
        coding = self._codings.get(source) or self._codings.get(target)
        is_draft = self._drafts and frozenset((source, target)) in self._drafts
        reading = _read(rung.octets, coding or (_DRAFT if is_draft else PUBLISHED))
        if reading.flaws and not (coding or is_draft):
            draft = _read(rung.octets, _DRAFT)
            if draft.flaws < reading.flaws and "priority=" in draft.detail:
                reading = draft
                self._drafts.put(frozenset((source, target)), None)
                if len(self.warnings) < 20:
                    self.warnings.append(f"{source} and {target} use the draft coding")
        return Seen(rung.worded(*reading[:2]), line, reading.message, reading.inner)
