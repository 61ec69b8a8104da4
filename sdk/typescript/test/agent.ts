// Bob's agent, on the official SDKs. Over A2A and over MCP it answers with who called.
// Usage: agent.js PORT
import type { IncomingHttpHeaders } from "node:http";

import { AgentCard, Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } from "@a2a-js/sdk";
import { AgentEvent, type AgentExecutor, DefaultRequestHandler, InMemoryTaskStore } from "@a2a-js/sdk/server";
import { agentCardHandler, jsonRpcHandler, restHandler, UserBuilder } from "@a2a-js/sdk/server/express";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import express from "express";
import { type Caller, caller } from "parley-client";

const describe = (who: Caller): string => JSON.stringify({ ...who, token: who.token });

function tools(): McpServer {
  const server = new McpServer({ name: "bob", version: "1" });
  server.registerTool("whoami", {}, (extra) => ({
    content: [{ type: "text", text: describe(caller(extra.requestInfo?.headers)) }],
  }));
  server.registerTool("search", {}, () => ({ content: [{ type: "text", text: "three papers on owls" }] }));
  return server;
}

const executor: AgentExecutor = {
  async execute({ taskId, contextId, context }, bus): Promise<void> {
    const text = describe(caller(context.state.get("headers") as IncomingHttpHeaders));
    const artifact = { artifactId: "answer", parts: [{ text }] };
    const status = { state: "TASK_STATE_COMPLETED" };
    bus.publish(AgentEvent.task(Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_WORKING" } })));
    bus.publish(AgentEvent.artifactUpdate(TaskArtifactUpdateEvent.fromJSON({ taskId, contextId, artifact })));
    bus.publish(AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON({ taskId, contextId, status })));
    bus.finished();
  },
  async cancelTask(): Promise<void> {},
};

const card = AgentCard.fromJSON({
  name: "bob",
  description: "Says who called",
  version: "1",
  capabilities: { streaming: true },
  supportedInterfaces: ["JSONRPC", "HTTP+JSON"].map((protocolBinding) => ({
    url: "http://localhost/a2a",
    protocolBinding,
    protocolVersion: "1.0",
  })),
});
const requestHandler = new DefaultRequestHandler(card, new InMemoryTaskStore(), executor);
const a2a = { requestHandler, userBuilder: UserBuilder.noAuthentication };
const [rpc, rest] = [jsonRpcHandler(a2a), restHandler(a2a)];

express()
  .get("/who", (request, response) => void response.send(describe(caller(request.headers))))
  .all("/mcp", async (request, response) => {
    const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
    await tools().connect(transport);
    await transport.handleRequest(request, response);
  })
  .use("/.well-known/agent-card.json", agentCardHandler({ agentCardProvider: requestHandler }))
  .use("/a2a", (request, response, next) => (request.path === "/" ? rpc : rest)(request, response, next))
  .listen(Number(process.argv[2]), "127.0.0.1");
