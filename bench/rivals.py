"""Times other people's libraries for the benchmark.

    rivals.py WORK

Each line of stdin is a turn, {"seconds", "inputs"}, and is answered with the
microseconds that each operation took. A refusal ends the process. The libraries
live in two virtualenvs, so each is imported where it is used.
"""

import itertools
import json
import sys
import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

# An operation returns False if it is to be left out of the count.
Operation = Callable[[Any], bool]


def handshake() -> Operation:
    import aitp

    alice, bob = aitp.AitpAgent.generate(), aitp.AitpAgent.generate()
    alice_aid, bob_aid = alice.aid, bob.aid
    alice.build_manifest("agent", "https://agent.invalid/hello", ["call"])
    manifest = bob.build_manifest("agent", "https://agent.invalid/hello", ["call"])

    def shake_hands(_: object) -> bool:
        # The SDK's sessions leave each envelope's signature to their caller.
        initiator, responder = alice.new_session(pinned_keys=[bob_aid]), bob.new_responder(pinned_keys=[alice_aid])
        hello = initiator.build_hello(manifest, ["call"])
        aitp.verify_envelope(hello, alice_aid)
        ack, session = responder.process_hello(hello)
        aitp.verify_envelope(ack, bob_aid)
        commit = initiator.process_hello_ack(ack, session)
        aitp.verify_envelope(commit, alice_aid)
        commit_ack, _ = responder.process_commit(commit, set())
        aitp.verify_envelope(commit_ack, bob_aid)
        if '"tct"' not in initiator.complete(commit_ack, set()):
            raise ValueError("the handshake brought no TCT")
        return True

    return shake_hands


def request() -> Operation:
    verify_signature = import_module("aauth_signing").verify_signature

    def verify(r: Any) -> bool:
        h = r["headers"]
        # It reads a signature only in base64url, unlike RFC 9421.
        signature = h["signature"].replace("+", "-").replace("/", "_").replace("==:", ":")
        fields = h["signature-input"], signature, h["signature-key"]
        if not verify_signature(r["method"], f"https://{r['authority']}{r['path']}", h, r["body"].encode(), *fields):
            raise ValueError("the signature was refused")
        return True

    return verify


def token() -> Operation:
    verify_request = import_module("aip_mcp.middleware").verify_request
    refusal = import_module("aip_token.error").TokenError

    def verify(t: Any) -> bool:
        try:
            verify_request({"X-AIP-Token": t["token"]}, bytes.fromhex(t["key"]), t["capability"])
        except refusal as error:
            # Its Datalog has a millisecond by the clock, which a busy machine can miss.
            if "execution limits" in str(error):
                return False
            raise
        return True

    return verify


def main() -> None:
    operation = {"handshake": handshake, "request": request, "token": token}[sys.argv[1]]()
    for line in sys.stdin:
        turn = json.loads(line)
        took: list[float] = []
        end = time.perf_counter() + turn["seconds"]
        for item in itertools.cycle(turn["inputs"]):
            began = time.perf_counter()
            counts = operation(item)
            now = time.perf_counter()
            if counts:
                took.append((now - began) * 1e6)
            if now > end + (0 if took else 10):
                break
        print(json.dumps(took), flush=True)


if __name__ == "__main__":
    main()
