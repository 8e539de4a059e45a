"""Puts the first answer on a new connection into CC, or a refusal into CREF (GSM 08.06 §6.1)."""

from msc.codec import bssap, bssmap, sccp
from msc.sigtran.sccp.connection import END_USER, OPEN, Connection
from msc.sigtran.sccp.endpoint import SccpEndpoint

_REFUSALS = {
    bytes([kind.TYPE])
    for kind in (bssmap.HandoverFailure, bssmap.VgcsSetupRefuse, bssmap.VgcsAssignmentFailure)
}


class _AnsweringConnection(Connection):
    """Holds CC back while the message in CR is being handled."""

    __slots__ = ("_is_answering", "_refusal")

    def __init__(self, endpoint: SccpEndpoint, local: int, point_code: int) -> None:
        super().__init__(endpoint, local, point_code)
        self._is_answering = False
        self._refusal: bytes | None = None

    def confirm(self, remote: int) -> None:
        self.remote, self.state, self.was_open, self._is_answering = remote, OPEN, True, True

    def deliver(self, data: bytes | None, more: bool = False) -> None:
        super().deliver(data, more)
        if self._refusal:
            refusal, self._refusal = self._refusal, None
            self._send(
                sccp.ConnectionRefused(destination=self.remote, cause=END_USER, data=refusal)
            )
            self.drop("the BSS refused the connection")
        elif self._is_answering:
            self._send_confirm(None)

    def send(self, data: bytes) -> None:
        if not self._is_answering:
            super().send(data)
        elif len(data) > sccp.MAX_CONNECT_DATA:
            self._send_confirm(None)
            super().send(data)
        elif data[:1] == bssap.BSSMAP and data[2:3] in _REFUSALS:
            self._refusal = data
        else:
            self._send_confirm(data)

    def _send_confirm(self, data: bytes | None) -> None:
        self._is_answering = False
        self._send(sccp.ConnectionConfirm(destination=self.remote, source=self.local, data=data))


class AnsweringEndpoint(SccpEndpoint):
    def open(self, point_code: int) -> Connection | None:
        if (plain := super().open(point_code)) is None:
            return None
        connection = _AnsweringConnection(self, plain.local, point_code)
        self._connections[point_code][plain.local] = connection
        return connection
