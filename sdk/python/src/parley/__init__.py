"""A client for parley, the sidecar that gives an agent an identity.

Start with `Client` or `AsyncClient`, which call peers and make tokens. In a
server, `caller` says who sent a request. `parley.mcp` is for the MCP SDK.
"""

from ._caller import Caller, caller
from ._client import AsyncClient, Client
from ._errors import Error
from ._tokens import Completion, Grant, Hop, Token

__all__ = ["AsyncClient", "Caller", "Client", "Completion", "Error", "Grant", "Hop", "Token", "caller"]
