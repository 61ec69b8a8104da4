"""An OIDC issuer whose key has a seed of zeros. Run, it is parley's token_command."""

import base64
import json
import os
import time

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


# It has a path, since the SDK adds a slash to a bare origin.
ISSUER = "https://idp.invalid/agents"
KEY = Ed25519PrivateKey.from_private_bytes(bytes(32))
JWK = {"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "kid": "1", "x": encode(KEY.public_key().public_bytes_raw())}


def mint(subject: str, audience: str, nonce: str, jkt: str) -> str:
    now = int(time.time())
    claims = {
        "iss": ISSUER,
        "sub": subject,
        "aud": audience,
        "iat": now,
        "exp": now + 60,
        "nonce": nonce,
        "cnf": {"jkt": jkt},
    }
    signed = ".".join(encode(json.dumps(part).encode()) for part in ({"alg": "EdDSA", "kid": "1"}, claims))
    return f"{signed}.{encode(KEY.sign(signed.encode()))}"


if __name__ == "__main__":
    print(mint("bob", os.environ["PARLEY_AUDIENCE"], os.environ["PARLEY_NONCE"], os.environ["PARLEY_JKT"]))
