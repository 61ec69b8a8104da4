"""For the official MCP SDK, which is built on httpx2 and so cannot take an `AsyncClient`. It brings httpx2 with it."""

from collections.abc import Mapping

import anyio
import httpx2

from . import _socket

__all__ = ["http_client"]


class _Transport(httpx2.AsyncHTTPTransport):
    def __init__(self, path: str, wait: float) -> None:
        super().__init__(uds=path, limits=httpx2.Limits(max_connections=None), trust_env=False)
        self._path, self._wait = path, wait

    async def handle_async_request(self, request: httpx2.Request) -> httpx2.Response:
        url, headers = request.url.copy_with(scheme="http"), request.headers.copy()
        _socket.address(headers, request.url.scheme)
        plain = httpx2.Request(
            request.method, url, headers=headers, stream=request.stream, extensions=request.extensions
        )
        patience = _socket.Patience(self._path, self._wait)
        while True:
            try:
                return await super().handle_async_request(plain)
            except httpx2.ConnectError as failure:
                await anyio.sleep(patience.pause(failure))
            except (httpx2.ReadError, httpx2.WriteError, httpx2.RemoteProtocolError) as failure:
                raise _socket.lost(self._path) from failure


def http_client(
    socket: _socket.StrPath | None = None,
    *,
    wait: float = _socket.DEFAULT_WAIT,
    headers: Mapping[str, str] | None = None,
    timeout: float | httpx2.Timeout | None = None,
) -> httpx2.AsyncClient:
    """Return the `http_client` for `streamable_http_client`. The arguments are those of `parley.Client`."""
    return httpx2.AsyncClient(transport=_Transport(_socket.find(socket), wait), headers=headers, timeout=timeout)
