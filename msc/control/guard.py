"""ASGI middleware that checks the host, origin, token and size of each request."""

import asyncio
import hmac
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY = 64 * 1024
_BODY_SECONDS = 10
_PUBLIC_PATHS = ("/", "/healthz", "/openapi.json")
"""These paths and the console's static files hold nothing about the lab, so they need no token."""


class Guard:
    def __init__(self, app: ASGIApp, token: str | None, hosts: tuple[str, ...]) -> None:
        self._app = app
        self._token = token
        self._hosts = {host.lower() for host in hosts}

    def _is_allowed_host(self, header: str) -> bool:
        """Accept a dotted name only if it is listed, which prevents DNS rebinding."""
        try:
            host = urlsplit(f"//{header}").hostname or ""
            return host in self._hosts or "." not in host or bool(ip_address(host))
        except ValueError:
            return False

    def _refusal(self, path: str, headers: Headers) -> tuple[int, str] | None:
        host, origin = headers.get("host", ""), headers.get("origin")
        if not self._is_allowed_host(host):
            return 403, f"host {host!r} is not served; add its name to hosts in [control]"
        if path in _PUBLIC_PATHS or path.startswith("/static/"):
            return None
        is_foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if is_foreign or (origin is not None and origin.partition("://")[2] != host):
            return 403, "a page of another site may not use this API"
        given = headers.get("authorization", "").encode()
        if self._token and not hmac.compare_digest(given, f"Bearer {self._token}".encode()):
            if given.startswith(b"Bearer "):
                return (
                    401,
                    "the token is wrong; use the node's VGCS_TOKEN, or else that in [control]",
                )
            return 401, "send the token as 'Authorization: Bearer TOKEN' (--token, or VGCS_TOKEN)"
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        refusal, body = self._refusal(scope["path"], headers), b""
        has_body = headers.get("content-length", "0") != "0" or "transfer-encoding" in headers
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                while not refusal:
                    part = await receive()
                    if has_body and part["type"] == "http.disconnect":
                        return  # The operation must not run without the arguments in the body.
                    body += part.get("body", b"")
                    if len(body) > MAX_BODY:
                        refusal = 413, f"the request body is over the limit of {MAX_BODY} octets"
                    elif not part.get("more_body"):
                        break
        except TimeoutError:
            refusal = 408, f"the request body did not arrive within {_BODY_SECONDS} s"
        if refusal:
            answer = JSONResponse({"detail": refusal[1]}, refusal[0], {"Connection": "close"})
            await answer(scope, receive, send)
            return
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay, send)
