"""An MCP server on stdio, of either era. With --http, the same on a free port."""

import os
import socket
import sys
from typing import Annotated

import anyio
import uvicorn
from mcp.server.mcpserver import Context, Elicit, MCPServer, Resolve
from pydantic import BaseModel, Field

server = MCPServer("stdio-test")
cancelled = anyio.Event()


class Colour(BaseModel):
    colour: str


def which_colour() -> Elicit[Colour]:
    return Elicit("Which colour?", Colour)


@server.tool()
def echo(text: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Text"})]) -> str:
    return text


@server.tool()
def whoami(ctx: Context) -> str:
    if ctx.headers:
        return "|".join(ctx.headers.get(f"parley-{name}", "") for name in ("peer", "client", "home"))
    return "|".join(os.environ.get(f"PARLEY_{name}", "") for name in ("PEER", "CLIENT", "HOME"))


@server.tool()
def ask(answer: Annotated[Colour, Resolve(which_colour)]) -> str:
    return answer.colour


@server.tool()
async def hang(ctx: Context) -> str:
    try:
        await ctx.report_progress(1, 2)
        await anyio.sleep_forever()
    finally:
        cancelled.set()
    return "unreachable"


@server.tool()
async def await_cancel() -> str:
    await cancelled.wait()
    return "cancelled"


@server.tool()
async def change(ctx: Context) -> str:
    await ctx.notify_tools_changed()
    return "changed"


@server.tool()
def secret() -> str:
    return "leaked"


if "--http" in sys.argv:
    listener = socket.create_server(("127.0.0.1", 0))
    print(f"listening on 127.0.0.1:{listener.getsockname()[1]}")
    uvicorn.Server(uvicorn.Config(server.streamable_http_app(), log_level="warning")).run([listener])
else:
    server.run()
