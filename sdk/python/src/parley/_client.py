"""The two clients, which differ only in awaiting."""

from collections.abc import Mapping
from typing import Any, Unpack, cast

import httpx

from ._socket import DEFAULT_WAIT, StrPath, find
from ._tokens import Completion, Grant, Token, completion
from ._transport import AsyncTransport, Transport

_API = "http://parley/v1/"


class Client(httpx.Client):
    """An httpx client whose requests all go through the daemon.

    http://bob/path calls the peer bob, and a host with a dot or a port is an
    outside service. If a sidecar refuses, `raise_for_status` raises `Error`.

    `socket` is by default $PARLEY_SOCKET, or else parley.sock in $PARLEY_HOME
    or ~/.parley. A request waits `wait` seconds for a daemon that is starting.
    """

    def __init__(
        self,
        socket: StrPath | None = None,
        *,
        wait: float = DEFAULT_WAIT,
        headers: Mapping[str, str] | None = None,
        timeout: float | httpx.Timeout | None = None,
    ) -> None:
        super().__init__(transport=Transport(find(socket), wait), headers=headers, timeout=timeout)

    def ready(self) -> None:
        """Wait for the daemon, and raise `Error` if none answers."""
        self.get(_API + "id").raise_for_status()

    def issue(self, **grant: Unpack[Grant]) -> str:
        """Make a token with the agent's own authority. It needs `scope`."""
        return str(self._call("tokens", grant)["token"])

    def delegate(self, token: str, **grant: Unpack[Grant]) -> str:
        """Narrow a token and hand it on. It needs `context`, and `to` or `ephemeral`."""
        return str(self._call("tokens/delegate", {**grant, "token": token})["token"])

    def complete(self, token: str, result: bytes | str, **report: Unpack[Completion]) -> str:
        """Turn a token into a record of the work. Only the result's SHA-256 goes into it."""
        return str(self._call("tokens/complete", completion(token, result, report))["token"])

    def verify(self, token: str, *, capability: str = "", domain: str = "", cost_usd: str = "") -> Token:
        """Raise `Error` unless the daemon would honour the token now, for such a call.

        This does not show that whoever gave it to the agent is its holder.
        """
        check = {"token": token, "capability": capability, "domain": domain, "cost_usd": cost_usd}
        return cast(Token, self._call("tokens/verify", check))

    def _call(self, path: str, body: object) -> Any:
        return self.post(_API + path, json=body).raise_for_status().json()


class AsyncClient(httpx.AsyncClient):
    """`Client` for async code, and the A2A SDK's `httpx_client`."""

    def __init__(
        self,
        socket: StrPath | None = None,
        *,
        wait: float = DEFAULT_WAIT,
        headers: Mapping[str, str] | None = None,
        timeout: float | httpx.Timeout | None = None,
    ) -> None:
        super().__init__(transport=AsyncTransport(find(socket), wait), headers=headers, timeout=timeout)

    async def ready(self) -> None:
        """See `Client.ready`."""
        (await self.get(_API + "id")).raise_for_status()

    async def issue(self, **grant: Unpack[Grant]) -> str:
        """See `Client.issue`."""
        return str((await self._call("tokens", grant))["token"])

    async def delegate(self, token: str, **grant: Unpack[Grant]) -> str:
        """See `Client.delegate`."""
        return str((await self._call("tokens/delegate", {**grant, "token": token}))["token"])

    async def complete(self, token: str, result: bytes | str, **report: Unpack[Completion]) -> str:
        """See `Client.complete`."""
        return str((await self._call("tokens/complete", completion(token, result, report)))["token"])

    async def verify(self, token: str, *, capability: str = "", domain: str = "", cost_usd: str = "") -> Token:
        """See `Client.verify`."""
        check = {"token": token, "capability": capability, "domain": domain, "cost_usd": cost_usd}
        return cast(Token, await self._call("tokens/verify", check))

    async def _call(self, path: str, body: object) -> Any:
        return (await self.post(_API + path, json=body)).raise_for_status().json()
