"""M3UA (RFC 4666 §3)."""

from dataclasses import dataclass, field
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from msc.codec.base import DecodeError, Reader

PPID = 3
SCCP = 3
MAX_FRAME = 8192


class Type(IntEnum):
    """The message class is in the high octet, and the message type is in the low octet."""

    ERR = 0x0000
    NTFY = 0x0001
    DATA = 0x0101
    DUNA = 0x0201
    DAVA = 0x0202
    DAUD = 0x0203
    SCON = 0x0204
    DUPU = 0x0205
    DRST = 0x0206
    ASPUP = 0x0301
    ASPDN = 0x0302
    BEAT = 0x0303
    ASPUP_ACK = 0x0304
    ASPDN_ACK = 0x0305
    BEAT_ACK = 0x0306
    ASPAC = 0x0401
    ASPIA = 0x0402
    ASPAC_ACK = 0x0403
    ASPIA_ACK = 0x0404
    REG_REQ = 0x0901
    REG_RSP = 0x0902
    DEREG_REQ = 0x0903
    DEREG_RSP = 0x0904


class Tag(IntEnum):
    ROUTING_CONTEXT = 0x0006
    DIAGNOSTIC = 0x0007
    HEARTBEAT_DATA = 0x0009
    TRAFFIC_MODE = 0x000B
    ERROR_CODE = 0x000C
    STATUS = 0x000D
    ASP_IDENTIFIER = 0x0011
    AFFECTED_POINT_CODE = 0x0012
    NETWORK_APPEARANCE = 0x0200
    USER_CAUSE = 0x0204
    ROUTING_KEY = 0x0207
    REGISTRATION_RESULT = 0x0208
    DEREGISTRATION_RESULT = 0x0209
    LOCAL_KEY_ID = 0x020A
    DESTINATION_POINT_CODE = 0x020B
    PROTOCOL_DATA = 0x0210
    REGISTRATION_STATUS = 0x0212
    DEREGISTRATION_STATUS = 0x0213


class Error(IntEnum):
    INVALID_VERSION = 0x01
    UNSUPPORTED_CLASS = 0x03
    UNSUPPORTED_TYPE = 0x04
    UNSUPPORTED_TRAFFIC_MODE = 0x05
    UNEXPECTED_MESSAGE = 0x06
    PROTOCOL_ERROR = 0x07
    INVALID_STREAM = 0x09
    MANAGEMENT_BLOCKING = 0x0D
    ASP_IDENTIFIER_REQUIRED = 0x0E
    INVALID_ASP_IDENTIFIER = 0x0F
    INVALID_PARAMETER_VALUE = 0x11
    PARAMETER_FIELD_ERROR = 0x12
    UNEXPECTED_PARAMETER = 0x13
    DESTINATION_STATUS_UNKNOWN = 0x14
    INVALID_NETWORK_APPEARANCE = 0x15
    MISSING_PARAMETER = 0x16
    INVALID_ROUTING_CONTEXT = 0x19
    NO_CONFIGURED_AS = 0x1A


AS_INACTIVE, AS_ACTIVE, AS_PENDING = 0x00010002, 0x00010003, 0x00010004
INSUFFICIENT_ASPS, ALTERNATE_ASP_ACTIVE = 0x00020001, 0x00020002
TRAFFIC_MODES = {"override": 1, "loadshare": 2, "broadcast": 3}
REGISTERED, INVALID_DPC, NOT_REGISTERED, ALREADY_REGISTERED = 0, 2, 4, 12
Parameters = tuple[tuple[int, bytes], ...]


class Data(NamedTuple):
    """A DATA message. It is a tuple for speed, because it carries every signalling message."""

    opc: int
    dpc: int
    payload: bytes
    routing_context: int | None = None
    network_indicator: int = 0
    service: int = SCCP
    network_appearance: int | None = None


@dataclass(frozen=True, slots=True)
class Management:
    """Any message but DATA."""

    type: Type
    parameters: Parameters = field(default=())

    def all(self, tag: Tag) -> list[bytes]:
        return [value for found, value in self.parameters if found == tag]

    def only(self, *tags: Tag) -> Parameters:
        return tuple(p for p in self.parameters if p[0] in tags)


def word(tag: Tag, value: int) -> tuple[int, bytes]:
    return tag, value.to_bytes(4)


def listed(tag: Tag, *values: int | None) -> Parameters:
    """Build a parameter from these 32-bit numbers, or no parameter if they are all None."""
    value = b"".join(number.to_bytes(4) for number in values if number is not None)
    return ((tag, value),) if value else ()


def words(parameters: Parameters, tag: Tag, required: bool = False) -> list[int]:
    """Return the 32-bit numbers in the parameter that has this tag."""
    value = dict(parameters).get(tag, b"")
    if len(value) % 4:
        raise DecodeError(f"{tag.name} has {len(value)} octets", Error.PARAMETER_FIELD_ERROR)
    if required and not value:
        raise DecodeError(f"{tag.name} is missing", Error.MISSING_PARAMETER)
    return [int.from_bytes(value[at : at + 4]) for at in range(0, len(value), 4)]


def pack(*parameters: tuple[int, bytes]) -> bytes:
    return b"".join(
        tag.to_bytes(2) + (len(value) + 4).to_bytes(2) + value + bytes(-len(value) % 4)
        for tag, value in parameters
    )


