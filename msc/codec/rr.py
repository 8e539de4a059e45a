"""The radio resource messages that reach an MSC in a group call (TS 44.018 §9.1)."""

from typing import Annotated

from msc.codec.base import BOTH, BSS, Priority, number
from msc.codec.field_types import DETAIL, Domain
from msc.codec.identity import IDENTITY, REDUCED_REFERENCE, CallReference, Identity
from msc.codec.layer3 import CLASSMARK, OCTET, RR, Element, Layer3

ESTABLISHMENT_CAUSES = {Priority.PRIVILEGED: 0xA0, Priority.EMERGENCY: 0xE0, None: 0x00}
"""Bits 8-6 of a PRIORITY UPLINK REQUEST's first octet. None asks for an emergency reset."""


class RadioResource(Layer3):
    PROTOCOL = RR


class UplinkRelease(RadioResource, code=0x0E, sender=BOTH):
    cause: Annotated[int, OCTET, Domain.DTAP_CAUSE] = 0


class TalkerIndication(RadioResource, code=0x11, sender=BSS):
    classmark: Annotated[bytes, Element("LV"), DETAIL] = CLASSMARK
    identity: Annotated[Identity, Element("LV", IDENTITY), Domain.IDENTITY]
    key_sequence: Annotated[int | None, Element("TV1", number(1), 0xB0), DETAIL] = None


class PriorityUplinkRequest(RadioResource, code=0x66, sender=BSS):
    establishment: Annotated[int, OCTET, DETAIL]
    token: Annotated[int, Element("V", number(4)), DETAIL] = 0
    reference: Annotated[CallReference, Element("V", REDUCED_REFERENCE)]
    identity: Annotated[Identity, Element("LV", IDENTITY), Domain.IDENTITY]
