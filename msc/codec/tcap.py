"""TCAP packages and components (ITU-T Q.773)."""

from dataclasses import dataclass
from typing import Any, Literal

from msc.codec import ber
from msc.codec.base import DecodeError

UNKNOWN_TRANSACTION, RESOURCE_LIMITATION = 1, 4
UNKNOWN_OPERATION, MISTYPED_ARGUMENT = 1, 2
_DIALOGUE_SYNTAX = "0.0.17.773.1.1.1"


@dataclass(frozen=True)
class Component:
    """`code` is the operation, the error, or a reject's problem."""

    kind: Literal["invoke", "result", "error", "reject"]
    id: int | None
    code: int | None = None
    body: bytes | None = None


@dataclass(frozen=True)
class Package:
    kind: Literal["begin", "continue", "end", "abort"]
    source: bytes | None = None
    destination: bytes | None = None
    components: tuple[Component, ...] = ()
    context: str | None = None
    """The application context that BEGIN asks for and the first answer accepts."""
    cause: int | None = None


def _present(**values: object) -> dict[str, object]:
    return {name: value for name, value in values.items() if value is not None}


def _encode_component(c: Component) -> tuple[str, object]:
    if c.kind == "reject":
        return c.kind, {"id": ("known", c.id), "problem": ("invoke", c.code)}
    outcome = _present(code=c.code, body=c.body)
    return c.kind, {"id": c.id} | ({"outcome": outcome} if c.kind == "result" else outcome)


def _decode_component(kind: Any, value: dict[str, Any]) -> Component:
    if kind == "reject":
        return Component(kind, value["id"][1], value["problem"][1])
    outcome = value.get("outcome", value)
    body = outcome.get("body")
    return Component(kind, value["id"], outcome.get("code"), bytes(body) if body else None)


def encode(package: Package) -> bytes:
    pdu: tuple[str, object] | None = None
    if package.context:
        request = {"version": (b"\x80", 1), "context": package.context}
        accepted = request | {"result": 0, "diagnostic": ("user", 0)}
        pdu = ("request", request) if package.kind == "begin" else ("response", accepted)
    elif package.kind == "abort" and package.cause is None:
        pdu = "abort", {"origin": 0}
    transaction = _present(
        source=package.source,
        destination=package.destination,
        cause=package.cause,
        dialogue=pdu and {"syntax": _DIALOGUE_SYNTAX, "pdu": pdu},
        components=[_encode_component(c) for c in package.components] or None,
    )
    return ber.encode("Package", (package.kind, transaction))


def decode(data: bytes) -> Package:
    kind, value = ber.decode("Package", data)
    needed = {"begin": ["source"], "continue": ["source", "destination"]}.get(kind, ["destination"])
    for name in needed:
        if not 1 <= len(value.get(name, b"")) <= 4:
            raise DecodeError(f"TCAP {kind} needs a {name} transaction ID of 1 to 4 octets")
    return Package(
        kind,
        value.get("source"),
        value.get("destination"),
        tuple(_decode_component(*component) for component in value.get("components", ())),
        value["dialogue"]["pdu"][1].get("context") if "dialogue" in value else None,
        value.get("cause"),
    )
