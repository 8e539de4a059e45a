"""A resource controlling connection in the stub: one cell, or with link sharing a list of them."""

from bss_stub.bss.group_call import GroupCall
from bss_stub.bss.site import FULL_RATE_CHANNEL
from bss_stub.bss.voice import Stream
from msc.codec import bssmap
from msc.codec.base import Message
from msc.codec.bssmap_ie import GSM_FR, Cause, CellStatus, Features
from msc.codec.identity import Cell
from msc.sigtran.bssap import BssapConnection


class Resource:
    def __init__(
        self,
        call: GroupCall,
        channel: BssapConnection,
        request: bssmap.VgcsAssignmentRequest,
        repairs: dict["Resource", set[Cell]],
    ) -> None:
        """`repairs` has the failed cells that are to be set up again once they work (S9)."""
        bss = call.bss
        self.priority = request.resource_priority
        self._call = call
        self._channel = channel
        self._request = request
        self._repairs = repairs
        self._is_shared = request.segment is not None
        self._has_answered = False
        self._queued: set[Cell] = set()
        self.stream = Stream(request.rtp and bss.rtp_host, request.rtp, self._play, bss.events)
        channel.owner, channel.call = self, call.reference.number
        self._assign((request.cell, *(request.segment.cells if request.segment else ())))

    @property
    def _cells(self) -> list[Cell]:
        return [cell for cell, resource in self._call.resources.items() if resource is self]

    def _assign(self, named: tuple[Cell, ...]) -> None:
        call, bss = self._call, self._call.bss
        named = tuple(dict.fromkeys(bss.cell(cell) or cell for cell in named))
        wanted = [cell for cell in named if cell in bss.cells]
        working = [cell for cell in wanted if cell not in bss.conditions and call.is_running]
        up = [cell for cell in working if bss.capacity.take(cell, self)]
        queued = tuple(cell for cell in working if cell not in up)
        down = tuple(c for c in named if bss.conditions.get(c) == "failed" or c not in wanted)
        self._queued.update(queued)
        call.resources.update(dict.fromkeys(up, self))
        listed = up
        if up and not self._has_answered:
            listed = up[1:]
            self._answer(up[0])
        if down and not (self._is_shared and (wanted or self._has_answered)):
            cause = Cause.NO_RADIO_RESOURCE if wanted else Cause.INVALID_CELL
            self._channel.send(bssmap.VgcsAssignmentFailure(cause=cause))
        elif not self._is_shared and queued:
            self._channel.send(bssmap.VgcsQueuingIndication())
        elif not self._is_shared and listed:
            self._channel.send(bssmap.VgcsAssignmentStatus(cell_status=int(CellStatus.ESTABLISHED)))
        elif listed or down or queued:
            self._channel.send(
                bssmap.VgcsAssignmentStatus(
                    established=tuple(listed) or None,
                    to_be_established=queued or None,
                    not_established=down or None,
                )
            )
        for cell in up:
            bss.cells[cell].announce(call.reference, call.arbiter.state)

    def _answer(self, cell: Cell) -> None:
        request, self._has_answered = self._request, True
        self._channel.send(
            bssmap.VgcsAssignmentResult(
                channel_type=request.channel_type,
                cell=cell,
                chosen_channel=FULL_RATE_CHANNEL,
                circuit=request.circuit,
                rtp=request.rtp and self.stream.address,
                codec=request.codecs and GSM_FR,
                call_id=request.call_id,
            )
        )

    def served(self, cell: Cell) -> None:
        self._queued.discard(cell)
        self._assign((cell,))

    def preempted(self, cell: Cell) -> None:
        self._give_up(cell, Cause.PRE_EMPTION)

    def fail(self, cell: Cell) -> None:
        """Draft TS 43.068 figures 6f and 6g, or with re-establishment 6h and 6i."""
        if Features.REESTABLISHMENT not in self._call.features:
            self._give_up(cell, Cause.EQUIPMENT_FAILURE)
            return
        self._repairs.setdefault(self, set()).add(cell)
        self._channel.send(
            bssmap.VgcsAssignmentStatus(to_be_established=(cell,))
            if self._is_shared
            else bssmap.VgcsAssignmentStatus(cell_status=int(CellStatus.TRYING))
        )
        self._call.drop_cell(cell)

    def _give_up(self, cell: Cell, cause: Cause) -> None:
        if self._is_shared:
            self._channel.send(bssmap.VgcsAssignmentStatus(not_established=(cell,)))
        else:
            self._channel.send(bssmap.ClearRequest(cause=cause))
        if self._call.resources.get(cell) is self:
            self._call.drop_cell(cell)

    def _play(self, frame: bytes) -> None:
        for cell in self._cells:
            self._call.bss.cells[cell].play(self._call.reference.number, frame)

    def on_message(self, message: Message) -> bool:
        if isinstance(message, bssmap.VgcsAreaCellInfo):
            self._assign(message.segment.cells)
        elif isinstance(message, bssmap.ClearCommand):
            self._channel.cleared()
            self.on_closed("cleared")
        else:
            return False
        return True

    def on_closed(self, reason: str) -> None:
        self.stream.close()
        self._repairs.pop(self, None)
        while self._queued:
            self._call.bss.capacity.give_back(self._queued.pop(), self)
        for cell in self._cells:
            self._call.drop_cell(cell)
