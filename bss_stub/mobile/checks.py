"""A mobile's checks of a group call control message, in the order of TS 44.068 §7."""

from collections.abc import Container
from typing import NamedTuple

from bss_stub.mobile.states import MESSAGES
from msc.codec import gcc, layer3
from msc.codec.base import DecodeError, Message
from msc.codec.gcc import Cause

_TYPES = {kind.TYPE: kind for kind in MESSAGES}
_MAX_DIAGNOSTICS = 245
"""A STATUS with this many octets of diagnostics is the longest layer 3 message."""


class UndecodableGcc(layer3.Layer3):
    """A GCC message that cannot be decoded. The BSS still passes it to the mobile."""

    NAME = "an unreadable GCC message"


class Fault(NamedTuple):
    reason: str
    cause: Cause
    diagnostics: bytes


def read(octets: bytes) -> layer3.Layer3:
    """Decode like `layer3.decode`, but leave a GCC message's faults for the mobile to find."""
    try:
        message = layer3.decode(octets)
    except DecodeError:
        if not octets or octets[0] & 15 not in (layer3.GCC, layer3.BCC):
            raise
        message = UndecodableGcc()
    vars(message)["received"] = octets
    return message


def octets_of(message: gcc.GroupControl | UndecodableGcc) -> bytes:
    return vars(message).get("received") or layer3.encode(message)


def fault(
    message: gcc.GroupControl | UndecodableGcc,
    is_our_transaction: bool,
    compatible: Container[type[Message]],
    called: int | None,
) -> Fault | None:
    """Return the message's first fault, if it has one.

    `compatible` holds the message types that fit the mobile's state, and `called` is the group ID
    of the mobile's set-up.
    """
    octets = octets_of(message)
    whole, kind = octets[:_MAX_DIAGNOSTICS], _TYPES.get(octets[1] & 0x3F)
    if not is_our_transaction:  # §7.3
        return Fault("the transaction identifier is unknown", Cause.INVALID_TRANSACTION, whole)
    if kind is None:  # §7.4
        return Fault("a network does not send this type", Cause.UNKNOWN_MESSAGE, octets[1:2])
    if kind not in compatible:  # §7.4
        return Fault("the mobile's state does not allow it", Cause.WRONG_STATE, octets[1:2])
    if (
        isinstance(message, UndecodableGcc)
        or any(isinstance(flaw, layer3.ComprehensionRequired) for flaw in message.flaws)
        or (kind is gcc.Connect and octets[5] & 0x1E == 0x10)  # §9.4.1: a reserved eMLPP level.
    ):  # §7.5. The decoder has already skipped the elements that §7.6 and §7.7 say to ignore.
        return Fault("a mandatory element is invalid", Cause.INVALID_MANDATORY_INFORMATION, whole)
    if isinstance(message, gcc.Connect) and not _belongs_to_group(
        message.reference.number, called
    ):  # §7.8
        return Fault("the call belongs to another group", Cause.SEMANTICALLY_INCORRECT, whole)
    return None


def _belongs_to_group(reference: int, called: int | None) -> bool:
    """A call reference ends in its group ID. The first dialled digit may be a prefix."""
    digits = str(called)
    return str(reference).endswith((digits, digits[1:] or digits))
