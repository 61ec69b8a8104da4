// An MCP server on the official SDK, which knows nothing of parley.
// It serves /events/mcp, /json/mcp and /old/sse.
const { randomUUID } = require("node:crypto");
const express = require("express");
const { McpServer, ResourceTemplate } = require("@modelcontextprotocol/sdk/server/mcp.js");
const { SSEServerTransport } = require("@modelcontextprotocol/sdk/server/sse.js");
const { StreamableHTTPServerTransport } = require("@modelcontextprotocol/sdk/server/streamableHttp.js");

const text = (text) => ({ type: "text", text });

function build() {
  const server = new McpServer({ name: "birds", version: "1" });
  server.registerTool("whoami", {}, async ({ requestInfo: { headers }, _meta, sendNotification }) => {
    await sendNotification({ method: "notifications/progress", params: { progressToken: _meta.progressToken, progress: 1 } });
    return { content: [text(`${headers["parley-peer"]} ${headers["parley-client"]}`)] };
  });
  server.registerTool("ask", {}, async ({ requestId }) => {
    const requestedSchema = { type: "object", properties: { bird: { type: "string" } } };
    const { content } = await server.server.elicitInput({ message: "Which bird?", requestedSchema }, { relatedRequestId: requestId });
    return { content: [text(content.bird)] };
  });
  server.registerTool("delete", {}, () => ({ content: [text("deleted")] }));
  for (const uri of ["birds://public/owl", "birds://secret/nest"]) {
    server.registerResource(uri, uri, {}, () => ({ contents: [{ uri, text: "hoot" }] }));
  }
  for (const uri of ["birds://public/by-name/{name}", "birds://secret/by-name/{name}"]) {
    server.registerResource(uri, new ResourceTemplate(uri, { list: undefined }), {}, () => ({ contents: [] }));
  }
  for (const name of ["greet", "confess"]) {
    server.registerPrompt(name, {}, () => ({ messages: [{ role: "user", content: text("hello") }] }));
  }
  return server;
}

const sessions = new Map();
const app = express().use(express.json());

app.all("/:replies/mcp", async (req, res) => {
  let transport = sessions.get(req.get("mcp-session-id"));
  if (!transport) {
    transport = new StreamableHTTPServerTransport({
      sessionIdGenerator: randomUUID,
      onsessioninitialized: (id) => sessions.set(id, transport),
      enableJsonResponse: req.params.replies === "json",
    });
    await build().connect(transport);
  }
  await transport.handleRequest(req, res, req.body);
});

// As in most servers of this kind, the endpoint is written without the path that it is mounted on.
app.get("/old/sse", async (_, res) => {
  const transport = new SSEServerTransport("/messages", res);
  sessions.set(transport.sessionId, transport);
  await build().connect(transport);
});
app.post(["/messages", "/old/messages"], (req, res) => sessions.get(req.query.sessionId).handlePostMessage(req, res, req.body));

const listener = app.listen(0, "127.0.0.1", () => console.log(`listening on 127.0.0.1:${listener.address().port}`));
