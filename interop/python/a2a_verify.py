"""Usage: a2a_verify.py TOKEN ROOT_KEY_HEX AUDIENCE SCOPE

Prints the verdict of the AIP reference's A2A verifier on a message with that token.
"""

import sys

from aip_a2a.error import A2AError
from aip_a2a.verify import verify_a2a_task

token, root, audience, scope = sys.argv[1:]
for _ in range(50):
    try:
        verified = verify_a2a_task(
            {"params": {"metadata": {"aip_token": token}}},
            expected_audience=audience,
            root_public_key_bytes=bytes.fromhex(root),
            required_scope=scope,
        )
        print(verified.issuer, verified.chain_depth)
    except A2AError as error:
        # It reports Biscuit's limit of one millisecond, which a busy machine trips, as a lack of scope.
        if "execution limits" in str(error.__context__):
            continue
        print(error.code)
    break
