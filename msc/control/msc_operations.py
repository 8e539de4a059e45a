"""What can be asked of an MSC."""

import asyncio
from collections import Counter
from pathlib import Path
from typing import Any, Literal

from msc.anchor.bss_leg import BssLeg
from msc.anchor.call import Call
from msc.anchor.msc import Msc
from msc.anchor.uplink import Claim
from msc.codec import gcc
from msc.codec.base import plain
from msc.codec.bssmap_ie import Cause
from msc.config import ConfigError, load
from msc.config.model import Group
from msc.config.values import Address, CallPriority, Dtmf, GroupId, Name, TalkerPriority
from msc.control.client import Client
from msc.control.operation import (
    FORBIDDEN,
    INVALID,
    NOT_FOUND,
    FaultOperations,
    Json,
    OperationError,
    find,
    operation,
)
from msc.events import Kind
from msc.sigtran.bssap import Port

_RELOADED = {"group", "subscriber"}


class MscOperations(FaultOperations):
    def __init__(
        self, msc: Msc, frames: Counter[str], path: Path | None = None, token: str | None = None
    ) -> None:
        self.stack = msc.stack
        self._msc = msc
        self._frames = frames
        self._path = path
        self._token = token

    def _call(self, reference: int, as_anchor: bool = True) -> Call:
        call = self._msc.calls.get(reference)
        if call is None:
            running = (str(r) for r, c in self._msc.calls.items() if c.group.id == reference)
            hint = "".join(f"; the call of that group is {other}" for other in running)
            raise OperationError(f"call {reference} is not running{hint}", NOT_FOUND)
        if as_anchor:
            self._check_anchor(call.group)
        return call

    def _check_anchor(self, group: Group) -> None:
        if (anchor := self._msc.config.msc_of(group)) != self._msc.name:
            raise OperationError(f"{anchor} is the anchor of call {group.reference}: ask there")

    def _group(self, group: int) -> Group:
        register = self._msc.register
        rows = register.rows(group)
        row = register.by_reference.get(group) or (rows[0] if len(rows) == 1 else None)
        if row is None and rows:
            references = ", ".join(str(row.reference) for row in rows)
            raise OperationError(f"group {group} has several areas: give one of {references}")
        if row is None:
            raise OperationError(f"the register has no group {group}", NOT_FOUND)
        self._check_anchor(row)
        return row

    def _talker(self, call: Call) -> Claim:
        talker = call.floor.uplink.talker
        if talker is None or talker.area is None:
            raise OperationError("no subscriber holds the uplink")
        return talker

    def _port(self, peer: str | None, call: int | None) -> Port:
        if peer is None:
            raise OperationError("peer: name the BSS to send to", INVALID)
        bss = find(self._msc.bsss, peer, "BSS")
        if call is None:
            return bss
        leg = self._call(call, as_anchor=False).areas.get(peer)
        if not isinstance(leg, BssLeg) or leg.channel is None:
            raise OperationError(f"call {call} has no connection to {peer}")
        return leg.channel

    @operation("GET", "/status")
    def status(self) -> Json:
        """Count calls, connections, timers and voice frames."""
        msc = self._msc
        return {
            "name": msc.name,
            "bss_up": sum(bss.is_up for bss in msc.bsss.values()),
            "calls": len(msc.calls),
            "emergency_calls": sum(c.floor.uplink.emergency_mode for c in msc.calls.values()),
            "connections": self.stack.sccp.count(),
            "dialogues": sum(len(peer.dialogues) for peer in msc.mscs.values()),
            "timers": len(msc.timers),
            "voice_frames": dict(self._frames),
        }

    @operation("GET", "/bss")
    def bss(self) -> list[Json]:
        """List the BSSs."""
        return [bss.describe() for bss in self._msc.bsss.values()]

    @operation("POST", "/bss/reset")
    def reset_bss(self, bss: Name) -> Json:
        """Send a BSS RESET. Its legs go, and come back when it acknowledges."""
        peer = find(self._msc.bsss, bss, "BSS")
        peer.reset("an operator reset it")
        return peer.describe()

    @operation("GET", "/groups")
    def groups(self) -> list[Json]:
        """List the group call register."""
        config = self._msc.config
        return [
            {
                "id": group.id,
                "reference": group.reference,
                "service": group.service,
                "anchor": config.msc_of(group),
                "cells": plain(group.cells),
                "dispatchers": [d.model_dump() for d in group.dispatchers],
            }
            for group in config.group
        ]

    @operation("POST", "/reload")
    async def reload(self) -> Json:
        """Read the groups and subscribers from the configuration file again. Calls go on."""
        if self._path is None:
            raise OperationError("this MSC was not started from a file")
        try:
            config = await asyncio.to_thread(load, self._path)
        except ConfigError as error:
            raise OperationError(str(error), INVALID) from None
        fixed = [key for key in type(config).model_fields if key not in _RELOADED]
        if changed := [k for k in fixed if getattr(config, k) != getattr(self._msc.config, k)]:
            raise OperationError(
                f"a change in {', '.join(changed)} needs a restart; nothing was reloaded"
            )
        self._msc.reload(config)
        counts = {"groups": len(config.group), "subscribers": len(config.subscriber)}
        self._msc.events.emit(Kind.RELOADED, "an operator asked for it", **counts)
        return counts

    @operation("GET", "/calls")
    def calls(self) -> list[Json]:
        """List the calls, with talker, priority, emergency mode and cell states."""
        return [call.describe() for call in self._msc.calls.values()]

    @operation("POST", "/calls")
    def start_call(self, group: GroupId, call_priority: CallPriority | None = None) -> Json:
        """Start a call from the network, by group ID or call reference."""
        row = self._group(group)
        if row.reference in self._msc.calls:
            raise OperationError(f"call {row.reference} is running already")
        call = Call(self._msc, row, call_priority or 0)
        call.start("the network asked for it")
        return call.describe()

    @operation("GET", "/calls/{reference}")
    def show_call(self, reference: GroupId) -> Json:
        """Show one call."""
        return self._call(reference, as_anchor=False).describe()

    @operation("DELETE", "/calls/{reference}")
    def end_call(self, reference: GroupId) -> Json:
        """End a call."""
        self._call(reference).end(None, "an operator ended it")
        return {"reference": reference, "state": "ended"}

    @operation("POST", "/calls/{reference}/seize")
    def seize(self, reference: GroupId) -> Json:
        """Seize a free uplink for the network."""
        call = self._call(reference)
        if call.floor.uplink.talker or call.is_broadcast:
            raise OperationError("the uplink is not free")
        call.floor.seize("an operator seized it")
        return call.describe()

    @operation("POST", "/calls/{reference}/release")
    def release(self, reference: GroupId) -> Json:
        """Release an uplink that the network holds."""
        call = self._call(reference)
        if call.floor.uplink.talker is None or call.floor.uplink.talker.area:
            raise OperationError("the network does not hold the uplink")
        call.floor.withdraw("U9", "an operator released it", kind=Kind.RELEASED)
        return call.describe()

    @operation("POST", "/calls/{reference}/remove-talker")
    def remove_talker(self, reference: GroupId, left_area: bool = False) -> Json:
        """Take the uplink from its talker; with left_area, as one that has left the area."""
        call = self._call(reference)
        self._talker(call)
        if left_area:
            call.floor.withdraw("U9", "the talker has left the group call area", Cause.INVALID_CELL)
        else:
            call.floor.withdraw("U9", "an operator removed the talker")
        return call.describe()

    @operation("POST", "/calls/{reference}/reset-emergency")
    def reset_emergency(self, reference: GroupId) -> Json:
        """Reset emergency mode."""
        call = self._call(reference)
        if not call.floor.uplink.emergency_mode:
            raise OperationError("emergency mode is not set")
        call.floor.reset("an operator reset it")
        return call.describe()

    @operation("POST", "/calls/{reference}/get-status")
    def get_status(self, reference: GroupId) -> Json:
        """Send the talker GET STATUS. Its answer is a talker.status event."""
        call = self._call(reference, as_anchor=False)
        self._talker(call)
        call.to_talker(gcc.GetStatus(ti=call.ti, broadcast=call.is_broadcast))
        return call.describe()

    def _rights(self, group: Group, dispatcher: str) -> tuple[str, ...]:
        rights = {d.name: d.rights for d in group.dispatchers}
        return find(rights, dispatcher, f"dispatcher of group {group.id} named")

    def _joined(self, dispatcher: str, reference: int) -> Call:
        call = self._call(reference)
        self._rights(call.group, dispatcher)
        if dispatcher not in call.dispatchers.joined:
            raise OperationError(f"{dispatcher} has not joined call {reference}")
        return call

    @operation("POST", "/dispatchers/start")
    def dispatcher_start(self, dispatcher: Name, group: GroupId) -> Json:
        """Let a dispatcher start a call, or join it if it is running."""
        row = self._group(group)
        if row.reference in self._msc.calls:
            return self.dispatcher_join(dispatcher, row.reference)
        if "start" not in self._rights(row, dispatcher):
            reason = f"{dispatcher} has no right to start this call"
            self._msc.events.emit(
                Kind.CALL_REFUSED, reason, rule="D2", group=row.id, dispatcher=dispatcher
            )
            raise OperationError(reason, FORBIDDEN)
        call = Call(self._msc, row)
        call.dispatchers.calling = dispatcher
        call.start("a dispatcher asked for it", dispatcher=dispatcher)
        call.dispatchers.join(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/join")
    def dispatcher_join(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher join a call."""
        call = self._call(reference)
        self._rights(call.group, dispatcher)
        call.dispatchers.join(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/speak")
    def dispatcher_speak(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher speak. That seizes a free uplink."""
        call = self._joined(dispatcher, reference)
        if call.is_broadcast and dispatcher != call.dispatchers.calling:
            raise OperationError("in a broadcast call only the caller speaks")
        call.dispatchers.speak(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/stop")
    def dispatcher_stop(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher stop speaking."""
        call = self._joined(dispatcher, reference)
        call.dispatchers.stop(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/leave")
    def dispatcher_leave(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher hang up."""
        call = self._joined(dispatcher, reference)
        call.dispatchers.leave(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/dtmf")
    def dispatcher_dtmf(
        self, dispatcher: Name, reference: GroupId, digits: Dtmf | None = None
    ) -> Json:
        """Let a dispatcher send DTMF digits; by default those that terminate the call."""
        call = self._joined(dispatcher, reference)
        call.dispatchers.dtmf(dispatcher, digits or self._msc.settings.termination_dtmf)
        return call.describe()

    async def _ask_stub(self, address: Address, method: str, path: str, body: Json) -> Any:
        async with Client(f"http://{address.reachable}", self._token, seconds=2) as client:
            return await client.request(method, path, body)

    @operation("GET", "/mobiles")
    async def mobiles(self) -> list[Json]:
        """List the mobiles of every stub that has a control address and answers on it."""
        addresses = [bss.stub.control for bss in self._msc.config.bss if bss.stub.control]
        answers = await asyncio.gather(
            *(self._ask_stub(address, "GET", "/mobiles", {}) for address in addresses),
            return_exceptions=True,
        )
        return [mobile for answer in answers if isinstance(answer, list) for mobile in answer]

    @operation("POST", "/mobiles")
    async def mobile(
        self,
        mobile: Name,
        action: Literal["call", "talk", "release", "reset", "terminate", "lose-radio"],
        group: GroupId | None = None,
        priority: TalkerPriority | None = None,
    ) -> Any:
        """Pass an order on to the stub that has this mobile."""
        config = self._msc.config
        cells = {str(s): config.camps[s.imsi] for s in config.subscriber if s.imsi in config.camps}
        bss = config.bss_of_cell[find(cells, mobile, "mobile")]
        if bss.stub.control is None:
            raise OperationError(f"{bss.name} has no control address: set one in its [bss.stub]")
        body = {"mobile": mobile, "group": group, "priority": priority}
        return await self._ask_stub(bss.stub.control, "POST", f"/mobiles/{action}", body)
