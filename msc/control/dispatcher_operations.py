"""The operations that act in place of a dispatcher."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from msc.anchor.dispatcher.dispatchers import (
    DispatcherError,
    Dispatchers,
    MissingRightError,
    dispatchers_of,
    start_or_join,
)
from msc.config.model import Dispatcher, Group
from msc.config.values import Dtmf, GroupId, Name
from msc.control.call_operations import CallOperations
from msc.control.operation import FORBIDDEN, Json, OperationError, find, operation


@contextmanager
def _as_operation_errors() -> Iterator[None]:
    try:
        yield
    except MissingRightError as error:
        raise OperationError(str(error), FORBIDDEN) from None
    except DispatcherError as error:
        raise OperationError(str(error)) from None


def _find_dispatcher(group: Group, name: str) -> Dispatcher:
    listed = {dispatcher.name: dispatcher for dispatcher in group.dispatchers}
    return find(listed, name, f"dispatcher of group {group.id} named")


class DispatcherOperations(CallOperations):
    def _act(self, name: str, reference: int, action: Callable[[Dispatchers, str], None]) -> Json:
        call = self._call(reference)
        with _as_operation_errors():
            action(dispatchers_of(call), _find_dispatcher(call.group, name).name)
        return call.describe()

    @operation("POST", "/dispatchers/start")
    def dispatcher_start(self, dispatcher: Name, group: GroupId) -> Json:
        """Let a dispatcher start a call, or join it if it is running."""
        entry = self._group(group)
        if running := self._msc.calls.get(entry.reference):
            entry = running.group
        with _as_operation_errors():
            call = start_or_join(self._msc.call_table, entry, _find_dispatcher(entry, dispatcher))
        return call.describe()

    @operation("POST", "/dispatchers/join")
    def dispatcher_join(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher join a call."""
        return self._act(dispatcher, reference, Dispatchers.join)

    @operation("POST", "/dispatchers/speak")
    def dispatcher_speak(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher speak. That seizes a free uplink."""
        return self._act(dispatcher, reference, Dispatchers.start_speaking)

    @operation("POST", "/dispatchers/stop")
    def dispatcher_stop(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher stop speaking."""
        return self._act(dispatcher, reference, Dispatchers.stop_speaking)

    @operation("POST", "/dispatchers/leave")
    def dispatcher_leave(self, dispatcher: Name, reference: GroupId) -> Json:
        """Let a dispatcher hang up."""
        return self._act(dispatcher, reference, Dispatchers.leave)

    @operation("POST", "/dispatchers/dtmf")
    def dispatcher_dtmf(
        self, dispatcher: Name, reference: GroupId, digits: Dtmf | None = None
    ) -> Json:
        """Let a dispatcher send DTMF digits; by default those that terminate the call."""
        sent = digits or self._msc.config.msc.termination_dtmf
        return self._act(dispatcher, reference, lambda joined, name: joined.on_dtmf(name, sent))
