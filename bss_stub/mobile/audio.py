"""The speech frames that a mobile sends and receives."""

from collections import Counter
from collections.abc import Callable

from bss_stub.mobile.radio import MobileRr
from msc.codec import rtp
from msc.timers import Timer, Timers


def speech_frame(imsi: str) -> bytes:
    """Return a GSM full rate frame with the IMSI in it, so that listeners can tell who talks."""
    return (b"\xd0" + imsi.encode()).ljust(rtp.FRAME_SIZE, b"\0")


def speaker_of(frame: bytes) -> str:
    imsi = frame[1:].rstrip(b"\0")
    return imsi.decode() if imsi.isdigit() else ""


class Audio:
    def __init__(
        self, mobile: MobileRr, names: dict[str, str], timers: Timers, report: Callable[..., None]
    ) -> None:
        self.frames_sent = 0
        self.frames_heard: Counter[str] = Counter()
        self._mobile = mobile
        self._names = names
        self._speaker: str | None = None
        self._timer = Timer(timers)
        self._report = report

    def speak(self) -> None:
        """Send a frame at once, and then one every 20 ms until `mute` or `stop`."""
        mobile = self._mobile
        if mobile.link:
            self._timer.start(rtp.FRAME_SECONDS, self.speak)
            self.frames_sent += 1
            mobile.link.speak(speech_frame(mobile.subscriber.imsi))

    def hear(self, frame: bytes) -> None:
        speaker = self._names.get(speaker_of(frame), "unknown")
        self.frames_heard[speaker] += 1
        if speaker != self._speaker:
            self._speaker = speaker
            self._report("hears", f"the mobile hears {speaker}", speaker=speaker)

    def mute(self) -> None:
        self._timer.stop()

    def stop(self) -> None:
        self._timer.stop()
        self._speaker = None
