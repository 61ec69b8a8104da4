"""An agent of aitp/0.1, made of aitp-sdk 0.2.0 and a little HTTP.

    sdk01_agent.py PEER_AID KIND

KIND is the identity that it presents: "pinned_key" or "oidc". This SDK has no
trust store and no challenge exchange, so those are written here. A path under
/test/ is a command from the test.
"""

import base64
import hashlib
import json
import os
import sys
import time
import uuid
from collections.abc import Callable
from http.client import HTTPConnection, HTTPResponse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import urljoin, urlsplit

import aitp
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from sdk01_issuer import ISSUER, JWK, encode, mint

MANIFEST = "/.well-known/aitp-manifest"
SESSION, TCT = "x-aitp-session-id", "x-aitp-tct"
CHALLENGE, ANSWER = "x-aitp-pop-challenge", "x-aitp-pop-response"

Json = dict[str, Any]


def decode(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")


def canonical(value: Json) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


peer, kind = sys.argv[1:]
seed = os.urandom(32)
sdk, key = aitp.AitpAgent.from_seed(seed), Ed25519PrivateKey.from_private_bytes(seed)
peer_key = Ed25519PublicKey.from_public_bytes(decode(peer.rpartition(":")[2]))
sessions: dict[str, Any] = {}
nonces: set[str] = set()
state: Json = {"aid": sdk.aid, "handshakes": 0, "calls": 0}
identity = {"identity_type": "oidc", "oidc_issuer": ISSUER, "oidc_subject": "sdk"} if kind == "oidc" else {}
jwks = aitp.JwksProvider({ISSUER: [JWK]})


def own_token(nonce: str) -> str:
    return mint("sdk", peer, nonce, aitp.compute_aid_jkt(sdk.aid))


def digest(envelope: Json) -> bytes:
    payload = hashlib.sha256(canonical(envelope["payload"])).hexdigest()
    text = f"{envelope['message_id']}|{envelope['timestamp']}|{envelope['sender']['agent_id']}|{payload}"
    return hashlib.sha256(text.encode()).digest()


def seal(message_type: str, payload: Json) -> str:
    envelope = {
        "version": "aitp/0.1",
        "message_type": message_type,
        "message_id": str(uuid.uuid4()),
        "timestamp": int(time.time()),
        "sender": {"agent_id": sdk.aid},
        "payload": payload,
    }
    return encode(canonical({**envelope, "signature": encode(key.sign(digest(envelope)))}))


def verified(message: str | bytes, message_type: str) -> Any:
    """Returns the payload of an envelope that the peer signed."""
    envelope = json.loads(message)
    assert (envelope["version"], envelope["message_type"]) == ("aitp/0.1", message_type), message
    peer_key.verify(decode(envelope["signature"]), digest(envelope))
    return envelope["payload"]


def send(method: str, url: str, headers: dict[str, str], body: str | None = None) -> tuple[HTTPResponse, str]:
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=20)
    connection.request(method, parts._replace(scheme="", netloc="").geturl(), body, headers)
    response = connection.getresponse()
    return response, response.read().decode()


def shake_hands(origin: str) -> Json:
    """Returns the TCT that the peer issues, or its refusal of the hello."""
    _, document = send("GET", origin + MANIFEST + "?aitp=0.1", {})
    aitp.verify_manifest_json(document)
    endpoint, headers = json.loads(document)["manifest"]["handshake_endpoint"], {"content-type": "application/json"}
    session = sdk.new_session(jwks)

    response, ack = send(
        "POST", urljoin(endpoint, "hello"), headers, session.build_hello(document, ["call"], own_token)
    )
    if response.status != 200:
        return {"code": json.loads(ack)["error"]["code"]}
    state["presented"] = verified(ack, "mutual_hello_ack")["identity"]["type"]
    headers[SESSION] = response.headers[SESSION]
    _, commit_ack = send("POST", urljoin(endpoint, "commit"), headers, session.process_hello_ack(ack, headers[SESSION]))
    verified(commit_ack, "mutual_commit_ack")
    return {"tct": session.complete(commit_ack)}


def call(request: Json) -> Json:
    """Makes a request and answers its challenge. Returns the request that holds the answer, unsent."""
    response, body = send(**request)
    assert response.status == 401, body
    challenge = verified(decode(response.headers[CHALLENGE]), "pop_challenge")
    proof = encode(key.sign(hashlib.sha256(decode(challenge["nonce"])).digest()))
    answer = {"tct_jti": challenge["tct_jti"], "nonce_echo": challenge["nonce"], "pop_signature": proof}
    request["headers"][ANSWER] = seal("pop_response", answer)
    return request


COMMANDS: dict[str, Callable[..., Any]] = {
    "state": lambda: state,
    "handshake": shake_hands,
    "call": call,
    "snapshot": lambda jti: sdk.sign_revocation_list([{"jti": jti}]),
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        # It knows no query, so parley must ask again without one.
        self.reply(*((200, manifest) if self.path == MANIFEST else (404, "{}")))

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        if self.path.startswith("/test/"):
            self.reply(200, json.dumps(COMMANDS[self.path.removeprefix("/test/")](*json.loads(body))))
        elif self.path == "/aitp/handshake/hello":
            state["presented"] = verified(body, "mutual_hello")["identity"]["type"]
            session = sdk.new_responder(jwks)
            ack, session_id = session.process_hello(body, own_token)
            sessions[session_id] = session
            self.reply(200, ack, {SESSION: session_id})
        elif self.path == "/aitp/handshake/commit":
            verified(body, "mutual_commit")
            commit_ack, _ = sessions.pop(self.headers[SESSION]).process_commit(body)
            state["handshakes"] += 1
            self.reply(200, commit_ack)
        else:
            self.agent(body)

    def agent(self, body: str) -> None:
        tct = sdk.verify_tct(self.headers[TCT], "call", peer)
        if ANSWER not in self.headers:
            nonces.add(nonce := encode(os.urandom(16)))
            return self.reply(401, "{}", {CHALLENGE: seal("pop_challenge", {"tct_jti": tct.jti, "nonce": nonce})})
        answer = verified(decode(self.headers[ANSWER]), "pop_response")
        nonces.remove(answer["nonce_echo"])
        peer_key.verify(decode(answer["pop_signature"]), hashlib.sha256(decode(answer["nonce_echo"])).digest())
        state["calls"] += 1
        self.reply(200, json.dumps({"method": self.command, "target": self.path, "body": body}))

    def reply(self, status: int, body: str, headers: dict[str, str] | None = None) -> None:
        self.send_response(status)
        for name, value in {
            "content-type": "application/json",
            "content-length": str(len(body)),
            **(headers or {}),
        }.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
address = f"127.0.0.1:{server.server_port}"
manifest = sdk.build_manifest("sdk", f"http://{address}/aitp/handshake/hello", ["call"], **identity)
print("listening on", address)
server.serve_forever()
