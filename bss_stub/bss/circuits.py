"""The terrestrial circuits that are in use, as the BSS sees them (GSM 08.08 v5.12.0 §3.1.1)."""

from msc.codec import bssmap
from msc.config import model
from msc.sigtran.bssap import BssapConnection

BearerRequest = bssmap.AssignmentRequest | bssmap.HandoverRequest | bssmap.VgcsAssignmentRequest
_ALL_CODES = tuple(code for code in range(1, 4096) if code % 32)


class CircuitTable:
    def __init__(self, config: model.Bss) -> None:
        self.is_allocating = config.circuit_allocation == "bss"
        self.users: dict[int, BssapConnection] = {}
        self.blocked: set[int] = set()
        self._codes = config.circuits or _ALL_CODES

    def needs_allocation(self, request: BearerRequest) -> bool:
        return self.is_allocating and request.rtp is None and request.circuit is None

    def offers_circuit(self, request: BearerRequest) -> bool:
        return request.circuit is not None or self.needs_allocation(request)

    def allocate(self, connection: BssapConnection, request: BearerRequest) -> int | None:
        """Return the connection's circuit, if this BSS has to choose it and has one."""
        if not self.needs_allocation(request):
            return None
        code = self.of(connection) or self.first_idle()
        if code is not None:
            self.seize(code, connection)
        return code

    def first_idle(self) -> int | None:
        return next((c for c in self._codes if self.is_idle(c) and c not in self.blocked), None)

    def is_idle(self, code: int) -> bool:
        """A circuit is idle again once its connection has been cleared (§3.1.9.1)."""
        return code not in self.users or self.users[code].owner is None

    def of(self, connection: BssapConnection) -> int | None:
        return next((code for code, user in self.users.items() if user is connection), None)

    def seize(self, code: int, connection: BssapConnection) -> None:
        self._free(connection)
        self.users[code] = connection
        connection.when_released(lambda: self._free(connection))

    def _free(self, connection: BssapConnection) -> None:
        if (code := self.of(connection)) is not None:
            del self.users[code]
