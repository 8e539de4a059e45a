"""The nodes of a lab, each in this process or in one of its own, behind the same two methods."""

import asyncio
import ctypes
import json
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from msc.control.client import Client
from msc.control.operation import Json, OperationError, Operations, find
from msc.events import Kind
from msc.node import Node
from msc.transport.sockets import StartError

START_SECONDS = 120
_LOG_SECONDS = 30
_PR_SET_PDEATHSIG = 1


class Member(Protocol):
    async def start(self) -> None: ...

    async def stop(self, kill: bool = False) -> None: ...

    async def run(self, operation: str, arguments: Json) -> Any:
        """When it returns, the lab has every event that the node had when it answered."""


class LocalMember:
    def __init__(self, name: str, new_node: Callable[[], Node], record: Callable[[Json], None]):
        self._name = name
        self._new_node = new_node
        self._record = record
        self._node: Node | None = None

    async def start(self) -> None:
        if self._node is None:
            node = self._new_node()
            node.events.subscribe(lambda event: self._record(event.as_json()))
            await node.start()
            self._node = node

    async def stop(self, kill: bool = False) -> None:
        node, self._node = self._node, None
        if node:
            await node.stop(abruptly=kill)

    async def run(self, operation: str, arguments: Json) -> Any:
        if self._node is None:
            raise OperationError(f"{self._name} is not running")
        return await self._node.operations.run(operation, arguments)


def die_with_parent() -> None:
    """Even if the lab is killed outright, it leaves no process behind."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


class ProcessMember:
    """Its events are the lines of its JSON log, and its operations go over its control API."""

    def __init__(
        self,
        name: str,
        arguments: Callable[[], list[str]],
        operations: type[Operations],
        record: Callable[[Json], None],
    ) -> None:
        self._name = name
        self._arguments = arguments
        self._catalogue = operations.catalogue()
        self._record = record
        self._process: asyncio.subprocess.Process | None = None
        self._reader: asyncio.Task[None] | None = None
        self._client: Client | None = None
        self._events_read = 0
        self._news = asyncio.Event()

    async def start(self) -> None:
        if self._process:
            return
        self._process = process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", *self._arguments()),
            *("--name", self._name, "--log-level", "debug", "--log-format", "json"),
            stdin=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            env={key: value for key, value in os.environ.items() if key != "VGCS_TOKEN"},
            start_new_session=True,
            preexec_fn=die_with_parent,
            limit=2**20,
        )
        ready: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._events_read = 0
        self._reader = asyncio.create_task(self._read(process, ready))
        self._reader.add_done_callback(lambda _: self._news.set())
        try:
            self._client = Client(await asyncio.wait_for(ready, START_SECONDS))
        except TimeoutError:
            raise StartError(f"{self._name} did not start within {START_SECONDS} s") from None

    async def _read(self, process: asyncio.subprocess.Process, ready: asyncio.Future[str]) -> None:
        assert process.stderr
        last_words = ""
        async for line in process.stderr:
            try:
                event = json.loads(line)
            except ValueError:
                last_words = line.decode(errors="replace").strip()
                continue
            del event["level"], event["timestamp"]
            self._record(event)
            self._events_read += 1 + (event["count"] if event.get("output") == "log" else 0)
            self._news.set()
            if event["event"] == Kind.READY and not ready.done():
                ready.set_result(event["control"])
        if not ready.done():
            ready.set_exception(StartError(f"{self._name}: {last_words}"))
        elif self._process is process:
            reason = f"its process ended by itself: {last_words}"
            self._record({"event": Kind.ERROR, "node": self._name, "time": 0, "reason": reason})

    async def stop(self, kill: bool = False) -> None:
        process, self._process = self._process, None
        client, self._client = self._client, None
        if client:
            await client.close()
        if process and self._reader:
            with suppress(ProcessLookupError):
                process.send_signal(signal.SIGKILL if kill else signal.SIGTERM)
            try:
                await asyncio.wait_for(process.wait(), 10)
            except TimeoutError:
                process.kill()
                await process.wait()
            await self._reader

    async def run(self, operation: str, arguments: Json) -> Any:
        client, reader = self._client, self._reader
        if client is None or reader is None:
            raise OperationError(f"{self._name} is not running")
        answer = await client.run(find(self._catalogue, operation, "operation"), arguments)
        count = client.event_count
        try:
            async with asyncio.timeout(_LOG_SECONDS):
                while self._events_read < count and not reader.done():
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            raise OperationError(f"the log of {self._name} is {_LOG_SECONDS} s late") from None
        return answer
