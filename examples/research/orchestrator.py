"""Hands the researcher a task, with authority to search and no more.

Prints the answer, and writes the token that records the work to a file.
"""

import asyncio
import hashlib
import os
import sys
from pathlib import Path

import httpx
from a2a.client import ClientCallContext, ClientConfig, create_client
from a2a.helpers.proto_helpers import get_artifact_text, new_text_message
from a2a.types import Artifact, Role, SendMessageRequest

# The sidecar makes a token with these limits, and puts it in the message.
GRANT = 'context="find papers", scope="call tool:search", budget=0.50, ttl=300'


async def research(sidecar: httpx.AsyncClient, topic: str) -> Artifact:
    researcher = await create_client("http://researcher", ClientConfig(httpx_client=sidecar))
    request = SendMessageRequest(message=new_text_message(topic, role=Role.ROLE_USER))
    context = ClientCallContext(service_parameters={"Parley-Delegate": GRANT})
    events = [event async for event in researcher.send_message(request, context=context)]
    return next(e.artifact_update.artifact for e in events if e.HasField("artifact_update"))


async def countersign(sidecar: httpx.AsyncClient, token: str, answer: str) -> str:
    """Accept the work if the token records the very answer that we got."""
    shown = await sidecar.post("http://parley/v1/tokens/show", json={"token": token})
    recorded = shown.raise_for_status().json()["completion"]["result_hash"]
    review = {"verified": recorded == "sha256:" + hashlib.sha256(answer.encode()).hexdigest()}
    signed = await sidecar.post("http://parley/v1/tokens/countersign", json={"token": token, "review": review})
    return str(signed.raise_for_status().json()["token"])


async def main(topic: str) -> tuple[str, str]:
    transport = httpx.AsyncHTTPTransport(uds=os.environ["PARLEY_SOCKET"])
    async with httpx.AsyncClient(transport=transport, timeout=60) as sidecar:
        artifact = await research(sidecar, topic)
        answer = get_artifact_text(artifact)
        return answer, await countersign(sidecar, str(artifact.metadata["record"]), answer)


if __name__ == "__main__":
    answer, record = asyncio.run(main(sys.argv[1]))
    print(answer)
    Path(sys.argv[2]).write_text(record)
