"""AIP's reference as an issuer, and as a reader and writer of identity documents.

verify      prints the key that is valid now in the document on stdin
document    prints a new aip:web document, and a token that its key signed
bearer      prints a new issuer, its compact token, and its chain of one hop
"""

import base64
import json
import sys
import time
from datetime import UTC, datetime, timedelta

from aip_core.crypto import KeyPair
from aip_core.document import IdentityDocument, PublicKeyEntry
from aip_token.chained import ChainedToken
from aip_token.claims import AipClaims
from aip_token.compact import CompactToken

SCOPES = ["tool:search", "tool:email"]


def key_identity(key: KeyPair) -> str:
    return "aip:key:ed25519:" + key.public_key_multibase()


def verify() -> dict[str, str]:
    now = datetime.now(UTC)
    read = IdentityDocument.from_json(sys.stdin.read())
    read.check_version()
    read.verify_signature()
    key = read.find_valid_key(now)
    if key is None or read.is_expired(now):
        sys.exit("the document is not current")
    return {"id": read.id, "key": key.id}


def document() -> dict[str, str]:
    key, now = KeyPair.generate(), datetime.now(UTC)
    entry = PublicKeyEntry(
        id="key-1",
        type="Ed25519",
        public_key_multibase=key.public_key_multibase(),
        valid_from=(now - timedelta(days=1)).isoformat(),
        valid_until=(now + timedelta(days=1)).isoformat(),
    )
    made = IdentityDocument(
        aip="1.0",
        id="aip:web:example.com/agents/reference",
        public_keys=[entry],
        delegation={"max_depth": 3, "allow_ephemeral_grants": False},
        protocols=[{"name": "mcp"}],
        expires=entry.valid_until,
    )
    signature = key.sign(made.canonical_json().encode())
    made.document_signature = base64.urlsafe_b64encode(signature).decode().rstrip("=")
    made.verify_signature()
    token = ChainedToken.create_authority(made.id, SCOPES, 100, 3, 600, key)
    return {"document": made.model_dump_json(exclude_none=True), "token": token.to_base64()}


def bearer() -> dict[str, str]:
    key, now = KeyPair.generate(), int(time.time())
    issuer, holder = key_identity(key), key_identity(KeyPair.generate())
    claims = AipClaims(iss=issuer, sub=holder, scope=SCOPES[:1], iat=now, exp=now + 600)
    root = ChainedToken.create_authority(issuer, SCOPES, 100, 3, 600, key)
    chained = root.delegate(issuer, holder, SCOPES[:1], 50, "a subtask")
    return {"issuer": issuer, "compact": CompactToken.create(claims, key), "chained": chained.to_base64()}


if __name__ == "__main__":
    json.dump({"verify": verify, "document": document, "bearer": bearer}[sys.argv[1]](), sys.stdout)
