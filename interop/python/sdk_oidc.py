"""The OIDC identity of sdk_agent.py: the client "sdk" of node/oidc_provider.cjs."""

import base64
import json
import ssl
from collections.abc import Callable
from http.client import HTTPSConnection
from typing import Any
from urllib.parse import urlencode, urlsplit

import aitp


class Identity:
    def __init__(self, aid: str, issuer: str, ca: str) -> None:
        self.aid, self.issuer = aid, issuer
        self.tls = ssl.create_default_context(cafile=ca)
        self.discovery = self.fetch(issuer + "/.well-known/openid-configuration")

    def fetch(self, url: str, form: dict[str, str] | None = None) -> Any:
        parts = urlsplit(url)
        connection = HTTPSConnection(parts.netloc, timeout=20, context=self.tls)
        if form is None:
            connection.request("GET", parts.path)
        else:
            secret = base64.b64encode(b"sdk:hoot").decode()
            headers = {"authorization": "Basic " + secret, "content-type": "application/x-www-form-urlencoded"}
            connection.request("POST", parts.path, urlencode(form), headers)
        return json.load(connection.getresponse())

    def manifest(self) -> dict[str, Any]:
        """Returns arguments for build_manifest. It accepts no pinned key."""
        return {
            "identity_type": "oidc",
            "oidc_issuer": self.issuer,
            "oidc_subject": "sdk",
            "accepted_trust_anchors": [self.issuer],
        }

    def trust(self) -> dict[str, Any]:
        """Returns arguments for new_session and new_responder."""
        keys = self.fetch(self.discovery["jwks_uri"])["keys"]
        return {"jwks": aitp.JwksProvider({self.issuer: keys}), "trust_anchors": [self.issuer]}

    def minter(self, audience: str) -> Callable[[str], str]:
        form = {"grant_type": "client_credentials", "resource": audience, "dpop_jkt": aitp.compute_aid_jkt(self.aid)}
        return lambda nonce: self.fetch(self.discovery["token_endpoint"], {**form, "nonce": nonce})["access_token"]
