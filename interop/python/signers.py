"""Signs requests with one of the PyPI libraries, and prints a list of their headers.

    signers.py JOBS

JOBS is as for node/signers.cjs, with the private key also as "pem".
"""

import datetime
import json
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from cryptography.hazmat.primitives.serialization import load_pem_private_key

Job = dict[str, Any]
Headers = dict[str, str]


def private_key(job: Job) -> Any:
    return load_pem_private_key(job["pem"].encode(), None)


def aauth_signing(job: Job) -> Headers:
    from aauth_signing import sign_request

    headers: Headers = {}
    body = job["body"].encode() or None
    names = {"id": job["site"], "dwk": "aauth-agent.json", "kid": job["key"]["kid"], "jwt": job["token"]}
    covered = ["content-digest"] if body else None
    added = sign_request(job["method"], job["url"], headers, body, private_key(job), job["scheme"], covered, **names)
    return {**headers, **added}


def aauth(job: Job) -> Headers:
    from aauth import AgentRequestSigner

    headers: Headers = {}
    body = job["body"].encode() or None
    signer = AgentRequestSigner(private_key(job), agent_token=job["token"])
    covered = ["content-digest"] if body else None
    added = signer.sign_request(job["method"], job["url"], headers, body, additional_signature_components=covered)
    return {**headers, **added}


def regent(job: Job) -> Headers:
    from regent_httpsig import EgressSigner, content_digest

    signer = EgressSigner(seed=job["key"]["d"], signature_agent=job["site"])
    body = job["body"].encode() or None
    if job["scheme"] == "jwt":
        headers = {"content-type": "text/plain"} if body else {}
        return dict(signer.sign_aauth(job["method"], job["url"], headers, token=job["token"], body=body))
    if body is None:
        return dict(signer.sign(job["method"], job["url"]))
    covered = ("@method", "@authority", "@path", "signature-agent", "content-digest")
    return dict(signer.sign(job["method"], job["url"], {"Content-Digest": content_digest(body)}, covered=covered))


def pyhms(job: Job) -> Headers:
    from http_message_signatures import HTTPMessageSigner, algorithms

    algorithm = {"Ed25519": "ED25519", "ES256": "ECDSA_P256_SHA256", "PS512": "RSA_PSS_SHA512"}[job["key"]["alg"]]
    kid, site = job["key"]["kid"], job["site"]
    name, value, tag = "Signature-Agent", f'"{site}"', "web-bot-auth"
    if job["scheme"] == "jwks_uri":
        name, value, tag = "Signature-Key", f'sig=jwks_uri;id="{site}";dwk="aauth-agent.json";kid="{kid}"', "any"
    message = SimpleNamespace(method=job["method"], url=job["url"], headers={name: value})
    HTTPMessageSigner(
        signature_algorithm=getattr(algorithms, algorithm),
        key_resolver=SimpleNamespace(resolve_private_key=lambda _: private_key(job)),
    ).sign(
        message,
        key_id=kid,
        label="sig",
        tag=tag,
        expires=datetime.datetime.now() + datetime.timedelta(minutes=5),
        covered_component_ids=["@method", "@target-uri", name.lower(), *(["content-digest"] if job["body"] else [])],
        body=job["body"].encode() or None,
    )
    return dict(message.headers)


LIBRARIES: dict[str, Callable[[Job], Headers]] = {
    "aauth-signing": aauth_signing,
    "aauth": aauth,
    "regent": regent,
    "pyhms": pyhms,
}

if __name__ == "__main__":
    print(json.dumps([LIBRARIES[job["library"]](job) for job in json.loads(sys.argv[1])]))
