"""Runs operations on another process, over its control API."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import urlsplit

from msc.codec.base import plain
from msc.config.values import read_host
from msc.control.operation import INVALID, UNREACHABLE, Json, Operation, OperationError

if TYPE_CHECKING:
    import ssl

    import httpx

EVENT_COUNT = "X-Vgcs-Events"
"""The response header that says how many events the node had emitted when it answered."""


@cache
def _tls() -> "ssl.SSLContext":
    """Create the context only once, because reading the certificates blocks the event loop."""
    import ssl

    return ssl.create_default_context()


class Client:
    def __init__(self, url: str, token: str | None = None, seconds: float = 30) -> None:
        import httpx  # It is slow to load, and most runs of a node never need it.

        self._url = url if "://" in url else f"http://{url}"
        try:
            parts = urlsplit(self._url)
            _ = read_host(parts.hostname or ""), parts.port
        except ValueError as error:
            raise OperationError(f"{url!r} is not a URL: {error}", INVALID) from None
        self.event_count = 0
        """The number of events that the node had emitted at its latest answer."""
        self._errors = httpx.HTTPError, httpx.InvalidURL
        self._http = httpx.AsyncClient(
            headers={b"Authorization": f"Bearer {token}".encode()} if token else {},
            timeout=seconds,
            trust_env=False,
            verify=_tls() if self._url.startswith("https") else False,
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.aclose()

    async def run(self, operation: Operation, arguments: Json) -> Any:
        operation.check(arguments)
        body = {k: v for k, v in arguments.items() if f"{{{k}}}" not in operation.path}
        return await self.request(operation.method, operation.path.format(**arguments), body)

    async def request(self, method: str, path: str, body: Json) -> Any:
        given = {name: plain(value) for name, value in body.items() if value is not None}
        async with self._response(method, path, json=given or None) as response:
            await response.aread()
            return self._json(response)

    async def peek(self, path: str) -> None:
        """Request a page, and read only its first chunk."""
        async with self._response("GET", path) as response:
            await anext(response.aiter_raw(), None)

    async def events(self, level: str) -> AsyncIterator[str]:
        """Yield each event of the node as a line of JSON."""
        async with self._response(
            "GET", "/events", params={"level": level}, timeout=None
        ) as stream:
            async for line in stream.aiter_lines():
                if line.startswith("data: "):
                    yield line.removeprefix("data: ")

    def _json(self, response: "httpx.Response") -> Any:
        try:
            return response.json()
        except ValueError:
            reason = f"{self._url} did not answer in JSON; is that the address of a control API?"
            raise OperationError(reason, UNREACHABLE) from None

    @asynccontextmanager
    async def _response(
        self, method: str, path: str, **how: Any
    ) -> AsyncIterator["httpx.Response"]:
        try:
            async with self._http.stream(method, self._url.rstrip("/") + path, **how) as response:
                if response.is_error:
                    await response.aread()
                    answer = self._json(response)
                    detail = answer.get("detail") if isinstance(answer, dict) else None
                    if detail in ("Not Found", "Method Not Allowed"):
                        detail = f"{self._url} has no {method} {path}; is it another kind of node?"
                    raise OperationError(str(detail or answer), response.status_code)
                if (count := response.headers.get(EVENT_COUNT, "")).isdecimal():
                    self.event_count = int(count)
                yield response
        except self._errors as error:
            reason = (
                f"there was no answer from {self._url} ({str(error) or 'timed out'});"
                " check that the node is running, and that this is its control address"
            )
            raise OperationError(reason, UNREACHABLE) from None
