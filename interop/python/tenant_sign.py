"""Signs a request under the tenant profile with http-message-signatures, and prints it.

tenant_sign.py KEY.pem REQUEST COMPONENT...
"""

import datetime
import json
import pathlib
import secrets
import sys
import types

from http_message_signatures import HTTPMessageSigner, HTTPSignatureKeyResolver, algorithms


class KeyFile(HTTPSignatureKeyResolver):
    def resolve_private_key(self, key_id: str) -> bytes:
        return pathlib.Path(sys.argv[1]).read_bytes()


def main() -> None:
    request = types.SimpleNamespace(**json.loads(sys.argv[2]))
    now = datetime.datetime.now(datetime.UTC)
    HTTPMessageSigner(signature_algorithm=algorithms.ED25519, key_resolver=KeyFile()).sign(
        request,
        key_id="k1",
        created=now,
        expires=now + datetime.timedelta(seconds=480),
        nonce=secrets.token_urlsafe(),
        tag="agent-browser-auth",
        covered_component_ids=sys.argv[3:],
        body=request.body.encode() or None,
    )
    print(json.dumps(vars(request)))


main()
