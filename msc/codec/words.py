"""Messages and users' text as one line for people."""

from contextlib import suppress
from typing import Any

from msc.codec import bssmap, bssmap_ie, gcc
from msc.codec.bssap import MESSAGES

_QUIET = {"channel_type", "classmark", "key_sequence", "codecs", "codec", "call_id", "requirement"}
_QUIET |= {"chosen_channel", "encryption", "rr_cause", "update_type", "identity_type", "token"}
_QUIET |= {"establishment", "ciphering", "number", "rtp", "diagnostics", "direction", "call", "ti"}
_QUIET |= {
    "event",
    "node",
    "time",
    "reason",
    "change",
    "link",
    "traceback",
    "octets",
    "transaction",
}


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def cause_text(kind: type, value: int) -> str:
    """As each standard writes it: BSSMAP causes in hex, the others in decimal."""
    is_bssmap = issubclass(kind, bssmap.Bssmap)
    text = f"{value:#04x}" if is_bssmap else str(value)
    with suppress(ValueError):
        if is_bssmap or issubclass(kind, gcc.GroupControl):
            text += f":{(bssmap_ie.Cause if is_bssmap else gcc.Cause)(value).name.lower()}"
    return text


def summary(name: str, fields: dict[str, Any]) -> str:
    """The fields that a reader of ladders looks for."""
    parts = []
    for key, value in fields.items():
        if key == "cause" and name in MESSAGES:
            value = cause_text(MESSAGES[name], value)
        if key not in _QUIET and value is not None and value is not False:
            text = ",".join(map(str, value)) if isinstance(value, list) else value
            parts.append(key if value is True else f"{key}={text}")
    return printable(" ".join(parts))
