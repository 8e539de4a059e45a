"""A BSS that only generates load. It uses a blocking socket, and encodes its cycles in advance."""

import select
import socket
import time
from collections.abc import Callable, Sequence

from msc.codec import bssap, bssmap, gcc, layer3, m3ua, rr, sccp
from msc.codec.base import Message, Priority
from msc.codec.bssmap_ie import GSM_FR, Cause, Features
from msc.codec.endpoint import Endpoint
from msc.codec.identity import CallReference, Cell
from msc.config import Config, model
from msc.events import Events
from msc.sigtran.bssap import BssapConnection, BssapPeer, ConnectionOwner
from msc.sigtran.routing import Tap
from msc.sigtran.stack import Stack
from msc.timers import Timers
from msc.transport.sockets import StartError

TIMEOUT = 60


class LoadBss(BssapPeer):
    """A BSS that accepts every set-up and every assignment."""

    def __init__(self, config: Config, row: model.Bss, sock: socket.socket, link: model.Link):
        stack = Stack(config, row.point_code, Timers(time.monotonic), Events(row.name, time.time))
        super().__init__(stack, config.msc.point_code, row.wire_coding, row.name)
        self.cells = row.cells
        self.sock = sock
        self.controls: dict[int, BssapConnection] = {}
        self.rtp = Endpoint("127.0.0.1", 9)
        """The RTP address that every cell gives to the MSC."""
        self.uplinks: dict[int, Endpoint] = {}
        """The MSC's port for each call's first cell."""
        self.assigned = 0
        self.talkers = 0
        self._buffer = b""
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(None)
        self.association = stack.associate(link, _Wire(self))

    def came_up(self) -> None:
        pass

    def accept(self, connection: BssapConnection) -> ConnectionOwner:
        return _Responder(self, connection)

    def read(self) -> list[bytes]:
        """Read from the socket once, and return the M3UA frames that are complete."""
        # Reads are small, so that an answer that is being timed does not wait behind others.
        received = self.sock.recv(2048)
        if not received:
            raise StartError("the MSC under load has closed the link")
        data, at, frames = self._buffer + received, 0, []
        while (length := m3ua.frame_length(data, at)) and at + length <= len(data):
            frames.append(data[at : at + length])
            at += length
        self._buffer = data[at:]
        return frames

    def answers(self) -> list[bytes]:
        """Read once, and return the BSSAP messages. Pass heartbeats and the like to the stack."""
        messages = []
        for frame in self.read():
            data = m3ua.decode(frame)
            if isinstance(data, m3ua.Data) and (dt1 := sccp.decode_dt1(data.payload)):
                messages.append(dt1[1])
            else:
                self.association.receive(frame)
        return messages

    def await_answer(self, kind: type[Message]) -> None:
        """Block until exactly this message has come."""
        while not (messages := self.answers()):
            pass
        if [type(bssap.decode(data)) for data in messages] != [kind]:
            names = [bssap.describe(data) for data in messages]
            raise StartError(f"the MSC under load sent {names} instead of {kind.NAME}")

    def frame(self, call: int, message: Message) -> bytes:
        """Encode a message as an M3UA frame for a call's controlling connection."""
        dt1 = sccp.encode_dt1(self.controls[call].connection.remote, bssap.encode(message))
        return m3ua.encode_data(self.stack.router.point_code, self.point_code, dt1)

    def cycle(self, call: int, imsi: str) -> tuple[bytes, bytes, bytes]:
        """Encode the request, the confirmation and the release of one uplink cycle."""
        # osmo-msc does not look up a cell named in this form, and so sends no MGCP for the talker.
        # That leaves it with signalling alone, as our MSC is with voice off.
        cell = self.cells[0]._replace(plmn="001-01")
        request = bssmap.UplinkRequest()
        release = bssmap.UplinkReleaseIndication(cause=Cause.CALL_CONTROL)
        confirmation = bssmap.UplinkRequestConfirmation(cell=cell, layer3=indication(imsi))
        return self.frame(call, request), self.frame(call, confirmation), self.frame(call, release)

    def emergency(self, call: int, imsi: str) -> tuple[bytes, bytes]:
        """Encode an emergency request and its release."""
        top = Priority.EMERGENCY
        request = bssmap.UplinkRequest(priority=top, cell=self.cells[0], layer3=indication(imsi))
        release = bssmap.UplinkReleaseIndication(cause=Cause.CALL_CONTROL, priority=top)
        return self.frame(call, request), self.frame(call, release)

    def start_call(self, group: int, imsi: str, cell: Cell) -> None:
        setup = layer3.encode(gcc.ImmediateSetup(identity=imsi, group=CallReference(group)))
        responder = _Responder(self, None)
        responder.connection = self.connect(
            bssmap.CompleteLayer3Information(cell=cell, layer3=setup), responder
        )


def indication(imsi: str) -> bytes:
    return layer3.encode(rr.TalkerIndication(identity=imsi))


class _Wire:
    name = "load"
    tap: Tap | None = None

    def __init__(self, bss: LoadBss) -> None:
        self._bss = bss

    def send(self, frame: bytes, stream: int = 0) -> None:
        self._bss.sock.sendall(frame)

    def close(self, reason: str) -> None:
        raise StartError(f"the link to the MSC under load failed: {reason}")


class _Responder:
    def __init__(self, bss: LoadBss, connection: BssapConnection | None) -> None:
        self._bss = bss
        self.connection = connection

    def on_message(self, message: Message) -> bool:
        bss, connection = self._bss, self.connection
        assert connection
        match message:
            case bssmap.VgcsSetup():
                bss.controls[message.reference.number] = connection
                echoed = Features((message.features or 0) & Features.TALKER_PRIORITY)
                connection.send(bssmap.VgcsSetupAck(features=echoed))
            case bssmap.VgcsAssignmentRequest():
                bss.assigned += 1
                if message.rtp and message.cell.ci == bss.cells[0].ci:
                    bss.uplinks[message.reference.number] = message.rtp
                connection.send(
                    bssmap.VgcsAssignmentResult(
                        channel_type=message.channel_type,
                        cell=message.cell,
                        rtp=bss.rtp,
                        codec=GSM_FR,
                        call_id=message.call_id,
                    )
                )
            case bssmap.AssignmentRequest():
                connection.send(bssmap.AssignmentComplete())
            case gcc.SetParameter():
                bss.talkers += 1
            case bssmap.ClearCommand():
                connection.cleared()
        return True

    def on_closed(self, reason: str) -> None:
        pass


def serve(bsss: Sequence[LoadBss], until: Callable[[], object], quiet: float = 0) -> None:
    """Answer the MSC until the condition holds, and then until it has been quiet for a while."""
    by_socket = {bss.sock: bss for bss in bsss}
    while ready := select.select(list(by_socket), [], [], quiet if until() else TIMEOUT)[0]:
        for sock in ready:
            for frame in by_socket[sock].read():
                by_socket[sock].association.receive(frame)
    if not until():
        raise StartError(f"the MSC under load has been silent for {TIMEOUT} s")
