"""Encodes and decodes the types of group_call.asn in BER, using asn1tools."""

from functools import cache
from importlib.resources import files
from typing import Any

from msc.codec.base import DecodeError, Reader

_MAX_DEPTH = 20


@cache
def module() -> Any:
    import asn1tools  # It loads slowly, and only a lab with relays needs it.

    source = files(__package__).joinpath("group_call.asn").read_text()
    return asn1tools.compile_string(source, "ber", numeric_enums=True)


def encode(name: str, value: object) -> bytes:
    return bytes(module().encode(name, value))


def decode(name: str, data: bytes) -> Any:
    compiled, definite = module(), _definite(Reader(data), 0)
    try:
        return compiled.decode(name, definite)
    except Exception as error:  # asn1tools lets IndexError, TypeError and others through.
        raise DecodeError(f"{name}: {error}") from None


def _definite(reader: Reader, depth: int) -> bytes:
    """Rewrite one element with definite lengths only, which asn1tools needs for ANY."""
    if depth > _MAX_DEPTH:
        raise DecodeError(f"BER is nested over {_MAX_DEPTH} deep")
    tag = reader.take(1, "BER tag")
    while tag[0] & 0x1F == 0x1F and (len(tag) == 1 or tag[-1] & 0x80):
        tag += reader.take(1, "BER tag")
    first, is_constructed = reader.octet("BER length"), tag[0] & 0x20
    body = b""
    if first == 0x80 and is_constructed:
        while reader.data[reader.position : reader.position + 2] != b"\0\0":
            body += _definite(reader, depth + 1)
        reader.position += 2
    else:
        length = first if first < 0x80 else int.from_bytes(reader.take(first & 0x7F, "BER length"))
        content = Reader(reader.take(length, "BER value"))
        while content and is_constructed:
            body += _definite(content, depth + 1)
        body = body if is_constructed else content.data
    if len(body) < 0x80:
        return tag + bytes([len(body)]) + body
    return tag + b"\x84" + len(body).to_bytes(4) + body
