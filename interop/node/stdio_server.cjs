// An MCP server on stdio, with the tools of python/stdio_server.py.
const { McpServer } = require("@modelcontextprotocol/sdk/server/mcp.js");
const { StdioServerTransport } = require("@modelcontextprotocol/sdk/server/stdio.js");
const { z } = require("zod");

const server = new McpServer({ name: "stdio-test", version: "1" });
const say = (text) => ({ content: [{ type: "text", text }] });
let onCancel;
const cancelled = new Promise((resolve) => (onCancel = resolve));

server.registerTool("echo", { inputSchema: { text: z.string() } }, ({ text }) => say(text));
server.registerTool("whoami", {}, () => say(["PEER", "CLIENT", "HOME"].map((name) => process.env[`PARLEY_${name}`]).join("|")));
server.registerTool("ask", {}, async () => {
  const requestedSchema = { type: "object", properties: { colour: { type: "string" } } };
  return say((await server.server.elicitInput({ message: "Which colour?", requestedSchema })).content.colour);
});
server.registerTool("hang", {}, async ({ signal, sendNotification, _meta }) => {
  signal.addEventListener("abort", onCancel);
  await sendNotification({ method: "notifications/progress", params: { progressToken: _meta.progressToken, progress: 1 } });
  return cancelled.then(() => say("unreachable"));
});
server.registerTool("await_cancel", {}, () => cancelled.then(() => say("cancelled")));
server.registerTool("change", {}, () => {
  // After the response, so that only the GET stream can carry it.
  setTimeout(() => server.sendToolListChanged(), 50);
  return say("changed");
});
server.registerTool("secret", {}, () => say("leaked"));

server.connect(new StdioServerTransport());
