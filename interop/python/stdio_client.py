"""stdio_client.py MODE COMMAND...: uses a stdio server, and prints what it saw as JSON."""

import json
import sys
from typing import Any

import anyio
from mcp import Client, MCPError, StdioServerParameters
from mcp_types import ElicitResult, Implementation, TextContent


async def elicit(_context: object, _params: object) -> ElicitResult:
    return ElicitResult(action="accept", content={"colour": "teal"})


async def call(client: Client, name: str, **arguments: str) -> str:
    try:
        content = (await client.call_tool(name, arguments)).content[0]
    except MCPError as error:
        return error.message
    return content.text if isinstance(content, TextContent) else content.type


async def cancel_at_progress(client: Client) -> float:
    seen = 0.0
    with anyio.CancelScope() as scope:

        async def on_progress(progress: float, total: float | None, message: str | None) -> None:
            nonlocal seen
            seen = progress
            scope.cancel()

        await client.call_tool("hang", progress_callback=on_progress)
    return seen


async def main(mode: str, command: str, *args: str) -> None:
    seen: dict[str, Any] = {}
    async with Client(
        StdioServerParameters(command=command, args=list(args)),
        mode=mode,
        client_info=Implementation(name="desk", version="4.2"),
        elicitation_callback=elicit,
        read_timeout_seconds=60,
    ) as client:
        seen["version"] = client.protocol_version
        seen["echo"] = await call(client, "echo", text="two\nlines, \u4e16\u754c")
        seen["tools"] = [tool.name for tool in (await client.list_tools()).tools]
        for name in ("whoami", "ask", "secret"):
            seen[name] = await call(client, name)
        seen["progress"] = await cancel_at_progress(client)
        seen["cancel"] = await call(client, "await_cancel")
        if client.protocol_version >= "2026-07-28":
            async with client.listen(tools_list_changed=True) as changes:
                await call(client, "change")
                with anyio.fail_after(60):
                    seen["changed"] = type(await anext(changes)).__name__ == "ToolsListChanged"
    print(json.dumps(seen))


anyio.run(main, *sys.argv[1:])
