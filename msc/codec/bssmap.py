"""BSSMAP messages (TS 48.008 §3.2.1). Fields without a default are mandatory."""

from dataclasses import MISSING, fields
from typing import Any, ClassVar, NamedTuple

from msc.codec.base import DecodeError, Message, Priority, Reader, Value, prefixed
from msc.codec.bssmap_ie import (
    APDU,
    DRAFT_IEIS,
    ELEMENTS,
    FIXED_SIZES,
    Cause,
    Features,
    RtpAddress,
    Segment,
)
from msc.codec.identity import CallReference, Cell, Identity


class Coding(NamedTuple):
    """What differs between BSSs. No standard gives the emergency reset messages a type code."""

    draft: bool = False
    reset_indication: int = 0x64
    reset_command: int = 0x65


PUBLISHED = Coding()
TYPES: dict[int, type["Bssmap"]] = {}


class Bssmap(Message):
    TYPE: ClassVar[int]
    LAYOUT: ClassVar[list[tuple[str, int, Value, bool]]]

    def __init_subclass__(cls, code: int | None = None) -> None:
        super().__init_subclass__()
        cls.LAYOUT = [(f.name, *ELEMENTS[f.name], f.default is MISSING) for f in fields(cls)]
        if code is not None:
            cls.TYPE = code
            TYPES[code] = cls


class AssignmentRequest(Bssmap, code=0x01):
    channel_type: bytes
    resource_priority: int | None = None
    circuit: int | None = None
    reference: CallReference | None = None
    talker_flag: bool = False
    priority: Priority | None = None
    rtp: RtpAddress | None = None
    codecs: bytes | None = None
    call_id: int | None = None


class AssignmentComplete(Bssmap, code=0x02):
    rr_cause: int | None = None
    circuit: int | None = None
    cell: Cell | None = None
    chosen_channel: int | None = None
    encryption: int | None = None
    priority: Priority | None = None
    rtp: RtpAddress | None = None
    codec: bytes | None = None


class AssignmentFailure(Bssmap, code=0x03):
    cause: int
    rr_cause: int | None = None
    priority: Priority | None = None


class VgcsSetup(Bssmap, code=0x04):
    NAME = "VGCS/VBS SETUP"
    reference: CallReference
    resource_priority: int | None = None
    features: Features | None = None


class VgcsSetupAck(Bssmap, code=0x05):
    NAME = "VGCS/VBS SETUP ACK"
    features: Features | None = None


class VgcsSetupRefuse(Bssmap, code=0x06):
    NAME = "VGCS/VBS SETUP REFUSE"
    cause: int


class VgcsAssignmentRequest(Bssmap, code=0x07):
    NAME = "VGCS/VBS ASSIGNMENT REQUEST"
    channel_type: bytes
    requirement: int
    cell: Cell
    reference: CallReference
    resource_priority: int | None = None
    circuit: int | None = None
    segment: Segment | None = None
    rtp: RtpAddress | None = None
    call_id: int | None = None
    codecs: bytes | None = None


class VgcsAssignmentResult(Bssmap, code=0x1C):
    NAME = "VGCS/VBS ASSIGNMENT RESULT"
    channel_type: bytes
    cell: Cell
    chosen_channel: int | None = None
    circuit: int | None = None
    rtp: RtpAddress | None = None
    codec: bytes | None = None
    call_id: int | None = None


class VgcsAssignmentFailure(Bssmap, code=0x1D):
    NAME = "VGCS/VBS ASSIGNMENT FAILURE"
    cause: int


class VgcsQueuingIndication(Bssmap, code=0x1E):
    NAME = "VGCS/VBS QUEUING INDICATION"


class VgcsAssignmentStatus(Bssmap, code=0x3B):
    NAME = "VGCS/VBS ASSIGNMENT STATUS"
    established: tuple[Cell, ...] | None = None
    to_be_established: tuple[Cell, ...] | None = None
    released: tuple[Cell, ...] | None = None
    not_established: tuple[Cell, ...] | None = None
    cell_status: int | None = None


class VgcsAreaCellInfo(Bssmap, code=0x3C):
    NAME = "VGCS/VBS AREA CELL INFO"
    segment: Segment
    requirement: int | None = None


class UplinkRequest(Bssmap, code=0x1F):
    priority: Priority | None = None
    cell: Cell | None = None
    layer3: bytes | None = None
    identity: Identity | None = None


class UplinkRequestAcknowledge(Bssmap, code=0x27):
    priority: Priority | None = None
    emergency_set: bool = False
    talker_identity: bytes | None = None


class UplinkRequestConfirmation(Bssmap, code=0x49):
    cell: Cell
    talker_identity: bytes | None = None
    layer3: bytes


