"""The cells and mobiles of one real BSC, as a node of the lab."""

from bss_stub.mobile.radio import CellRadio
from bss_stub.mobile.table import MobileTable
from bss_stub.operations import MobileOperations
from bss_stub.server import MobilesNode
from msc.codec.identity import Cell
from msc.control.operation import Json, operation
from msc.transport.clock import Clock
from msc.transport.links import Links
from msc.transport.udp import rtp_host
from vgcs_lab.radio.cell import RslCell


class RadioOperations(MobileOperations):
    @operation("GET", "/status")
    def status(self) -> Json:
        """Count the mobiles that are attached."""
        mobiles = self._mobiles.values()
        return {"mobiles_attached": sum(mobile.registration.tmsi is not None for mobile in mobiles)}


class RadioNode(MobilesNode):
    def _open(self, clock: Clock, links: Links) -> list[str]:
        row, cells = self._row, dict[Cell, CellRadio]()
        assert row.rsl
        host = rtp_host(row.stub.rtp_host)
        for cell in row.cells:
            cells[cell] = radio = RslCell(cell, row, host, clock.timers, self.events)
            links.keep_connected(row.rsl, radio.connected)
        mobile_table = MobileTable(self.config, cells, clock.timers, self.events)
        self._enable_transfers(mobile_table)
        self.operations = RadioOperations(mobile_table)
        return [f"rsl for cell {cell}, connecting to {row.rsl}" for cell in cells]