def unpack(data: bytes) -> Parameters:
    reader, parameters = Reader(data), []
    try:
        while reader:
            tag, length = divmod(int.from_bytes(reader.take(4, "parameter header")), 0x10000)
            if length < 4:
                raise DecodeError(f"parameter {tag:#06x} has length {length}")
            parameters.append((tag, reader.take(length - 4, f"parameter {tag:#06x}")))
            reader.position += -length % 4
    except DecodeError as error:
        raise DecodeError(str(error), Error.PARAMETER_FIELD_ERROR) from None
    return tuple(parameters)


_HEADER = Struct(">BxHI")
_LABEL = Struct(">IIBBxx")
_DATA = Struct(">IIHHIIBBxx")
_DATA_WITH_CONTEXT = Struct(">IIIIHHIIBBxx")
_DATA_START, _CONTEXT_START = 0x01000101, 0x00060008
_PROTOCOL_DATA = int(Tag.PROTOCOL_DATA)
_PADDING = (b"", b"\0\0\0", b"\0\0", b"\0")


def frame_length(buffer: bytes, at: int) -> int:
    """Return the length of the frame at `at` in a byte stream, or 0 until its header is whole.

    A peer may leave the last padding out of a frame's length. That padding is then returned as a
    frame of its own, which `is_padding` recognises.
    """
    if len(buffer) - at < 8:
        return 0
    header: tuple[int, int, int] = _HEADER.unpack_from(buffer, at)
    version, _, length = header
    if not version and is_padding(padding := buffer[at : at + 4].partition(b"\1")[0]):
        return len(padding)
    if not 8 <= length <= MAX_FRAME:
        raise DecodeError(f"M3UA length field is {length}; it must be 8 to {MAX_FRAME}")
    return length


def is_padding(frame: bytes) -> bool:
    return frame in _PADDING


def encode(message: Management) -> bytes:
    body = pack(*message.parameters)
    return _HEADER.pack(1, message.type, len(body) + 8) + body


def encode_data(
    opc: int,
    dpc: int,
    payload: bytes,
    context: int | None = None,
    network_indicator: int = 0,
    appearance: int | None = None,
) -> bytes:
    if appearance is not None:
        body = pack(word(Tag.NETWORK_APPEARANCE, appearance))
        body += encode_data(opc, dpc, payload, context, network_indicator)[8:]
        return _HEADER.pack(1, Type.DATA, len(body) + 8) + body
    size = len(payload)
    length = 24 + size + -size % 4
    label = _PROTOCOL_DATA, size + 16, opc, dpc, SCCP, network_indicator
    if context is None:
        header = _DATA.pack(_DATA_START, length, *label)
    else:
        header = _DATA_WITH_CONTEXT.pack(_DATA_START, length + 8, _CONTEXT_START, context, *label)
    return header + payload + _PADDING[size & 3]


def decode(frame: bytes) -> Data | Management:
    # DATA with or without a routing context is read in one step, which is eight times as fast.
    if len(frame) >= _DATA_WITH_CONTEXT.size:
        context = None
        if frame[9] == 6:
            start, length, mark, context, tag, size, opc, dpc, si, ni = (
                _DATA_WITH_CONTEXT.unpack_from(frame)
            )
            at = 32 if mark == _CONTEXT_START else 0
        else:
            start, length, tag, size, opc, dpc, si, ni = _DATA.unpack_from(frame)
            at = 24
        end = at + size - 16
        if (start, tag, length) == (_DATA_START, _PROTOCOL_DATA, len(frame)) and (
            0 < at <= end <= length < end + 4
        ):
            return Data(opc, dpc, frame[at:end], context, ni, si, None)
    return _decode_any(frame)


def _decode_any(frame: bytes) -> Data | Management:
    version, code, length = _HEADER.unpack(Reader(frame).take(8, "M3UA header"))
    if version != 1:
        raise DecodeError(f"M3UA version {version} is not supported", Error.INVALID_VERSION)
    # The length field may leave out the last padding (RFC 4666 §3.1.4).
    if not 8 <= length <= len(frame) <= length + -length % 4:
        raise DecodeError(f"M3UA length field is {length} in a message of {len(frame)} octets")
    try:
        kind = Type(code)
    except ValueError:
        is_known = any(known >> 8 == code >> 8 for known in Type)
        raise DecodeError(
            f"unknown M3UA message, class {code >> 8} type {code & 255}",
            Error.UNSUPPORTED_TYPE if is_known else Error.UNSUPPORTED_CLASS,
        ) from None
    parameters = unpack(frame[8:length])
    if kind is not Type.DATA:
        return Management(kind, parameters)
    value = dict(parameters).get(Tag.PROTOCOL_DATA, b"")
    if len(value) < _LABEL.size:
        raise DecodeError("DATA has no routing label", Error.MISSING_PARAMETER)
    opc, dpc, service, indicator = _LABEL.unpack_from(value)
    context = next(iter(words(parameters, Tag.ROUTING_CONTEXT)), None)
    appearance = next(iter(words(parameters, Tag.NETWORK_APPEARANCE)), None)
    return Data(opc, dpc, value[_LABEL.size :], context, indicator, service, appearance)
