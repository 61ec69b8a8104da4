"""Bob's agent, on the official SDKs. Over A2A and over MCP it answers with who called.

Usage: agent.py PORT
"""

import dataclasses
import json
import sys

import uvicorn
from a2a.helpers.proto_helpers import new_task_from_user_message, new_text_part
from a2a.server.agent_execution import AgentExecutor, RequestContext
from a2a.server.events import EventQueue
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes, create_rest_routes
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from a2a.types import AgentCapabilities, AgentCard, AgentInterface
from mcp.server.mcpserver import Context, MCPServer
from starlette.requests import Request
from starlette.responses import Response

import parley

server = MCPServer("bob", log_level="WARNING")


def describe(caller: parley.Caller) -> str:
    return json.dumps(dataclasses.asdict(caller))


@server.tool()
def whoami(ctx: Context) -> str:
    return describe(parley.caller(ctx.headers))


@server.tool()
def search(topic: str) -> str:
    return f"three papers on {topic}"


async def who(request: Request) -> Response:
    return Response(describe(parley.caller(request.headers)))


class WhoAmI(AgentExecutor):
    async def execute(self, context: RequestContext, event_queue: EventQueue) -> None:
        assert context.message
        task = new_task_from_user_message(context.message)
        await event_queue.enqueue_event(task)
        updater = TaskUpdater(event_queue, task.id, task.context_id)
        await updater.add_artifact([new_text_part(describe(parley.caller(context.call_context.state["headers"])))])
        await updater.complete()

    async def cancel(self, context: RequestContext, event_queue: EventQueue) -> None:
        raise NotImplementedError


card = AgentCard(
    name="bob",
    description="Says who called",
    version="1",
    capabilities=AgentCapabilities(streaming=True),
    default_input_modes=["text/plain"],
    default_output_modes=["text/plain"],
    supported_interfaces=[
        AgentInterface(url="http://localhost/a2a", protocol_binding=binding, protocol_version="1.0")
        for binding in ("JSONRPC", "HTTP+JSON")
    ],
)
handler = DefaultRequestHandler(agent_executor=WhoAmI(), task_store=InMemoryTaskStore(), agent_card=card)
app = server.streamable_http_app()
app.add_route("/who", who)
app.routes.extend(create_agent_card_routes(card))
app.routes.extend(create_jsonrpc_routes(handler, "/a2a"))
app.routes.extend(create_rest_routes(handler, path_prefix="/a2a"))
uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="warning")
