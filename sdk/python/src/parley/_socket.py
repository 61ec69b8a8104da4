"""The rules of the socket, apart from any HTTP library."""

import os
import time
from collections.abc import MutableMapping
from pathlib import Path

from ._errors import ConnectError, ConnectionLost

StrPath = str | os.PathLike[str]

DEFAULT_WAIT = 5.0
_PAUSE = 0.02


def find(socket: StrPath | None) -> str:
    """Return the socket's path, which a later change of directory does not alter."""
    home = os.environ.get("PARLEY_HOME")
    return os.path.abspath(
        socket or os.environ.get("PARLEY_SOCKET") or Path(home or Path.home() / ".parley", "parley.sock")
    )


def address(headers: MutableMapping[str, str], scheme: str) -> None:
    """Put a URL's scheme in the headers, since the socket carries only plain HTTP."""
    headers["Parley-Scheme"] = scheme
    if scheme == "https" and not {".", ":"} & set(headers["Host"]):
        headers["Host"] += ":443"  # a service, never a peer or the API


class Patience:
    """How long one request waits for a daemon that is starting."""

    def __init__(self, path: str, wait: float) -> None:
        self._path, self._deadline = path, time.monotonic() + wait

    def pause(self, failure: BaseException) -> float:
        """Return the seconds until the next attempt to connect, or raise if there is to be none."""
        cause: BaseException | None = failure
        while cause and not isinstance(cause, OSError):
            cause = cause.__context__
        if isinstance(cause, PermissionError):
            remedy = "Run this as the daemon's user, or list your user under `socket`."
            raise ConnectError("forbidden", remedy, f"no permission to open {self._path}") from cause
        if time.monotonic() >= self._deadline:
            remedy = "Start it with `parley run`, or point PARLEY_SOCKET at the one that runs."
            raise ConnectError("daemon_not_running", remedy, f"no daemon answers at {self._path}") from cause
        return _PAUSE


def lost(path: str) -> ConnectionLost:
    remedy = "The request may have been delivered, so it was not sent again. Repeat it if that is safe."
    return ConnectionLost("connection_lost", remedy, f"the daemon at {path} hung up")
