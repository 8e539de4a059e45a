"""The handles that a test or a scenario holds on an MSC, a BSS or a mobile."""

import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from bss_stub.operations import MobileOperations, StubOperations
from msc.codec.base import Priority
from msc.config import Config
from msc.control.msc_operations import MscOperations
from msc.control.operation import INVALID, Json, Operation, OperationError, find
from msc.events import Kind
from vgcs_lab.expectation import Expectation
from vgcs_lab.journal import ExpectationError

if TYPE_CHECKING:
    from vgcs_lab.lab import Lab

WITHIN, SILENCE = 5.0, 0.3
"""The default time limits of `expect` and `expect_no`, in seconds."""
_OUTCOME_SECONDS = 20
_NEED_A_CALL = ("talk", "reset", "terminate")


class NotDrivenError(OperationError):
    """The actor is real equipment, which the lab cannot drive."""


def bind(
    config: Config, actor: str, verb: str, args: tuple[Any, ...], kwargs: Json
) -> tuple[Operation, Json]:
    """An actor's operation, with its arguments named and checked."""
    if actor in config.mscs:
        catalogue = MscOperations.catalogue()
    elif actor in config.names.values():
        catalogue = StubOperations.catalogue()
    else:
        names = dict.fromkeys([*config.subscriber_names.values(), *config.names.values()])
        find(names, actor, "MSC, BSS or subscriber")
        catalogue, args = MobileOperations.catalogue(), (actor, *args)
    spelt = {name.replace("_", "-"): operation for name, operation in catalogue.items()}
    operation = find(spelt, verb.lower().replace("_", "-"), "operation")
    names_in_order = [parameter.name for parameter in operation.parameters]
    if len(args) > len(names_in_order):
        takes = ", ".join(names_in_order) or "nothing"
        raise OperationError(f"too many values for {verb}, which takes {takes}", INVALID)
    arguments = dict(zip(names_in_order, args, strict=False)) | kwargs
    operation.check(arguments)
    return operation, arguments


class Actor:
    """Each operation of the node is a coroutine method, with the arguments of its route."""

    def __init__(self, lab: "Lab", name: str, host: str | None) -> None:
        self.name = name
        self._lab = lab
        self._host = host

    def __getattr__(self, verb: str) -> Callable[..., Awaitable[Any]]:
        if verb.startswith("_"):
            raise AttributeError(verb)
        return partial(self.run, verb)

    async def run(self, verb: str, /, *args: Any, **kwargs: Any) -> Any:
        operation, arguments = bind(self._lab.config, self.name, verb, args, kwargs)
        member = self._lab.members.get(self._host or "")
        if member is None:
            raise NotDrivenError(f"{self.name} is real equipment, which the lab cannot drive")
        self._lab.journal.acting()
        await self._prepare(operation.name)
        return await member.run(operation.name, arguments)

    async def _prepare(self, operation: str) -> None:
        pass

    async def expect(self, what: object, /, within: float = WITHIN, **fields: Any) -> Json:
        """Wait for a message, an event or a mobile's change, and return its event."""
        journal = self._lab.journal
        event = await journal.expect(
            Expectation.of(self._lab.config, self.name, what, fields), within
        )
        if event["event"] == Kind.MESSAGE and event["reason"] == "sent":
            if event["peer"] in self._lab.stubs:  # The next action must find the stub up to date.
                await journal.find(
                    lambda e: (
                        e["node"] == event["peer"]
                        and e["time"] >= event["time"]
                        and e.get("octets") == event["octets"]
                    ),
                    0,
                    within,
                )
        return event

    async def expect_no(self, what: object, /, within: float = SILENCE, **fields: Any) -> None:
        expected = Expectation.of(self._lab.config, self.name, what, fields)
        await self._lab.journal.expect_no(expected, within)


class MobileActor(Actor):
    async def _prepare(self, operation: str) -> None:
        """A mobile can act in a call only once its cell has told it of the call."""
        latest = self._lab.journal.mobiles

        def is_in_call() -> bool:
            return latest.get(self.name, {}).get("status", "idle") not in ("idle", "calling")

        if operation in _NEED_A_CALL and not await self._lab.journal.until(is_in_call, WITHIN):
            raise ExpectationError(f"{self.name} cannot {operation}: it is in no call")

    async def _outcome(self, action: Awaitable[Any], *changes: str) -> bool:
        """Whether the first of `changes` is the one that follows the action."""
        journal, since = self._lab.journal, time.time()
        start = len(journal.events)
        await action
        position = await journal.find(
            lambda e: (
                e.get("change") in changes and e["subscriber"] == self.name and e["time"] >= since
            ),
            start,
            _OUTCOME_SECONDS,
        )
        if position is None:
            raise ExpectationError(f"{self.name} came to none of {', '.join(changes)}")
        return bool(journal.events[position]["change"] == changes[0])

    async def start_call(
        self, group: int, priority: Priority = Priority.NORMAL, **how: Any
    ) -> bool:
        """Call, and return whether the mobile came to talk."""
        action = self.run("call", group, priority, **how)
        return await self._outcome(action, "talking", "listening", "evicted", "idle")

    async def talk(self, priority: Priority = Priority.NORMAL) -> bool:
        """Press to talk, and return whether the uplink was granted."""
        return await self._outcome(
            self.run("talk", priority), "talking", "refused", "evicted", "idle"
        )
