"""An MCP client on the official SDK, which knows nothing of parley.

For each MODE=URL it prints what it saw, as a line of JSON. A MODE is the SDK's, or sse.
"""

import asyncio
import json
import sys
from collections.abc import Awaitable
from typing import Any

from mcp import Client, MCPError
from mcp.client.sse import sse_client
from mcp.types import ElicitResult, Implementation


async def elicited(_context: object, _params: object) -> ElicitResult:
    return ElicitResult(action="accept", content={"bird": "wren"})


async def refusal(call: Awaitable[object]) -> str:
    try:
        return f"not refused: {await call}"
    except MCPError as error:
        return error.message


async def visit(mode: str, url: str) -> dict[str, Any]:
    seen: dict[str, Any] = {"Progress": 0}

    async def progressed(progress: float, _total: float | None, _message: str | None) -> None:
        seen["Progress"] = progress

    async with Client(
        sse_client(url) if mode == "sse" else url,
        mode="legacy" if mode == "sse" else mode,
        client_info=Implementation(name="birder", version="1.0"),
        elicitation_callback=elicited,
        read_timeout_seconds=20,
    ) as client:
        seen["Version"] = client.protocol_version
        seen["Listed"] = [
            *(tool.name for tool in (await client.list_tools()).tools),
            *(prompt.name for prompt in (await client.list_prompts()).prompts),
            *(resource.uri for resource in (await client.list_resources()).resources),
            *(template.uri_template for template in (await client.list_resource_templates()).resource_templates),
        ]
        seen["Refusals"] = [
            await refusal(client.call_tool("delete")),
            await refusal(client.get_prompt("confess")),
            await refusal(client.read_resource("birds://secret/nest")),
        ]
        answers: list[Any] = [
            (await client.call_tool("whoami", progress_callback=progressed)).content[0],
            (await client.get_prompt("greet")).messages[0].content,
            (await client.read_resource("birds://public/owl")).contents[0],
        ]
        if "/json/" not in url:  # a whole reply has no room for a question
            answers.append((await client.call_tool("ask")).content[0])
        seen["Answers"] = [answer.text for answer in answers]
    return seen


for argument in sys.argv[1:]:
    print(json.dumps(asyncio.run(visit(*argument.split("=", 1)))))
