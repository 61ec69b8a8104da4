// An MCP client on the official SDK, which knows nothing of parley.
// For each MODE=URL it prints what it saw, as a line of JSON. A MODE is legacy or sse.
const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
const { SSEClientTransport } = require("@modelcontextprotocol/sdk/client/sse.js");
const { StreamableHTTPClientTransport } = require("@modelcontextprotocol/sdk/client/streamableHttp.js");
const { ElicitRequestSchema, ProgressNotificationSchema } = require("@modelcontextprotocol/sdk/types.js");

const refusal = (call) => call.then(() => "not refused", (error) => error.message);

async function visit(mode, url) {
  const seen = { Progress: 0 };
  const client = new Client({ name: "birder", version: "1.0" }, { capabilities: { elicitation: {} } });
  client.setRequestHandler(ElicitRequestSchema, () => ({ action: "accept", content: { bird: "wren" } }));
  // onprogress would miss a notification that arrives together with its result.
  client.setNotificationHandler(ProgressNotificationSchema, ({ params }) => void (seen.Progress = params.progress));
  const transport = new (mode === "sse" ? SSEClientTransport : StreamableHTTPClientTransport)(new URL(url));
  await client.connect(transport);
  seen.Version = transport._protocolVersion;
  seen.Listed = [
    ...(await client.listTools()).tools.map((tool) => tool.name),
    ...(await client.listPrompts()).prompts.map((prompt) => prompt.name),
    ...(await client.listResources()).resources.map((resource) => resource.uri),
    ...(await client.listResourceTemplates()).resourceTemplates.map((template) => template.uriTemplate),
  ];
  seen.Refusals = [
    await refusal(client.callTool({ name: "delete" })),
    await refusal(client.getPrompt({ name: "confess" })),
    await refusal(client.readResource({ uri: "birds://secret/nest" })),
  ];
  seen.Answers = [
    (await client.callTool({ name: "whoami", _meta: { progressToken: 1 } })).content[0].text,
    (await client.getPrompt({ name: "greet" })).messages[0].content.text,
    (await client.readResource({ uri: "birds://public/owl" })).contents[0].text,
  ];
  // A whole reply has no room for a question.
  if (!url.includes("/json/")) seen.Answers.push((await client.callTool({ name: "ask" })).content[0].text);
  await transport.terminateSession?.();
  await client.close();
  return seen;
}

setTimeout(() => {
  throw new Error("the visits take too long");
}, 60_000).unref();

(async () => {
  for (const argument of process.argv.slice(2)) console.log(JSON.stringify(await visit(...argument.split("="))));
})();
