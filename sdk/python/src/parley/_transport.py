"""httpx transports that lead to the socket."""

import time
from typing import Self

import anyio
import httpx

from ._errors import refusal
from ._socket import Patience, address, lost

# A stream may stay open for days, so the next call must not wait for its connection.
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=64, keepalive_expiry=60)
_MAX_REFUSAL = 64 << 10
_BROKEN = (httpx.ReadError, httpx.WriteError, httpx.RemoteProtocolError)


class _Refused(httpx.Response):
    def raise_for_status(self) -> Self:
        if not self.is_success:  # JSON-RPC may refuse with 200, and is then read for its own error
            raise refusal(self)
        return self


def _is_refusal(response: httpx.Response) -> bool:
    return "Parley-Error" in response.headers


def _refused(response: httpx.Response, body: bytes) -> httpx.Response:
    """Give a refusal its body at once, so that raise_for_status has the remedy even in a stream."""
    headers = response.headers.copy()
    headers.pop("Content-Encoding", None)  # no sidecar compresses one, and inflating has no bound
    stream = httpx.ByteStream(body[:_MAX_REFUSAL])
    refused = _Refused(response.status_code, headers=headers, stream=stream, extensions=response.extensions)
    refused.read()
    return refused


def _plain(request: httpx.Request) -> httpx.Request:
    url, headers = request.url, request.headers.copy()
    address(headers, url.scheme)
    return httpx.Request(
        request.method,
        url.copy_with(scheme="http"),
        headers=headers,
        stream=request.stream,
        extensions=request.extensions,
    )


class Transport(httpx.HTTPTransport):
    def __init__(self, path: str, wait: float) -> None:
        super().__init__(uds=path, limits=_LIMITS, trust_env=False)
        self._path, self._wait = path, wait

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        patience = Patience(self._path, self._wait)
        while True:
            try:
                response = super().handle_request(_plain(request))
                return self._read(response) if _is_refusal(response) else response
            except httpx.ConnectError as failure:
                time.sleep(patience.pause(failure))
            except _BROKEN as failure:
                raise lost(self._path) from failure

    def _read(self, response: httpx.Response) -> httpx.Response:
        body = b""
        try:
            for chunk in response.iter_raw():
                if len(body := body + chunk) >= _MAX_REFUSAL:
                    break
        finally:
            response.close()
        return _refused(response, body)


class AsyncTransport(httpx.AsyncHTTPTransport):
    def __init__(self, path: str, wait: float) -> None:
        super().__init__(uds=path, limits=_LIMITS, trust_env=False)
        self._path, self._wait = path, wait

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        patience = Patience(self._path, self._wait)
        while True:
            try:
                response = await super().handle_async_request(_plain(request))
                return await self._read(response) if _is_refusal(response) else response
            except httpx.ConnectError as failure:
                await anyio.sleep(patience.pause(failure))
            except _BROKEN as failure:
                raise lost(self._path) from failure

    async def _read(self, response: httpx.Response) -> httpx.Response:
        body = b""
        try:
            async for chunk in response.aiter_raw():
                if len(body := body + chunk) >= _MAX_REFUSAL:
                    break
        finally:
            await response.aclose()
        return _refused(response, body)
