"""Sends a mobile that has moved to another BSS to the node that plays that BSS's mobiles."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from bss_stub.mobile.table import SendMobile
from msc.config import Config
from msc.control.client import Client
from msc.control.operation import Json, OperationError
from msc.events import Events
from msc.transport.clock import report_crash

Arrive = Callable[[Json], Awaitable[object]]
"""Runs the operation `arrive` at one node."""
_SECONDS = 5


class MobileTransfer:
    def __init__(
        self, config: Config, token: str | None, local: dict[str, Arrive], events: Events
    ) -> None:
        """`local` holds the nodes in this process. Others are reached at their control address."""
        self._token = token
        self._events = events
        self._tasks: set[asyncio.Task[None]] = set()
        remote: dict[str, Arrive] = {
            bss.name: partial(self._post, f"http://{bss.stub.control.reachable}")
            for bss in config.bss
            if bss.stub.control and bss.has_emulated_mobiles
        }
        self.by_bss: dict[str, SendMobile] = {
            name: partial(self._send, arrive) for name, arrive in (remote | local).items()
        }

    async def _post(self, url: str, arguments: Json) -> object:
        async with Client(url, self._token, _SECONDS) as client:
            return await client.request("POST", "/mobiles/arrive", arguments)

    def _send(self, arrive: Arrive, arguments: Json, done: Callable[[str | None], None]) -> None:
        task = asyncio.create_task(self._transfer(arrive, arguments, done))
        self._tasks.add(task)
        task.add_done_callback(self._on_task_done)

    async def _transfer(
        self, arrive: Arrive, arguments: Json, done: Callable[[str | None], None]
    ) -> None:
        try:
            await arrive(arguments)
        except OperationError as error:
            done(str(error))
        except Exception as error:
            done(f"the transfer failed with {error!r}")  # Otherwise the mobile would be in no cell.
            raise
        else:
            done(None)

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and isinstance(error := task.exception(), Exception):
            report_crash(self._events, error)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
