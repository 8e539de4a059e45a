"""Lets an MSC's console and commands reach the mobiles of the stubs."""

import asyncio
from typing import Any, Literal

from msc.anchor.msc import Msc
from msc.config.values import Address, GroupId, Name, TalkerPriority
from msc.control.client import Client
from msc.control.operation import (
    NOT_FOUND,
    Json,
    OperationError,
    Operations,
    find,
    operation,
)

Action = Literal[
    "call", "join", "leave", "move", "talk", "release", "reset", "terminate", "lose-radio"
]


class StubProxy(Operations):
    _msc: Msc
    _token: str | None

    async def _request_stub(self, address: Address, method: str, path: str, body: Json) -> Any:
        async with Client(f"http://{address.reachable}", self._token, seconds=2) as client:
            return await client.request(method, path, body)

    async def _mobiles_at(self, address: Address) -> Any:
        try:
            return await self._request_stub(address, "GET", "/mobiles", {})
        except OperationError:
            return []  # A stub that is down must not hide the mobiles of the others.

    @operation("GET", "/mobiles")
    async def mobiles(self) -> list[Json]:
        """List the mobiles of every stub that has a control address and answers on it."""
        config = self._msc.config
        addresses = [bss.stub.control for bss in config.bss if bss.stub.control]
        answers = await asyncio.gather(*map(self._mobiles_at, addresses))
        found = [mobile for answer in answers if isinstance(answer, list) for mobile in answer]
        positions = {imsi: at for at, imsi in enumerate(config.subscriber_names)}
        return sorted(found, key=lambda mobile: positions.get(mobile["imsi"], len(positions)))

    @operation("POST", "/mobiles")
    async def mobile(
        self,
        mobile: Name,
        action: Action,
        group: GroupId | None = None,
        priority: TalkerPriority | None = None,
        reference: GroupId | None = None,
        cell: Name | None = None,
    ) -> Any:
        """Forward an action to the stub that has this mobile."""
        config = self._msc.config
        cells = {
            str(s): config.initial_cells[s.imsi]
            for s in config.subscriber
            if s.imsi in config.initial_cells
        }
        home = config.bss_of_cell[find(cells, mobile, "mobile")]
        try:
            target = cell and str(config.cell_named(cell))
        except ValueError as error:
            raise OperationError(f"cell: {error}", NOT_FOUND) from None
        current = [found["bss"] for found in await self.mobiles() if found["name"] == mobile]
        bss = next((bss for bss in config.bss if bss.name in current), home)
        if bss.stub.control is None:
            raise OperationError(f"{bss.name} has no control address: set one in its [bss.stub]")
        body = {"mobile": mobile, "group": group, "priority": priority}
        body |= {"reference": reference, "cell": target}
        return await self._request_stub(bss.stub.control, "POST", f"/mobiles/{action}", body)
