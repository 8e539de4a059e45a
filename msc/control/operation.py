"""Declares operations: the actions and queries that a user can ask of a running node.

An operation is a method of an `Operations` class that is marked with `@operation`. Its HTTP route,
subcommand, scenario step and Python method are all generated from its signature. Its type hints
validate the arguments, and its docstring is the help text that users see.
"""

import inspect
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, TypeVar, get_type_hints

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    create_model,
)

from msc.codec import bssap
from msc.codec import map as map_codec
from msc.codec.base import plain
from msc.config.loader import explain, suggest
from msc.config.values import ANY_CASE, Name, Seconds, Whole
from msc.sigtran.bssap import BssapPort
from msc.sigtran.faults import MAX_FAULTS, Action, Direction, Fault
from msc.sigtran.stack import Stack
from msc.transport.clock import in_turns

Method = TypeVar("Method", bound=Callable[..., Any])
Found = TypeVar("Found")
Json = dict[str, Any]
FORBIDDEN, NOT_FOUND, CONFLICT, INVALID, UNREACHABLE = 403, 404, 409, 422, 502


class OperationError(Exception):
    """A node refused an operation or could not do it. `status` is the matching HTTP status."""

    def __init__(self, reason: str, status: int = CONFLICT) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Operation:
    name: str
    method: str
    path: str
    function: Callable[..., Any]

    @property
    def summary(self) -> str:
        return inspect.getdoc(self.function) or ""

    @property
    def is_query(self) -> bool:
        return self.method == "GET"

    @property
    def parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.function).parameters.values())[1:]

    def model(self, without: tuple[str, ...] = ()) -> type[BaseModel]:
        return _model(self, without)

    def check(self, arguments: Json) -> Json:
        try:
            return dict(self.model().model_validate(arguments))
        except ValidationError as error:
            raise OperationError("; ".join(explain(error, self.model())), INVALID) from None


@cache
def _model(op: Operation, without: tuple[str, ...]) -> type[BaseModel]:
    hints = get_type_hints(op.function, include_extras=True)
    fields: dict[str, Any] = {
        p.name: (hints[p.name], ... if p.default is p.empty else p.default)
        for p in op.parameters
        if p.name not in without
    }
    title = op.name.title().replace("_", "")
    return create_model(title, __config__=ConfigDict(extra="forbid"), **fields)


def operation(method: str, path: str) -> Callable[[Method], Method]:
    def declare(function: Method) -> Method:
        vars(function)["operation"] = Operation(function.__name__, method, path, function)
        return function

    return declare


def find(table: dict[str, Found], name: str, what: str) -> Found:
    """Look a name up, or raise an OperationError that suggests the closest name."""
    if name not in table:
        raise OperationError(f"there is no {what} {name!r}; {suggest(name, table)}", NOT_FOUND)
    return table[name]


def message_name(text: object) -> str:
    names = [*bssap.NAMES, *map_codec.MESSAGES]
    name = bssap.standard_name(str(text))
    if name not in names:
        raise ValueError(f"there is no message {name!r}; {suggest(name, names)}")
    return name


def _octets(text: object) -> bytes:
    try:
        octets = bytes.fromhex(str(text))
    except ValueError:
        octets = b""
    if not 1 <= len(octets) <= 1024:
        raise ValueError('give 1 to 1024 octets in hex, such as "00011f"')
    return octets


_TEXT = WithJsonSchema({"type": "string"})
MessageName = Annotated[str, PlainValidator(message_name), _TEXT]
Octets = Annotated[bytes, PlainValidator(_octets), _TEXT]
Count = Annotated[Whole, Field(ge=1)]


class Operations:
    """The base of a node's operations."""

    @classmethod
    def catalogue(cls) -> dict[str, Operation]:
        members = (member for base in cls.__mro__ for member in vars(base).values())
        return {m.operation.name: m.operation for m in members if hasattr(m, "operation")}

    async def run(self, name: str, arguments: Json) -> Any:
        result = await self.invoke(name, arguments)
        if isinstance(result, Iterator):
            return [row async for rows in in_turns(result) for row in rows]
        return result

    async def invoke(self, name: str, arguments: Json) -> Any:
        """Run an operation. A long list stays an iterator, which the caller reads in batches."""
        op = find(self.catalogue(), name, "operation")
        result = op.function(self, **op.check(arguments))
        return await result if inspect.isawaitable(result) else result


class FaultOperations(Operations):
    """The fault injection that both an MSC and a stub offer."""

    stack: Stack
    _never_sends: Container[str]

    def _port(self, peer: str | None, call: int | None) -> BssapPort:
        raise NotImplementedError

    @operation("POST", "/faults")
    def fault(
        self,
        action: Annotated[Action, ANY_CASE],
        message: MessageName,
        direction: Annotated[Direction, ANY_CASE] = "send",
        peer: Name | None = None,
        nth: Count = 1,
        times: Count = 1,
        seconds: Seconds = 1,
        octets: Octets | None = None,
    ) -> list[Json]:
        """Drop, delay, duplicate or replace `times` messages of one kind, starting at the nth."""
        if peer is not None:
            find(dict.fromkeys(self.stack.router.names.values()), peer, "peer")
        if (action == "replace") != (octets is not None):
            raise OperationError(
                "octets: replace needs them, and no other action takes them", INVALID
            )
        if direction == "send" and message in self._never_sends:
            reason = f"direction: this node never sends {message}; give receive, or arm the peer"
            raise OperationError(reason, INVALID)
        if len(self.stack.faults.armed) >= MAX_FAULTS:
            raise OperationError(
                f"{MAX_FAULTS} faults are armed, which is the limit; clear them first"
            )
        fault = Fault(action, message, direction, peer, nth, times, seconds, octets or b"")
        self.stack.faults.armed.append(fault)
        return self.faults()

    @operation("GET", "/faults")
    def faults(self) -> list[Json]:
        """List the faults that are still armed."""
        return [plain(vars(fault)) for fault in self.stack.faults.armed]

    @operation("DELETE", "/faults")
    def clear_faults(self) -> list[Json]:
        """Disarm every fault, and pass all delayed messages on at once."""
        self.stack.faults.clear()
        return self.faults()

    @operation("POST", "/octets")
    def send(self, octets: Octets, peer: Name | None = None, call: Whole | None = None) -> Json:
        """Send BSSAP octets on a call's controlling connection, or else connectionless."""
        if call is None and len(octets) > 255:
            raise OperationError(
                "octets: a connectionless message holds at most 255; give call to send more",
                INVALID,
            )
        for port in self._ports_for(octets, self._port(peer, call)):
            port.send_octets(octets)
        return {"sent": len(octets)}

    def _ports_for(self, octets: bytes, port: BssapPort) -> list[BssapPort]:
        return [port]
