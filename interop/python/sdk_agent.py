"""An AITP agent made of aitp-sdk and a little HTTP.

    sdk_agent.py SUITE FORM PEER_AID [ISSUER CA]

FORM is "bare" or "envelope": how it writes challenges and their answers. A path
under /test/ is a command from the test. Any other that AITP does not claim is
the agent itself, which needs the grant "call". With an issuer, both sides must
prove themselves by OIDC.
"""

import base64
import json
import sys
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urljoin, urlsplit

import aitp
from sdk_oidc import Identity

MANIFEST = "/.well-known/aitp-manifest"
SESSION, TCT = "x-aitp-session-id", "x-aitp-tct"
CHALLENGE, ANSWER = "x-aitp-pop-challenge", "x-aitp-pop-response"

REDEEM = "/aitp/delegation/redeem"

suite, form, peer, *provider = sys.argv[1:]
sdk = aitp.AitpAgent.generate(suite)
oidc = Identity(sdk.aid, *provider) if provider else None
mint = oidc.minter(peer) if oidc else None
sessions, challenges, issued, revoked = {}, {}, [], set()
held = {}
state = {"aid": sdk.aid, "handshakes": 0, "calls": 0, "redemptions": 0, "refuse_all": False}


def trust() -> dict:
    return oidc.trust() if oidc else {"pinned_keys": [peer]}


def encode(text):
    return base64.urlsafe_b64encode(text.encode()).decode().rstrip("=")


def decode(text):
    return base64.urlsafe_b64decode(text + "==").decode()


def wrap(message_type, payload, form):
    if form == "bare":
        return encode(payload)
    payload = json.loads(payload)
    payload.pop("expires_at", None)
    return encode(sdk.sign_envelope(message_type, json.dumps(payload)))


def unwrap(message_type, header):
    """Returns the payload as the SDK wants it. A header in the other form raises."""
    if form == "bare":
        return decode(header)
    envelope = verified(decode(header), message_type)
    if message_type == "pop_challenge":
        envelope["payload"]["expires_at"] = envelope["timestamp"] + 60
    return json.dumps(envelope["payload"])


def verified(message, message_type):
    """The SDK's sessions leave an envelope's signature to their transport."""
    envelope = json.loads(message)
    # An answer may be a delegate's, and verify_tct holds it against the TCT's subject.
    aitp.verify_envelope(message, envelope["sender"]["agent_id"] if message_type == "pop_response" else peer)
    assert envelope["message_type"] == message_type
    return envelope


def send(method, url, headers=None, body=None):
    url = urlsplit(url)
    connection = HTTPConnection(url.netloc, timeout=20)
    connection.request(method, url._replace(scheme="", netloc="").geturl(), body, headers or {})
    response = connection.getresponse()
    return response, response.read().decode()


def shake_hands(origin):
    """Returns the TCT that the peer issues."""
    _, document = send("GET", origin + MANIFEST)
    theirs = json.loads(document)["manifest"]
    endpoint, headers = theirs["handshake_endpoint"], {"content-type": "application/json"}
    session = sdk.new_session(**trust())

    response, ack = send("POST", endpoint, headers, session.build_hello(document, ["call"], mint))
    verified(ack, "mutual_hello_ack")
    headers[SESSION] = response.headers[SESSION]
    commit = session.process_hello_ack(ack, headers[SESSION])
    _, commit_ack = send("POST", urljoin(endpoint, "commit"), headers, commit)
    verified(commit_ack, "mutual_commit_ack")

    _, snapshot = send("GET", theirs["extensions"]["rfc-aitp-0008.revocation_list_uri"])
    aitp.verify_revocation_list(snapshot, peer)
    denied = {entry["jti"] for entry in json.loads(snapshot)["revocation_list"]["entries"]}
    held.update(json.loads(session.complete(commit_ack, denied)))
    return held["tct"]


def delegate(to, scope):
    """Returns None if the last handshake brought no voucher."""
    return held["grant_voucher"] and sdk.build_delegation(held["grant_voucher"], to, scope, 600)


