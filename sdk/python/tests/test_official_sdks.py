import json
from typing import Any

import mcp
from a2a.client import A2AClientError, ClientCallContext, ClientConfig, create_client
from a2a.helpers.proto_helpers import get_artifact_text, new_text_message
from a2a.types import GetTaskRequest, Role, SendMessageRequest, TaskNotFoundError
from mcp.client.streamable_http import streamable_http_client
from support import BOB, Case

import parley
import parley.mcp


class A2A(Case):
    async def send(self, binding: str, headers: dict[str, str]) -> Any:
        async with parley.AsyncClient(timeout=60) as http:
            bob = await create_client(
                "http://bob", ClientConfig(httpx_client=http, supported_protocol_bindings=[binding])
            )
            with self.assertRaises(TaskNotFoundError):
                await bob.get_task(GetTaskRequest(id="none"))
            request = SendMessageRequest(message=new_text_message("hello", role=Role.ROLE_USER))
            events = [e async for e in bob.send_message(request, context=ClientCallContext(service_parameters=headers))]
        self.assertEqual(len(events), 3)
        return json.loads(get_artifact_text(events[1].artifact_update.artifact))

    async def test_a_task_is_handed_over(self) -> None:
        for binding in ("JSONRPC", "HTTP+JSON"):
            seen = await self.send(binding, {"Parley-Delegate": 'scope="call tool:search"'})
            self.assertEqual((seen["peer"], seen["grants"]), ("alice", ["call", "tool:search"]))
            with parley.Client(BOB) as bob:
                checked = bob.verify(seen["token"], capability="tool:search")
            self.assertEqual(checked["names"][checked["holder"]], "bob")

    async def test_a_refusal_shows_its_code(self) -> None:
        for binding in ("JSONRPC", "HTTP+JSON"):
            with self.assertRaisesRegex(A2AClientError, "aip_scope_insufficient: Ask") as caught:
                await self.send(binding, {"Parley-Delegate": 'scope="tool:search"'})
            self.assertIsInstance(caught.exception.__cause__, parley.Error)


class MCP(Case):
    async def test_a_token_decides_the_tools(self) -> None:
        with parley.Client() as alice:
            headers = {"Parley-Token": alice.issue(scope=["tool:whoami"])}
        for mode in ("auto", "legacy"):
            async with (
                parley.mcp.http_client(headers=headers, timeout=60) as http,
                mcp.Client(streamable_http_client("http://bob/mcp", http_client=http), mode=mode) as bob,
            ):
                self.assertEqual([tool.name for tool in (await bob.list_tools()).tools], ["whoami"])
                seen = json.loads((await bob.call_tool("whoami")).structured_content["result"])
                self.assertEqual((seen["peer"], seen["grants"], seen["token"]), ("alice", ["tool:whoami"], None))
                with self.assertRaisesRegex(mcp.MCPError, "aip_scope_insufficient: Ask"):
                    await bob.call_tool("search", {"topic": "owls"})
