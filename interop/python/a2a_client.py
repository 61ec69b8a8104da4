"""Usage: a2a_client.py OWNER_URL OTHER_URL REFUSED_URL

Prints, for each binding, what an A2A client sees of one agent through three URLs.
"""

import asyncio
import json
import sys
from collections.abc import Awaitable
from typing import Any

from a2a.client import Client, ClientConfig, create_client
from a2a.helpers.proto_helpers import new_text_message
from a2a.types import GetTaskRequest, Role, SendMessageRequest, StreamResponse


async def send(client: Client) -> list[StreamResponse]:
    request = SendMessageRequest(message=new_text_message("hello", role=Role.ROLE_USER))
    return [event async for event in client.send_message(request)]


async def failure(call: Awaitable[object]) -> str:
    try:
        await call
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return ""


async def observe(binding: str) -> dict[str, Any]:
    async def connect(url: str, streaming: bool = False) -> Client:
        return await create_client(url, ClientConfig(streaming=streaming, supported_protocol_bindings=[binding]))

    owner, other, refused = [await connect(url) for url in sys.argv[1:]]
    sent = (await send(owner))[0].task
    events = await send(await connect(sys.argv[1], streaming=True))
    streamed = GetTaskRequest(id=events[0].task.id)
    return {
        "sent": (await owner.get_task(GetTaskRequest(id=sent.id))).artifacts[0].parts[0].text,
        "streamed": (await owner.get_task(streamed)).artifacts[0].parts[0].text,
        "events": len(events),
        "foreign": await failure(other.get_task(streamed)),
        "refused": await failure(send(refused)),
    }


print(json.dumps({binding: asyncio.run(observe(binding)) for binding in ("JSONRPC", "HTTP+JSON")}))