class UplinkReleaseIndication(Bssmap, code=0x4A):
    cause: int
    priority: Priority | None = None


class UplinkRejectCommand(Bssmap, code=0x4B):
    cause: int
    priority: Priority | None = None
    """The current talker's. Only its position tells it from the rejected one."""
    rejected_priority: Priority | None = None
    talker_identity: bytes | None = None


class UplinkReleaseCommand(Bssmap, code=0x4C):
    cause: int


class UplinkSeizedCommand(Bssmap, code=0x4D):
    cause: int
    priority: Priority | None = None
    emergency_set: bool = False
    talker_identity: bytes | None = None


class EmergencyResetIndication(Bssmap):
    cell: Cell | None = None
    layer3: bytes | None = None
    identity: Identity | None = None


class EmergencyResetCommand(Bssmap):
    pass


class ClearCommand(Bssmap, code=0x20):
    cause: int


class ClearComplete(Bssmap, code=0x21):
    pass


class ClearRequest(Bssmap, code=0x22):
    cause: int


class Confusion(Bssmap, code=0x26):
    cause: int
    diagnostics: bytes


class CommonId(Bssmap, code=0x2F):
    imsi: Identity


class Reset(Bssmap, code=0x30):
    cause: int


class ResetAcknowledge(Bssmap, code=0x31):
    pass


class ClassmarkUpdate(Bssmap, code=0x54):
    pass


class QueuingIndication(Bssmap, code=0x56):
    pass


class CompleteLayer3Information(Bssmap, code=0x57):
    NAME = "COMPLETE LAYER 3 INFORMATION"
    cell: Cell
    layer3: bytes
    codecs: bytes | None = None
    imsi: Identity | None = None


_DRAFT_SIZES = FIXED_SIZES | {draft: FIXED_SIZES[iei] for iei, draft in DRAFT_IEIS.items()}


def _layout(kind: type[Bssmap], coding: Coding) -> list[tuple[str, int, Value, bool]]:
    """The draft has no feature flags, and its REJECT names only the rejected priority."""
    if not coding.draft:
        return kind.LAYOUT
    absent = ("features", "priority") if kind is UplinkRejectCommand else ("features",)
    return [(n, DRAFT_IEIS.get(i, i), v, m) for n, i, v, m in kind.LAYOUT if n not in absent]


def encode(message: Bssmap, coding: Coding = PUBLISHED) -> bytes:
    if isinstance(message, EmergencyResetIndication):
        out = bytes([coding.reset_indication])
    elif isinstance(message, EmergencyResetCommand):
        out = bytes([coding.reset_command])
    else:
        out = bytes([message.TYPE])
    sizes = _DRAFT_SIZES if coding.draft else FIXED_SIZES
    for name, iei, value, _ in _layout(type(message), coding):
        field = getattr(message, name)
        if field is not None and field is not False:
            octets = value.encode(field)
            out += bytes([iei]) + (octets if iei in sizes else prefixed(octets))
    return out


def decode(data: bytes, coding: Coding = PUBLISHED) -> Bssmap:
    reader = Reader(data)
    code = reader.octet("message type")
    kind = TYPES.get(code)
    if code == coding.reset_indication:
        kind = EmergencyResetIndication
    elif code == coding.reset_command:
        kind = EmergencyResetCommand
    if kind is None:
        raise DecodeError(f"unknown BSSMAP message type {code:#04x}", Cause.UNKNOWN_MESSAGE)
    try:
        return kind(**_values(_layout(kind, coding), _split(reader, coding)))
    except DecodeError as error:
        raise DecodeError(f"{kind.NAME}: {error}", error.code or Cause.INVALID_CONTENTS) from None


def _split(reader: Reader, coding: Coding) -> dict[int, list[bytes]]:
    sizes = _DRAFT_SIZES if coding.draft else FIXED_SIZES
    elements: dict[int, list[bytes]] = {}
    while reader:
        iei = reader.octet("IEI")
        what = f"element {iei:#04x}"
        size = sizes.get(iei)
        if size is None:
            size = int.from_bytes(reader.take(2 if iei == APDU else 1, what))
        elements.setdefault(iei, []).append(reader.take(size, what))
    return elements


def _values(
    layout: list[tuple[str, int, Value, bool]], elements: dict[int, list[bytes]]
) -> dict[str, Any]:
    values = {}
    for name, iei, value, is_mandatory in layout:
        if elements.get(iei):
            values[name] = value.read(elements[iei].pop(0), name)
        elif is_mandatory:
            raise DecodeError(f"{name} (element {iei:#04x}) is missing", Cause.ELEMENT_MISSING)
    return values