def redeem(origin, token, answer_form):
    """Like call, but parley's challenge is bare here."""
    request = {"method": "POST", "url": origin + REDEEM, "headers": {"content-type": "application/json"}}
    request["body"] = json.dumps({"delegation_token": token, "issuer_manifests": []})
    return call(request, answer_form, decode)


def call(request, answer_form, read=lambda header: unwrap("pop_challenge", header)):
    """Makes a request, answers its challenge, and returns the second attempt and its reply."""
    response, body = send(**request)
    assert response.status == 401, body
    answer = sdk.sign_pop_response(read(response.headers[CHALLENGE]))
    request["headers"][ANSWER] = wrap("pop_response", answer, answer_form)
    response, body = send(**request)
    return {
        "request": request,
        "reply": {"status": response.status, "code": response.headers["parley-error"], "body": body},
    }


def revoke(refuse_all):
    revoked.update(issued)
    state["refuse_all"] = refuse_all
    return state


COMMANDS = {
    "state": lambda: state,
    "handshake": shake_hands,
    "call": call,
    "revoke": revoke,
    "delegate": delegate,
    "redeem": redeem,
}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        if self.path.startswith("/test/"):
            return self.reply(200, json.dumps(COMMANDS[self.path.removeprefix("/test/")](*json.loads(body))))
        try:
            self.route(body)
        except (RuntimeError, ValueError) as refusal:
            error = {"code": getattr(refusal, "code", "INVALID_ENVELOPE"), "message": str(refusal)}
            self.reply(401 if TCT in self.headers else 400, json.dumps({"error": error}))

    do_GET = do_POST

    def route(self, body):
        if self.path == MANIFEST:
            self.reply(200, manifest)
        elif self.path == aitp.REVOCATION_LIST_PATH:
            self.reply(200, sdk.sign_revocation_list([{"jti": jti} for jti in revoked]))
        elif self.path == "/aitp/handshake/hello":
            self.hello(body)
        elif self.path == "/aitp/handshake/commit":
            self.commit(body)
        elif self.path == REDEEM:
            self.redeem(json.loads(body))
        else:
            self.agent(body)

    def redeem(self, request):
        delegation = aitp.verify_delegation(request["delegation_token"], sdk.aid, request["issuer_manifests"], revoked)
        state["redemptions"] += 1
        self.reply(200, sdk.issue_tct_for_delegatee(delegation))

    def hello(self, message):
        verified(message, "mutual_hello")
        session = sdk.new_responder(**trust())
        ack, session_id = session.process_hello(message, mint)
        sessions[session_id] = session
        self.reply(200, ack, {SESSION: session_id})

    def commit(self, message):
        verified(message, "mutual_commit")
        commit_ack, _ = sessions.pop(self.headers[SESSION]).process_commit(message, set())
        tct = json.loads(commit_ack)["payload"]["tct"]
        issued.append(json.loads(decode(tct.split(".")[1]))["jti"])
        state["handshakes"] += 1
        self.reply(200, commit_ack)

    def agent(self, body):
        tct = self.headers[TCT]
        if ANSWER not in self.headers:
            challenge = sdk.new_pop_challenge(tct)
            challenges[json.loads(challenge)["nonce"]] = challenge
            return self.reply(401, "{}", {CHALLENGE: wrap("pop_challenge", challenge, form)})
        answer = unwrap("pop_response", self.headers[ANSWER])
        challenge = challenges.pop(json.loads(answer)["nonce_echo"])
        denied = set(issued) if state["refuse_all"] else revoked
        identity = sdk.verify_tct(tct, "call", revoked_jtis=denied, pop=(challenge, answer))
        state["calls"] += 1
        self.reply(
            200, json.dumps({"method": self.command, "target": self.path, "body": body, "grants": identity.grants})
        )

    def reply(self, status, body, headers=None):
        self.send_response(status)
        for name, value in {
            "content-type": "application/json",
            "content-length": len(body.encode()),
            **(headers or {}),
        }.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
address = f"127.0.0.1:{server.server_port}"
manifest = sdk.build_manifest(
    "sdk",
    f"http://{address}/aitp/handshake/hello",
    ["call"],
    revocation_list_uri=f"http://{address}{aitp.REVOCATION_LIST_PATH}",
    **(oidc.manifest() if oidc else {}),
)
print("listening on", address)
server.serve_forever()
