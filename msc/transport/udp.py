"""UDP sockets for RTP."""

import asyncio
import socket
from collections.abc import Callable
from ipaddress import ip_address

from msc.codec.bssmap_ie import RtpAddress
from msc.transport.sockets import StartError

Receiver = Callable[[bytes, RtpAddress], None]


class UdpSocket:
    """Bound to an even port, as RTP asks: peers send RTCP to the odd one above."""

    def __init__(self, host: str, receiver: Receiver) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        while True:
            self._sock = socket.socket(family, socket.SOCK_DGRAM)
            try:
                self._sock.bind((host, 0))
            except OSError:
                self._sock.close()
                raise
            self.address = RtpAddress(*self._sock.getsockname()[:2])
            if self.address.port % 2 == 0:
                break
            self._sock.close()
        self._sock.setblocking(False)
        self._receiver = receiver
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._sock.fileno(), self._read)

    def _read(self) -> None:
        try:
            data, sender = self._sock.recvfrom(2048)
        except OSError:
            return
        self._receiver(data, RtpAddress(*sender[:2]))

    def send(self, data: bytes, to: RtpAddress) -> bool:
        try:
            self._sock.sendto(data, to)
        except OSError:
            return False
        return True

    def close(self) -> None:
        if self._sock.fileno() >= 0:
            self._loop.remove_reader(self._sock.fileno())
            self._sock.close()


def rtp_host(name: str) -> str:
    """The address of this host that peers are to send voice to."""
    try:
        host = str(socket.getaddrinfo(name, 0, type=socket.SOCK_DGRAM)[0][4][0])
        UdpSocket(host, lambda *_: None).close()
    except (OSError, UnicodeError) as error:
        raise StartError(
            f"cannot use {name!r} for RTP ({error}); give an address of this host"
        ) from None
    if ip_address(host).is_unspecified:
        raise StartError(f"peers cannot send RTP to {name}; give one address of this host")
    return host
