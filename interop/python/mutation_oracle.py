"""Puts aitp-sdk behind a pipe: one JSON request a line, one JSON reply a line.

A request is {"agent", "op", "args"}. The reply is {"result": [...]}, or
{"refusal": text} if the SDK raised. A mistake in this script ends the process.
"""

import json
import sys

import aitp


class Agent:
    def __init__(self, seed, suite, name, peer):
        self.sdk = aitp.AitpAgent.from_seed(bytes.fromhex(seed), suite)
        self.pins = [peer]
        self.manifest = self.sdk.build_manifest(
            name,
            f"https://{name}.example/aitp/handshake/hello",
            ["call", "parley.peer"],
            required_caps=["parley.peer"],
            accepted_trust_anchors=["https://idp.example/tenant"],
            revocation_list_uri=f"https://{name}.example{aitp.REVOCATION_LIST_PATH}",
        )

    def document(self):
        return [self.manifest]

    def initiate(self, peer_manifest):
        self.session = self.sdk.new_session(pinned_keys=self.pins)
        return [self.session.build_hello(peer_manifest, ["call", "parley.peer"])]

    def mutual_hello(self, message):
        self.session = self.sdk.new_responder(pinned_keys=self.pins)
        return self.session.process_hello(message)

    def mutual_hello_ack(self, message):
        return [self.session.process_hello_ack(message, "")]

    def mutual_commit(self, message):
        return self.session.process_commit(message, set())

    def mutual_commit_ack(self, message):
        return [self.session.complete(message, set())]

    def challenge(self, tct):
        return [self.sdk.new_pop_challenge(tct)]

    def answer(self, challenge):
        return [self.sdk.sign_pop_response(challenge)]

    def verify_answer(self, challenge, response, tct):
        return [aitp.verify_pop_response(challenge, response, tct)]

    def verify_envelope(self, envelope):
        return [aitp.verify_envelope(envelope, self.pins[0])]

    def revoke(self, jti):
        return [self.sdk.sign_revocation_list([{"jti": jti}])]

    def verify_list(self, snapshot):
        return [aitp.verify_revocation_list(snapshot, self.pins[0])]


agents = {}
for line in sys.stdin:
    request = json.loads(line)
    name, op, args = request["agent"], request["op"], request["args"]
    if op == "new":
        agents[name] = Agent(*args)
        op, args = "document", []
    try:
        reply = {"result": getattr(agents[name], op)(*args)}
    except (RuntimeError, ValueError) as refusal:
        reply = {"refusal": f"{type(refusal).__name__}: {refusal}"}
    print(json.dumps(reply), flush=True)
