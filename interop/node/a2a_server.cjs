// Usage: a2a_server.cjs 1.3|0.3
//
// An A2A agent that answers with the token in its message's metadata. It serves
// JSON-RPC at /rpc and REST at /rest.
const express = require("express");

const legacy = process.argv[2] === "0.3";
const sdk = legacy ? "a2a-js-0.3" : "@a2a-js/sdk";
const { AgentEvent, DefaultRequestHandler, InMemoryTaskStore } = require(`${sdk}/server`);
const { UserBuilder, agentCardHandler, jsonRpcHandler, restHandler } = require(`${sdk}/server/express`);

function currentEvents({ taskId, contextId, request }) {
  const { Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } = require(sdk);
  const artifact = { artifactId: "a", parts: [{ text: request.metadata?.aip_token ?? "no token" }] };
  return [
    AgentEvent.task(Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_WORKING" } })),
    AgentEvent.artifactUpdate(TaskArtifactUpdateEvent.fromJSON({ taskId, contextId, artifact })),
    AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON({ taskId, contextId, status: { state: "TASK_STATE_COMPLETED" } })),
  ];
}

// 0.3 does not show its executor the request's metadata, so the header stands in.
function legacyEvents({ taskId, contextId, context }) {
  const artifact = { artifactId: "a", parts: [{ kind: "text", text: context.user.token ?? "no token" }] };
  return [
    { kind: "task", id: taskId, contextId, status: { state: "working" } },
    { kind: "artifact-update", taskId, contextId, artifact },
    { kind: "status-update", taskId, contextId, status: { state: "completed" }, final: true },
  ];
}

const executor = {
  async execute(context, bus) {
    for (const event of (legacy ? legacyEvents : currentEvents)(context)) bus.publish(event);
    bus.finished();
  },
  async cancelTask() {},
};

const app = express();
const server = app.listen(0, "127.0.0.1", () => {
  const address = `127.0.0.1:${server.address().port}`;
  const interfaces = [["JSONRPC", `http://${address}/rpc`], ["HTTP+JSON", `http://${address}/rest`]];
  const card = {
    name: "echo", description: "Answers with its token", version: "1", skills: [],
    capabilities: { streaming: true }, defaultInputModes: ["text/plain"], defaultOutputModes: ["text/plain"],
    ...(legacy
      ? { protocolVersion: "0.3.0", url: interfaces[0][1], additionalInterfaces: interfaces.map(([transport, url]) => ({ transport, url })) }
      : { supportedInterfaces: interfaces.map(([protocolBinding, url]) => ({ protocolBinding, url, protocolVersion: "1.0" })) }),
  };
  const requestHandler = new DefaultRequestHandler(card, new InMemoryTaskStore(), executor);
  const userBuilder = legacy ? async (req) => ({ token: req.get("Parley-Token") }) : UserBuilder.noAuthentication;
  app.use("/.well-known/agent-card.json", agentCardHandler({ agentCardProvider: requestHandler }));
  app.use("/rpc", jsonRpcHandler({ requestHandler, userBuilder }));
  app.use("/rest", restHandler({ requestHandler, userBuilder }));
  console.log("listening on", address);
});
