"""The operations on an MSC's calls and their uplinks."""

from collections.abc import Iterator

from msc.anchor.call.call import N4, Call
from msc.anchor.call.talker import Talker
from msc.anchor.msc import Msc
from msc.codec.bssmap_ie import Cause
from msc.codec.gcc import Attributes
from msc.config.model import Group
from msc.config.values import CallPriority, GroupId, Name
from msc.control.operation import (
    NOT_FOUND,
    Json,
    OperationError,
    Operations,
    find,
    operation,
)
from msc.events import Kind


class CallOperations(Operations):
    _msc: Msc

    def _call(self, reference: int, as_anchor: bool = True) -> Call:
        call = self._msc.calls.get(reference)
        if call is None:
            entries = self._msc.call_table.gcr.entries_of(reference)
            running = (entry.reference for entry in entries if entry.reference in self._msc.calls)
            hint = "".join(f"; the call of that group is {other}" for other in running)
            raise OperationError(f"call {reference} is not running{hint}", NOT_FOUND)
        if as_anchor:
            self._check_anchor(call.group)
        return call

    def _check_anchor(self, group: Group) -> None:
        if (anchor := self._msc.config.msc_of(group)) != self._msc.name:
            raise OperationError(f"{anchor} is the anchor of call {group.reference}: ask there")

    def _group(self, group: int) -> Group:
        gcr = self._msc.call_table.gcr
        entries = gcr.entries_of(group)
        entry = gcr.by_reference.get(group) or (entries[0] if len(entries) == 1 else None)
        if entry is None and entries:
            references = ", ".join(str(entry.reference) for entry in entries)
            raise OperationError(f"group {group} has several areas: give one of {references}")
        if entry is None:
            raise OperationError(f"the register has no group {group}", NOT_FOUND)
        self._check_anchor(entry)
        return entry

    def _talker(self, call: Call) -> Talker:
        talker = call.uplink.talker
        if talker is None or talker.leg is None:
            raise OperationError("no subscriber holds the uplink")
        return talker

    @operation("GET", "/calls")
    def calls(self) -> Iterator[Json]:
        """List the calls, with talker, priority, emergency mode and cell states."""
        return (call.describe() for call in tuple(self._msc.calls.values()) if call.state is not N4)

    @operation("POST", "/calls")
    def start_call(self, group: GroupId, call_priority: CallPriority | None = None) -> Json:
        """Start a call from the network, by group ID or call reference."""
        entry = self._group(group)
        if entry.reference in self._msc.calls:
            raise OperationError(f"call {entry.reference} is running already")
        call = self._msc.call_table.create(entry, call_priority or 0)
        call.start("the network started the call")
        return call.describe()

    @operation("GET", "/calls/{reference}")
    def show_call(self, reference: GroupId) -> Json:
        """Show one call."""
        return self._call(reference, as_anchor=False).describe()

    @operation("DELETE", "/calls/{reference}")
    def end_call(self, reference: GroupId) -> Json:
        """End a call."""
        self._call(reference).end(None, "an operator ended the call")
        return {"reference": reference, "state": "ended"}

    @operation("POST", "/calls/{reference}/seize")
    def seize(self, reference: GroupId) -> Json:
        """Seize a free uplink for the network."""
        call = self._call(reference)
        if not call.uplink.is_free:
            raise OperationError("the uplink is not free")
        call.uplink.seize("U9", "an operator seized the uplink")
        return call.describe()

    @operation("POST", "/calls/{reference}/release")
    def release(self, reference: GroupId) -> Json:
        """Release an uplink that the network holds."""
        call = self._call(reference)
        if call.uplink.talker is None or call.uplink.talker.leg:
            raise OperationError("the network does not hold the uplink")
        call.uplink.withdraw("U9", "an operator released the uplink", kind=Kind.RELEASED)
        return call.describe()

    @operation("POST", "/calls/{reference}/remove-talker")
    def remove_talker(self, reference: GroupId, left_area: bool = False) -> Json:
        """Take the uplink from its talker; with left_area, as one that has left the area."""
        call = self._call(reference)
        self._talker(call)
        if left_area:
            call.uplink.withdraw(
                "U9", "the talker has left the group call area", Cause.INVALID_CELL
            )
        else:
            call.uplink.withdraw("U9", "an operator removed the talker")
        return call.describe()

    @operation("POST", "/calls/{reference}/reset-emergency")
    def reset_emergency(self, reference: GroupId) -> Json:
        """Reset emergency mode."""
        call = self._call(reference)
        if not call.uplink.emergency_mode:
            raise OperationError("emergency mode is not set")
        call.uplink.reset_emergency("an operator reset emergency mode")
        return call.describe()

    @operation("POST", "/calls/{reference}/get-status")
    def get_status(self, reference: GroupId, subscriber: Name | None = None) -> Json:
        """Send the talker GET STATUS, or any subscriber in the call. A talker.status follows."""
        call = self._call(reference, as_anchor=False)
        if subscriber is None:
            self._talker(call)
            call.uplink.send_get_status()
        else:
            call.uplink.send_get_status(find(self._msc.config.imsis, subscriber, "subscriber"))
        return call.describe()

    @operation("POST", "/calls/{reference}/set-parameter")
    def set_parameter(
        self,
        reference: GroupId,
        downlink: bool | None = None,
        uplink: bool | None = None,
        comm: bool | None = None,
        originator: bool | None = None,
    ) -> Json:
        """Send the talker SET PARAMETER. An attribute that is not given has its usual value."""
        call = self._call(reference, as_anchor=False)
        self._talker(call)
        attributes = call.uplink.talker_attributes
        for flag, value in zip(Attributes, (originator, comm, uplink, downlink), strict=True):
            if value is not None:
                attributes = attributes | flag if value else attributes & ~flag
        call.uplink.send_set_parameter(attributes)
        return call.describe()
