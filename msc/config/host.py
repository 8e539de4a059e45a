"""The value of a key that names a host."""

import re
from contextlib import suppress
from ipaddress import ip_address
from typing import Annotated

from pydantic import AfterValidator

_NAME = re.compile(r"(?:[\w-]{1,63}\.)*(?!\d+\.?$)[\w-]{1,63}\.?", re.ASCII)
"""A host name. Its last label is not a number, so a mistyped IPv4 address does not match."""


def check_host(host: str) -> str:
    with suppress(ValueError):
        ip_address(host)
        return host
    with suppress(UnicodeError):
        name = host if host.isascii() else host.encode("idna").decode()
        if len(name) <= 254 and _NAME.fullmatch(name):
            return host
    raise ValueError(
        f'{host[:40]!r} is not a host: write an IP address or a name with no port, such as "::1",'
        ' "127.0.0.1" or "bsc.example"'
    )


Host = Annotated[str, AfterValidator(check_host)]
