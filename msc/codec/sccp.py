"""SCCP messages of protocol classes 0 and 2 (ITU-T Q.713), with ITU point codes."""

from dataclasses import fields
from struct import Struct
from typing import Any, ClassVar, NamedTuple

from msc.codec.base import OCTETS, DecodeError, Message, Reader, Value, prefixed

MANAGEMENT_SSN, MSC_SSN, BSSAP_SSN = 1, 8, 254
SSA, SSP, SST = 1, 2, 3
DT1 = 0x06
MAX_DATA = 255
MAX_CONNECT_DATA = 128


def format_point_code(point_code: int) -> str:
    return f"{point_code >> 11}.{point_code >> 3 & 255}.{point_code & 7}"


class Address(NamedTuple):
    """A party address. We route on point code and subsystem, and pass over a global title."""

    point_code: int | None
    ssn: int | None


def _decode_address(value: bytes) -> Address:
    reader = Reader(value, 1)
    code = int.from_bytes(reader.take(2, "point code"), "little") & 0x3FFF if value[0] & 1 else None
    return Address(code, reader.octet("subsystem number") if value[0] & 2 else None)


def _encode_address(address: Address) -> bytes:
    code = b"" if address.point_code is None else address.point_code.to_bytes(2, "little")
    ssn = b"" if address.ssn is None else bytes([address.ssn])
    return bytes([0x40 | bool(ssn) << 1 | bool(code)]) + code + ssn


_ADDRESS = Value(_decode_address, _encode_address, 1)
_FIXED = {"destination": 3, "source": 3, "sequencing": 2} | dict.fromkeys(
    ("protocol_class", "cause", "more", "credit", "hops"), 1
)
_VARIABLE = {"called": (0x03, _ADDRESS), "calling": (0x04, _ADDRESS), "data": (0x0F, OCTETS)}
_TYPES: dict[int, type["Sccp"]] = {}


class Sccp(Message):
    """Fields are the fixed part, then the variable part; a default of None means optional."""

    TYPE: ClassVar[int]
    FIXED: ClassVar[list[str]]
    VARIABLE: ClassVar[list[str]]
    OPTIONAL: ClassVar[list[str]]

    def __init_subclass__(cls, code: int) -> None:
        super().__init_subclass__()
        cls.TYPE = code
        cls.FIXED = [f.name for f in fields(cls) if f.name in _FIXED]
        cls.OPTIONAL = [f.name for f in fields(cls) if f.default is None]
        cls.VARIABLE = [f.name for f in fields(cls) if f.name not in cls.FIXED + cls.OPTIONAL]
        _TYPES[code] = cls


class ConnectionRequest(Sccp, code=0x01):
    source: int
    protocol_class: int = 2
    called: Address
    calling: Address | None = None
    data: bytes | None = None


class ConnectionConfirm(Sccp, code=0x02):
    destination: int
    source: int
    protocol_class: int = 2
    called: Address | None = None
    data: bytes | None = None


class ConnectionRefused(Sccp, code=0x03):
    destination: int
    cause: int = 0
    data: bytes | None = None


class Released(Sccp, code=0x04):
    destination: int
    source: int
    cause: int = 0
    data: bytes | None = None


class ReleaseComplete(Sccp, code=0x05):
    destination: int
    source: int


class DataForm1(Sccp, code=DT1):
    destination: int
    more: int = 0
    data: bytes


class Unitdata(Sccp, code=0x09):
    protocol_class: int = 0
    called: Address
    calling: Address
    data: bytes


class UnitdataService(Sccp, code=0x0A):
    cause: int
    called: Address
    calling: Address
    data: bytes


class ProtocolError(Sccp, code=0x0F):
    destination: int
    cause: int


class InactivityTest(Sccp, code=0x10):
    destination: int
    source: int
    protocol_class: int = 2
    sequencing: int = 0
    credit: int = 0


class ExtendedUnitdata(Sccp, code=0x11):
    protocol_class: int = 0
    hops: int = 15
    called: Address
    calling: Address
    data: bytes


def encode(message: Sccp) -> bytes:
    out = bytearray([message.TYPE])
    for name in message.FIXED:
        out += getattr(message, name).to_bytes(_FIXED[name], "little")
    parts = [prefixed(_VARIABLE[n][1].encode(getattr(message, n))) for n in message.VARIABLE]
    if message.OPTIONAL or isinstance(message, ExtendedUnitdata):
        optional = b"".join(
            bytes([_VARIABLE[name][0]]) + prefixed(_VARIABLE[name][1].encode(value))
            for name in message.OPTIONAL
            if (value := getattr(message, name)) is not None
        )
        parts.append(optional and optional + b"\0")
    distance = len(parts)
    for part in parts:
        out.append(distance if part else 0)
        distance += len(part) - 1
    return bytes(out) + b"".join(parts)


def decode(data: bytes) -> Sccp:
    reader = Reader(data)
    code = reader.octet("SCCP message")
    kind = _TYPES.get(code)
    if kind is None:
        raise DecodeError(f"unknown SCCP message type {code:#04x}")
    values: dict[str, Any] = {
        name: int.from_bytes(reader.take(_FIXED[name], name), "little") for name in kind.FIXED
    }
    for name in kind.VARIABLE:
        part = _follow(reader, name)
        if part is None:
            raise DecodeError(f"{kind.NAME}: the pointer to {name} is zero")
        values[name] = _VARIABLE[name][1].read(part.prefixed(name), name)
    if kind.OPTIONAL and (part := _follow(reader, "optional part")):
        names = {_VARIABLE[name][0]: name for name in kind.OPTIONAL}
        while part and (tag := part.octet("parameter name")):
            octets = part.prefixed(f"parameter {tag:#04x}")
            if tag in names:
                values[names[tag]] = _VARIABLE[names[tag]][1].read(octets, names[tag])
    return kind(**values)


def _follow(reader: Reader, what: str) -> Reader | None:
    pointer = reader.octet(f"pointer to {what}")
    return Reader(reader.data, reader.position - 1 + pointer) if pointer else None


_DT1_HEAD = Struct("<IHB")
_UNSEGMENTED = 0x0100
"""No more data, and a pointer to the next octet."""


def encode_dt1(destination: int, data: bytes) -> bytes:
    """An unsegmented DT1 in one step: nearly all traffic is this."""
    return _DT1_HEAD.pack(DT1 | destination << 8, _UNSEGMENTED, len(data)) + data


def decode_dt1(message: bytes) -> tuple[int, bytes] | None:
    """The reverse of `encode_dt1`, or None for anything else, which `decode` then reads."""
    if len(message) >= _DT1_HEAD.size:
        start, form, length = _DT1_HEAD.unpack_from(message)
        if start & 0xFF == DT1 and form == _UNSEGMENTED and length == len(message) - 7:
            return start >> 8, message[7:]
    return None
