"""Operations that play the dispatchers."""

from msc.anchor.call.anchor import Anchor
from msc.anchor.call.call import Call
from msc.anchor.call.dispatchers import Dispatchers
from msc.config.model import Group
from msc.config.values import Dtmf, GroupId, Name
from msc.control.call_operations import CallOperations
from msc.control.operation import (
    FORBIDDEN,
    Json,
    OperationError,
    find,
    operation,
)
from msc.events import Kind


def _dispatchers(call: Call) -> Dispatchers:
    assert isinstance(call.role, Anchor)
    return call.role.dispatchers


class DispatcherOperations(CallOperations):
    def _rights(self, group: Group, dispatcher: str) -> tuple[str, ...]:
        rights = {d.name: d.rights for d in group.dispatchers}
        return find(rights, dispatcher, f"dispatcher of group {group.id} named")

    def _joined(self, dispatcher: str, reference: int) -> Call:
        call = self._call(reference)
        self._rights(call.group, dispatcher)
        if dispatcher not in _dispatchers(call).joined:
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
        call = self._msc.call_table.open(row)
        _dispatchers(call).calling = dispatcher
        call.start("a dispatcher asked for it", dispatcher=dispatcher)
        _dispatchers(call).join(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/join")
    def dispatcher_join(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher join a call."""
        call = self._call(reference)
        self._rights(call.group, dispatcher)
        _dispatchers(call).join(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/speak")
    def dispatcher_speak(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher speak. That seizes a free uplink."""
        call = self._joined(dispatcher, reference)
        if call.floor.is_broadcast and dispatcher != _dispatchers(call).calling:
            raise OperationError("in a broadcast call only the caller speaks")
        _dispatchers(call).speak(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/stop")
    def dispatcher_stop(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher stop speaking."""
        call = self._joined(dispatcher, reference)
        _dispatchers(call).stop(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/leave")
    def dispatcher_leave(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher hang up."""
        call = self._joined(dispatcher, reference)
        _dispatchers(call).leave(dispatcher)
        return call.describe()

    @operation("POST", "/dispatchers/dtmf")
    def dispatcher_dtmf(
        self, dispatcher: Name, reference: GroupId, digits: Dtmf | None = None
    ) -> Json:
        """Let a dispatcher send DTMF digits; by default those that terminate the call."""
        call = self._joined(dispatcher, reference)
        _dispatchers(call).dtmf(dispatcher, digits or self._msc.config.msc.termination_dtmf)
        return call.describe()
