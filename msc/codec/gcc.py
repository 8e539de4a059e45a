"""Group call control (TS 44.068 §8, §9). Broadcast call control differs only in its first octet."""

from enum import IntEnum, IntFlag
from typing import Annotated

from msc.codec.base import BSS, MSC, OCTETS, Priority, ValueCodec, number, talker_priority
from msc.codec.field_types import DETAIL, Detail, Domain
from msc.codec.identity import IDENTITY, TMSI, CallReference, Identity, Tmsi
from msc.codec.layer3 import BCC, CLASSMARK, GCC, NIBBLE, NO_KEY, Element, Layer3

TI_FLAG = 8


class Cause(IntEnum):
    UNSPECIFIC = 0
    """A cause that has several parts is decoded as this value (§9.4.3)."""
    NORMAL_CLEARING = 16
    NETWORK_FAILURE = 17
    BUSY = 20
    NOT_ORIGINATOR = 23
    CALL_MAINTAINED = 24
    RESPONSE_TO_GET_STATUS = 30
    NOT_SUBSCRIBED = 33
    CALL_NOT_IDENTIFIED = 38
    INVALID_TRANSACTION = 81
    SEMANTICALLY_INCORRECT = 95
    INVALID_MANDATORY_INFORMATION = 96
    UNKNOWN_MESSAGE = 97
    WRONG_STATE = 98


class State(IntEnum):
    """The mobile's states (§9.4.2)."""

    U0 = 0
    U1 = 1
    U2SL = 2
    U3 = 3
    U4 = 4
    U5 = 5
    U0P = 6
    U2WR = 7
    U2R = 8
    U2WS = 9
    U2SR = 10
    U2NC = 11


class Attributes(IntFlag):
    """State attributes (§9.4.7)."""

    ORIGINATOR = 1
    COMM = 2
    UPLINK = 4
    DOWNLINK = 8


def _decode_reference(value: bytes) -> CallReference:
    bits = int.from_bytes(value)
    return CallReference(bits >> 5, bits >> 1 & 7 if bits & 0x10 else 0)


def _encode_reference(ref: CallReference) -> bytes:
    return (ref.number << 5 | (0x10 | ref.call_priority << 1 if ref.call_priority else 0)).to_bytes(
        4
    )


def _decode_cause(value: bytes) -> int:
    """Bit 8 marks the last part. osmo-msc leaves it clear in a one-part cause, which we accept."""
    return value[0] & 0x7F if value[0] & 0x80 or len(value) == 1 else 0


def _decode_diagnostics(value: bytes) -> bytes | None:
    last = next((at for at, octet in enumerate(value) if octet & 0x80), len(value))
    return value[last + 1 :] or None


_PRIORITY = talker_priority(7)
_ATTRIBUTES = ValueCodec(lambda v: Attributes(v[0]), lambda a: bytes([a]))
_STATE = ValueCodec(lambda v: State(v[0]) if v[0] < 12 else None, lambda s: bytes([s]))
_Reference = Annotated[
    CallReference, Element("V", ValueCodec(_decode_reference, _encode_reference, 4))
]
_Group = Annotated[_Reference, Domain.NUMBER]
_CAUSE = ValueCodec(_decode_cause, lambda cause: bytes([cause | 0x80]), 1)
_Cause = Annotated[int, Element("LV", _CAUSE), Domain.DTAP_CAUSE]
_Diagnostics = Annotated[
    bytes | None, Element("tail", ValueCodec(_decode_diagnostics, bytes)), DETAIL
]


class GroupControl(Layer3):
    PROTOCOL = GCC
    ti: Detail[int] = 0
    """The transaction identifier with its flag. An answer carries `ti ^ TI_FLAG`."""
    broadcast: bool = False

    def first_octet(self) -> int:
        return self.ti << 4 | (BCC if self.broadcast else GCC)


class ImmediateSetup(GroupControl, code=0x31, sender=BSS):
    priority: Annotated[Priority, Element("half", _PRIORITY)] = Priority.NORMAL
    key_sequence: Annotated[int, NIBBLE, DETAIL] = NO_KEY
    classmark: Annotated[bytes, Element("LV"), DETAIL] = CLASSMARK
    identity: Annotated[Identity, Element("LV", IDENTITY), Domain.IDENTITY]
    group: _Group


class ImmediateSetup2(GroupControl, code=0x3B, sender=BSS):
    priority: Annotated[Priority, Element("half", _PRIORITY)] = Priority.NORMAL
    key_sequence: Annotated[int, NIBBLE, DETAIL] = NO_KEY
    classmark: Annotated[bytes, Element("LV"), DETAIL] = CLASSMARK
    identity: Annotated[Tmsi, Element("V", TMSI), Domain.IDENTITY]
    group: _Group
    compressed_otdi: Annotated[int, Element("V", number(5))] = 0


class Setup(GroupControl, code=0x32, sender=BSS):
    group: _Group
    otdi: Annotated[bytes | None, Element("TLV", OCTETS, 0x7E)] = None
    priority: Annotated[Priority | None, Element("TV1", _PRIORITY, 0xC0)] = None


class Connect(GroupControl, code=0x33, sender=MSC):
    reference: _Reference
    originator: Annotated[
        bool, Element("half", ValueCodec(lambda v: bool(v[0] & 1), lambda flag: bytes([flag])))
    ]
    priority: Annotated[Priority, Element("half", _PRIORITY)] = Priority.NORMAL
    sms_indications: Annotated[int | None, Element("TV1", number(1), 0xD0)] = None


class Termination(GroupControl, code=0x34, sender=MSC):
    cause: _Cause
    diagnostics: _Diagnostics = None


class TerminationRequest(GroupControl, code=0x35, sender=BSS):
    reference: _Reference
    priority: Annotated[Priority | None, Element("TV1", _PRIORITY, 0xC0)] = None
    identity: Annotated[Identity | None, Element("TLV", IDENTITY, 0x17), Domain.IDENTITY] = None
    token: Annotated[int | None, Element("TLV", number(4), 0x18), DETAIL] = None
    """`identity` and `token` are our coding of the draft's termination without the uplink (T5)."""


class TerminationReject(GroupControl, code=0x36, sender=MSC):
    cause: _Cause
    diagnostics: _Diagnostics = None


class Status(GroupControl, code=0x38, sender=BSS):
    cause: _Cause
    diagnostics: _Diagnostics = None
    state: Annotated[State | None, Element("TV1", _STATE, 0xA0)] = None
    attributes: Annotated[Attributes | None, Element("TV1", _ATTRIBUTES, 0xB0)] = None


class GetStatus(GroupControl, code=0x39, sender=MSC):
    identity: Annotated[Identity | None, Element("TLV", IDENTITY, 0x17), Domain.IDENTITY] = None


class SetParameter(GroupControl, code=0x3A, sender=MSC):
    attributes: Annotated[Attributes, Element("half", _ATTRIBUTES)]


AnySetup = ImmediateSetup | ImmediateSetup2 | Setup
IA5 = b"\x04"
"""The user-user protocol discriminator for text (TS 24.008 §10.5.4.25)."""


def dispatcher_information(setup: AnySetup) -> str | None:
    """Return the originator-to-dispatcher information (§9.4.8) as text, or else in hex."""
    if isinstance(setup, ImmediateSetup2):
        return f"{setup.compressed_otdi:012d}"
    if isinstance(setup, Setup) and setup.otdi:
        is_text = setup.otdi.startswith(IA5) and setup.otdi.isascii()
        return setup.otdi[1:].decode() if is_text else setup.otdi.hex()
    return None
