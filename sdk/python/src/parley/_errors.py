"""parley's codes as exceptions. Each is also what httpx would raise, so that code written for httpx catches it."""

import json
from typing import Any

import httpx


class Error(Exception):
    """A refusal by a sidecar, or a failure to reach our own.

    `code` is stable. `remedy` and `detail` are for people, may be empty, and may be a peer's words.
    """

    def __init__(self, code: str, remedy: str, detail: str = "") -> None:
        self.code, self.remedy, self.detail = code, remedy, detail
        Exception.__init__(self, code, remedy, detail)

    def __str__(self) -> str:
        return f"{self.code}: " + ". ".join(filter(None, (self.detail, self.remedy)))


class ConnectError(Error, httpx.ConnectError):
    """Nothing was sent."""


class ConnectionLost(Error, httpx.ReadError):
    """The request may have been delivered."""


class Refusal(Error, httpx.HTTPStatusError):
    """A reply that a sidecar made, and not the agent behind it."""


def refusal(response: httpx.Response) -> Refusal:
    """Read a reply that has Parley-Error. Its body has the shape that the route's protocol prescribes."""
    code = response.headers["Parley-Error"]
    try:
        body = json.loads(response.content)
    except (ValueError, RecursionError):
        body = None
    remedy = _text(body, "remedy") or _text(body, "error", "message").removeprefix(f"{code}: ")
    error = Refusal(code, remedy, _text(body, "detail"))
    error.request, error.response = response.request, response
    return error


def _text(value: Any, *path: str) -> str:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value if isinstance(value, str) else ""
