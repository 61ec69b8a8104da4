// An A2A agent that uses the library's tools on the authority of whoever gave it the task.
import { createHash } from "node:crypto";
import { once } from "node:events";
import { request } from "node:http";
import { text } from "node:stream/consumers";

import { AgentCard, Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } from "@a2a-js/sdk";
import { AgentEvent, type AgentExecutor, DefaultRequestHandler, InMemoryTaskStore } from "@a2a-js/sdk/server";
import { agentCardHandler, jsonRpcHandler, UserBuilder } from "@a2a-js/sdk/server/express";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { CallToolResultSchema } from "@modelcontextprotocol/sdk/types.js";
import express from "express";

// libraryURL is what `parley forward library` prints.
const [listenOn, libraryURL] = process.argv.slice(2);

/** Tries both tools. The token decides which of them run. */
async function research(topic: string, token: string): Promise<string> {
  const library = new Client({ name: "researcher", version: "1" });
  const requestInit = { headers: { "Parley-Token": token } };
  await library.connect(new StreamableHTTPClientTransport(new URL(`${libraryURL}/mcp`), { requestInit }));
  const lines: string[] = [];
  for (const name of ["search", "email"]) {
    try {
      const { content } = CallToolResultSchema.parse(await library.callTool({ name, arguments: { topic } }));
      lines.push(`${name}: ${content.map((part) => (part.type === "text" ? part.text : "")).join("")}`);
    } catch (error) {
      lines.push(`${name}: refused: ${error}`);
    }
  }
  await library.close();
  return lines.join("\n");
}

/** Has our sidecar sign the answer's hash into the token, which then allows nothing. */
async function complete(token: string, answer: string): Promise<string> {
  const completion = { result_hash: `sha256:${createHash("sha256").update(answer).digest("hex")}` };
  const headers = { "Content-Type": "application/json" };
  const call = request("http://parley/v1/tokens/complete", { socketPath: process.env.PARLEY_SOCKET, method: "POST", headers });
  const [response] = await once(call.end(JSON.stringify({ token, completion })), "response");
  const body = await text(response);
  if (response.statusCode >= 300) throw new Error(body);
  return JSON.parse(body).token;
}

const executor: AgentExecutor = {
  async execute({ taskId, contextId, request, userMessage }, bus): Promise<void> {
    bus.publish(AgentEvent.task(Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_WORKING" } })));

    // The sidecar has verified this token, and that it was delegated to us.
    const token: string = request.metadata?.aip_token;
    const answer = await research(String(userMessage.parts[0].content?.value), token);

    const artifact = { artifactId: "answer", parts: [{ text: answer }], metadata: { record: await complete(token, answer) } };
    bus.publish(AgentEvent.artifactUpdate(TaskArtifactUpdateEvent.fromJSON({ taskId, contextId, artifact })));
    const status = { state: "TASK_STATE_COMPLETED" };
    bus.publish(AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON({ taskId, contextId, status })));
    bus.finished();
  },
  async cancelTask(): Promise<void> {},
};

const card = AgentCard.fromJSON({
  name: "Researcher",
  description: "Finds papers on a topic",
  version: "1",
  capabilities: { streaming: true },
  defaultInputModes: ["text/plain"],
  defaultOutputModes: ["text/plain"],
  supportedInterfaces: [{ url: "http://localhost/a2a", protocolBinding: "JSONRPC", protocolVersion: "1.0" }],
});
const requestHandler = new DefaultRequestHandler(card, new InMemoryTaskStore(), executor);

express()
  .use("/.well-known/agent-card.json", agentCardHandler({ agentCardProvider: requestHandler }))
  .use("/a2a", jsonRpcHandler({ requestHandler, userBuilder: UserBuilder.noAuthentication }))
  .listen(listenOn);
