"""An MCP server on the official SDK, which knows nothing of parley.

It serves /events/mcp, /json/mcp and /old/sse.
"""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

import uvicorn
from mcp.server.mcpserver import Context, Elicit, MCPServer, Resolve
from pydantic import BaseModel
from starlette.applications import Starlette
from starlette.routing import Mount


class Answer(BaseModel):
    bird: str


def which_bird() -> Elicit[Answer]:
    return Elicit("Which bird?", Answer)


def build() -> MCPServer:
    server = MCPServer("birds")

    @server.tool()
    async def whoami(ctx: Context) -> str:
        await ctx.report_progress(1, 2)
        headers = ctx.headers or {}
        return f"{headers.get('parley-peer')} {headers.get('parley-client')}"

    @server.tool()
    def ask(answer: Annotated[Answer, Resolve(which_bird)]) -> str:
        return answer.bird

    @server.tool()
    def delete() -> str:
        return "deleted"

    server.resource("birds://public/owl", name="owl")(lambda: "hoot")
    server.resource("birds://secret/nest", name="nest")(lambda: "here")

    @server.resource("birds://public/by-name/{name}")
    @server.resource("birds://secret/by-name/{name}")
    def by_name(name: str) -> str:
        return name

    server.prompt(name="greet")(lambda: "hello")
    server.prompt(name="confess")(lambda: "it was me")
    return server


events, whole = build(), build()


@asynccontextmanager
async def lifespan(_: Starlette) -> AsyncIterator[None]:
    async with events.session_manager.run(), whole.session_manager.run():
        yield


app = Starlette(
    routes=[
        Mount("/events", events.streamable_http_app()),
        Mount("/json", whole.streamable_http_app(json_response=True)),
        Mount("/old", build().sse_app()),
    ],
    lifespan=lifespan,
)
listener = socket.create_server(("127.0.0.1", 0))
print(f"listening on 127.0.0.1:{listener.getsockname()[1]}")
uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])
