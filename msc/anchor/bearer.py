"""The terrestrial side of one traffic channel: a circuit over SCCPlite, else an RTP port."""

from typing import TYPE_CHECKING, Any

from msc.anchor.voice import VoicePort
from msc.codec.bssmap_ie import FULL_RATE_SPEECH, GSM_FR

if TYPE_CHECKING:
    from msc.anchor.bss import Bss
    from msc.anchor.call import Call


class Bearer:
    __slots__ = ("_bss", "_circuit", "port")

    def __init__(self, bss: "Bss") -> None:
        self._bss = bss
        self._circuit: int | None = None
        self.port: VoicePort | None = None

    def open(self, call: "Call") -> dict[str, Any] | None:
        """The elements that ask for it in an assignment, or None if there is none to be had."""
        common = {"channel_type": FULL_RATE_SPEECH, "resource_priority": call.resource_priority}
        if self._bss.uses_circuits:
            self._circuit = self._bss.take_circuit()
            return common | {"circuit": self._circuit} if self._circuit else None
        self.port = call.bridge.open()
        if self.port is None:
            return None
        call_id = next(call.msc.call_ids) % 2**32
        return common | {"rtp": self.port.address, "codecs": GSM_FR, "call_id": call_id}

    def close(self) -> None:
        if self._circuit:
            self._bss.return_circuit(self._circuit)
        if self.port:
            self.port.close()
        self._circuit = self.port = None
