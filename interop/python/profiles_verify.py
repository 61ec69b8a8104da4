"""Prints what a library makes of each request in the JSON list on stdin.

    profiles_verify.py LIBRARY WEB

WEB has a folder for each host, in place of the network. A key that no request
leads to is in the registry entry WEB/tenant.json. The libraries live in
different virtualenvs, so each is imported where it is used.
"""

import asyncio
import base64
import json
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from urllib.parse import urlsplit

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

Request = dict[str, Any]
WEB = Path(sys.argv[2])
HOSTS = frozenset(entry.name for entry in WEB.iterdir())


def published(url: str) -> Any:
    parts = urlsplit(url)
    return json.loads((WEB / (parts.netloc + parts.path)).read_text())


def discover(identifier: str, dwk: str, _kid: str | None = None) -> Any:
    metadata = published(f"{identifier}/.well-known/{dwk}")
    if metadata["issuer"] != identifier:
        raise ValueError("issuer_mismatch")
    return published(metadata["jwks_uri"])


def aauth_signing(r: Request) -> str:
    h = r["headers"]
    fields = h["signature-input"], h["signature"], h["signature-key"]
    verify = import_module("aauth_signing").verify_signature
    if not verify(r["method"], r["url"], h, r["body"].encode() or None, *fields, jwks_fetcher=discover):
        raise ValueError("mismatch")
    return ""


def aauth(r: Request) -> str:
    verifier = import_module("aauth").RequestVerifier(
        [urlsplit(r["url"]).netloc], discover, resource_id="https://service.example"
    )
    body = r["body"].encode() or None
    result = verifier.verify_request(r["method"], r["url"], r["headers"], body, require_identity=True)
    if not result["valid"]:
        raise ValueError(result)
    return str(result["agent_id"])


def regent(r: Request) -> str:
    lib, httpx = import_module("regent_httpsig"), import_module("httpx")
    web = httpx.MockTransport(lambda request: httpx.Response(200, json=published(str(request.url))))
    config = lib.HttpsigConfig(insecure_hosts=HOSTS, trusted_ps={f"https://{host}": "" for host in HOSTS})
    verifier = lib.HttpsigVerifier(config, http_client=httpx.AsyncClient(transport=web))
    result = asyncio.run(verifier.verify_detailed(r["method"], r["url"], r["headers"], r["body"].encode()))
    if not isinstance(result, lib.VerifiedSignature):
        raise TypeError(result)
    return str(result.sub or result.agent)


def known_keys(headers: dict[str, str]) -> dict[str, str]:
    """pyhms finds no key by itself. These are by keyid, in either base64."""
    tenant = json.loads((WEB / "tenant.json").read_text())
    jwks = published("https://bob.example/.well-known/aauth-jwks.json")["keys"]
    if "signature-agent" in headers:
        jwks = published("https://bob.example/.well-known/http-message-signatures-directory")["keys"]
    return {tenant["keyId"]: tenant["publicKeyBase64"]} | {jwk["kid"]: jwk["x"] + "=" for jwk in jwks}


def pyhms(r: Request) -> str:
    lib, keys = import_module("http_message_signatures"), known_keys(r["headers"])
    resolver = SimpleNamespace(
        resolve_public_key=lambda key_id: Ed25519PublicKey.from_public_bytes(base64.urlsafe_b64decode(keys[key_id]))
    )
    headers = import_module("http_message_signatures.structures").CaseInsensitiveDict(r["headers"])
    verifier = lib.HTTPMessageVerifier(signature_algorithm=lib.algorithms.ED25519, key_resolver=resolver)
    verifier.verify(SimpleNamespace(method=r["method"], url=r["url"], headers=headers), body=r["body"].encode())
    return ""


def judge(verify: Callable[[Request], str], r: Request) -> dict[str, object]:
    try:
        return {"verified": True, "identity": verify(r)}
    except Exception as error:  # noqa: BLE001 - each library has its own
        return {"verified": False, "error": repr(error)}


LIBRARIES = {"aauth-signing": aauth_signing, "aauth": aauth, "regent": regent, "pyhms": pyhms}
print(json.dumps([judge(LIBRARIES[sys.argv[1]], r) for r in json.load(sys.stdin)]))
