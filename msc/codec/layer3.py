"""Encodes and decodes radio layer 3 messages (TS 24.007 §11).

The messages are declared in `gcc`, `mm` and `rr`. Each field is annotated with its `Element`.
"""

from dataclasses import fields
from typing import Any, ClassVar, Literal, NamedTuple

from msc.codec import uncoded
from msc.codec.base import (
    OCTETS,
    DecodeError,
    Flaw,
    Message,
    Reader,
    Sender,
    ValueCodec,
    number,
    prefixed,
)

GCC, BCC, MM, RR = 0, 1, 5, 6
UNKNOWN_MESSAGE, INVALID_MANDATORY_INFORMATION = 97, 96
CLASSMARK = bytes.fromhex("301fa2")
"""The classmark 2 of an emulated mobile. It has the VGCS and VBS notification bits set."""
NO_KEY = 7


class Element(NamedTuple):
    """How a field is coded in a message. An element that has an IEI is optional."""

    format: Literal["V", "LV", "tail", "half", "TV1", "TLV"]
    """A "tail" is a second field inside the value of the preceding LV element."""
    value: ValueCodec = OCTETS
    iei: int | None = None


NIBBLE = Element("half", number(1))
OCTET = Element("V", number(1))

_TYPES: dict[tuple[int, int], type["Layer3"]] = {}


class Layer3(Message):
    PROTOCOL: ClassVar[int]
    TYPE: ClassVar[int]
    ELEMENTS: ClassVar[dict[str, Element]]

    def __init_subclass__(
        cls, code: int | None = None, sender: Sender | None = None, outside_call: bool = False
    ) -> None:
        """A message gives `code` and `sender`. The base class of a protocol gives neither."""
        super().__init_subclass__()
        cls.ELEMENTS = {
            field.name: element
            for field in fields(cls)
            for element in getattr(field.type, "__metadata__", ())
            if isinstance(element, Element)
        }
        if code is not None:
            if sender is None:
                raise TypeError(f"{cls.__name__} must declare its sender")
            cls.TYPE, cls.SENDER, cls.OUTSIDE_CALL = code, sender, outside_call
            _TYPES[cls.PROTOCOL, code] = cls

    def first_octet(self) -> int:
        return self.PROTOCOL


class ComprehensionRequired(Flaw):
    """An unknown element whose IEI says "comprehension required" (TS 24.007 §11.2.5)."""


class Uncoded(Layer3):
    """A message of the standard whose elements are not decoded. See `uncoded`."""

    name: str

    def __post_init__(self) -> None:
        vars(self).update(NAME=self.name, SENDER=uncoded.SENDERS[self.name])

    def describe(self) -> dict[str, Any]:
        return {}


def encode(message: Layer3) -> bytes:
    out = bytearray([message.first_octet(), message.TYPE])
    high_half, last = False, 0
    for name, (form, coding, iei) in message.ELEMENTS.items():
        if (field := getattr(message, name)) is None:
            continue
        value = coding.encode(field)
        if form == "half" and high_half:
            out[-1] |= value[0] << 4
        elif form == "TV1":
            out.append((iei or 0) | value[0])
        elif form == "tail":
            out[last] += len(value)
            out += value
        else:
            out += b"" if iei is None else bytes([iei])
            last = len(out)
            out += prefixed(value) if form.endswith("LV") else value
        high_half = form == "half" and not high_half
    return bytes(out)


def decode(data: bytes) -> Layer3:
    reader = Reader(data)
    first, code = reader.take(2, "layer 3 header")
    protocol = first & 15
    code &= 0xFF if protocol == RR else 0x3F  # The top bits hold a mobile's sequence number.
    kind = _TYPES.get((GCC if protocol == BCC else protocol, code))
    if kind is None:
        if name := uncoded.LAYER3.get(protocol, {}).get(code):
            return Uncoded(name=name)
        raise DecodeError(f"unknown message {code:#04x} of protocol {protocol}", UNKNOWN_MESSAGE)
    values: dict[str, Any] = {}
    if kind.PROTOCOL == GCC:
        values = {"ti": first >> 4, "broadcast": protocol == BCC}
    try:
        values |= _mandatory(kind, reader)
    except DecodeError as error:
        raise DecodeError(f"{kind.NAME}: {error}", INVALID_MANDATORY_INFORMATION) from None
    flaws: list[Flaw] = []
    message = kind(**values, **_optional(kind, reader, flaws))
    if flaws:
        vars(message)["flaws"] = tuple(flaws)
    return message


def _mandatory(kind: type[Layer3], reader: Reader) -> dict[str, Any]:
    values = {}
    halves: list[int] = []
    for name, (form, coding, iei) in kind.ELEMENTS.items():
        if iei is not None:
            break
        if form == "half":
            halves = halves or list(divmod(reader.octet(name), 16))
            octets = bytes([halves.pop()])
        elif form != "tail":
            octets = reader.prefixed(name) if form == "LV" else reader.take(coding.minimum, name)
        values[name] = coding.read(octets, name)
    return values


def _optional(kind: type[Layer3], reader: Reader, flaws: list[Flaw]) -> dict[str, Any]:
    """Skip unknown and damaged elements, and use the first of a repeated one (TS 44.068 §7)."""
    values: dict[str, Any] = {}
    known = {e.iei: (name, e) for name, e in kind.ELEMENTS.items() if e.iei is not None}
    while reader:
        iei = reader.octet("IEI")
        name, element = known.get(iei & 0xF0 if iei & 0x80 else iei, ("", None))
        try:
            octets = bytes([iei & 15]) if iei & 0x80 else reader.prefixed(name or "its value")
            if element and name not in values:
                values[name] = element.value.read(octets, name)
            elif kind.PROTOCOL == GCC:  # MM and RR messages declare only the elements that we use.
                flaw = ComprehensionRequired if iei < 0x10 else Flaw
                flaws.append(flaw(f"element {iei:#04x} is unknown or repeated", False))
        except DecodeError as error:
            flaw = ComprehensionRequired if iei < 0x10 and kind.PROTOCOL == GCC else Flaw
            flaws.append(flaw(f"element {iei:#04x}: {error}", element is not None))
    return values
