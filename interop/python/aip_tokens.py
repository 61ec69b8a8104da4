"""Puts AIP's reference implementation behind HTTP, for its tokens alone.

POST /NAME calls a function below with a JSON object of arguments. The reply is
{"token"}, or {"code", "reason"} if the reference refused.
"""

import json
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from aip_core.crypto import KeyPair
from aip_mcp.middleware import verify_request
from aip_token.chained import ChainedToken
from aip_token.claims import AipClaims
from aip_token.compact import CompactToken
from aip_token.error import TokenError
from aip_token.jwt_chain import JwtChain
from biscuit_auth import Algorithm, Biscuit, BlockBuilder, PublicKey

KEY = KeyPair.generate()
ISSUER = f"aip:key:ed25519:{KEY.public_key_multibase()}"
ATTEMPTS = 100


def key_of(issuer: str) -> bytes:
    return KeyPair.decode_multibase(issuer.rpartition(":")[2])


def compact(**claims: Any) -> str:
    now = int(time.time())
    return CompactToken.create(AipClaims(iss=ISSUER, iat=now, exp=now + 600, **claims), KEY)


def chained(**grant: Any) -> str:
    return ChainedToken.create_authority(issuer=ISSUER, max_depth=3, ttl_seconds=600, keypair=KEY, **grant).to_base64()


def jwt_chain(links: int) -> str:
    key = KEY.public_key_bytes()
    chain = JwtChain.create_root(
        issuer=ISSUER,
        delegate=ISSUER,
        tools=["tool:search"],
        max_depth=3,
        ttl_seconds=600,
        issuer_keypair=KEY,
        holder_public_key=key,
    )
    for _ in range(links - 1):
        chain = chain.append(holder_keypair=KEY, delegate=ISSUER, next_holder_public_key=key, context="more")
    return chain.serialize()


def delegate(token: str, issuer: str, **grant: Any) -> str:
    return ChainedToken.from_base64(token, key_of(issuer)).delegate(**grant).to_base64()


def append(token: str, issuer: str, source: str) -> str:
    """Adds a block with none of the checks, as an attacker would."""
    key = PublicKey.from_bytes(key_of(issuer), Algorithm.Ed25519)
    return Biscuit.from_base64(token, key).append(BlockBuilder(source)).to_base64()


def authorize(token: str, issuer: str, tool: str, domain: str = "") -> str:
    """Tries again when a busy machine trips Biscuit's limit of one millisecond."""
    key = key_of(issuer)
    for _ in range(ATTEMPTS):
        try:
            if domain:
                ChainedToken.from_base64(token, key).authorize(tool, key, domain)
            else:
                verify_request({"X-AIP-Token": token}, key, tool)
            return token
        except TokenError as error:
            if "execution limits" not in str(error):
                raise
    raise TimeoutError("the reference never finished within its own limit")


FUNCTIONS: list[Callable[..., str]] = [compact, chained, jwt_chain, delegate, append, authorize]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        arguments = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        function = next(f for f in FUNCTIONS if self.path == f"/{f.__name__}")
        try:
            reply = {"token": function(**arguments)}
        except TokenError as error:
            reply = {"code": error.wire_code, "reason": str(error)}
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, format: str, *args: Any) -> None:
        pass


if __name__ == "__main__":
    server = HTTPServer(("127.0.0.1", 0), Handler)
    print(f"listening on 127.0.0.1:{server.server_port}")
    server.serve_forever()
