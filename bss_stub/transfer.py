"""Carries mobiles from one node to another."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from bss_stub.mobile.population import Courier
from msc.config import Config
from msc.control.client import Client
from msc.control.operation import Json, OperationError

Arrive = Callable[[Json], Awaitable[object]]
"""Runs the operation `arrive` at one node."""
_SECONDS = 5


class MobileTransfer:
    def __init__(self, config: Config, token: str | None, given: dict[str, Arrive]) -> None:
        """A node that is not among the `given` ones is reached at its control address."""
        self._token = token
        self._tasks: set[asyncio.Task[None]] = set()
        ways: dict[str, Arrive] = {
            bss.name: partial(self._post, f"http://{bss.stub.control.reachable}")
            for bss in config.bss
            if bss.stub.control and bss.is_played
        }
        self.by_bss: dict[str, Courier] = {
            name: partial(self._send, arrive) for name, arrive in (ways | given).items()
        }

    async def _post(self, url: str, arguments: Json) -> object:
        async with Client(url, self._token, _SECONDS) as client:
            return await client.request("POST", "/mobiles/arrive", arguments)

    def _send(self, arrive: Arrive, arguments: Json, done: Callable[[str | None], None]) -> None:
        async def carry() -> None:
            try:
                await arrive(arguments)
            except OperationError as error:
                done(str(error))
            else:
                done(None)

        task = asyncio.create_task(carry())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
