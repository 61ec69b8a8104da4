// Tasks on the official SDK, without sessions. With no argument this is the
// server, whose one store keeps no task from anyone. With the URLs of two
// callers it is their client, and prints what each of them got.
const express = require("express");
const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
const { StreamableHTTPClientTransport } = require("@modelcontextprotocol/sdk/client/streamableHttp.js");
const { InMemoryTaskStore } = require("@modelcontextprotocol/sdk/experimental/tasks");
const { McpServer } = require("@modelcontextprotocol/sdk/server/mcp.js");
const { StreamableHTTPServerTransport } = require("@modelcontextprotocol/sdk/server/streamableHttp.js");
const { CallToolResultSchema, CreateTaskResultSchema } = require("@modelcontextprotocol/sdk/types.js");

function serve() {
  const taskStore = new InMemoryTaskStore();
  const capabilities = { tasks: { list: {}, cancel: {}, requests: { tools: { call: {} } } } };
  const app = express().use(express.json());
  app.post("/mcp", async (req, res) => {
    const server = new McpServer({ name: "tasks", version: "1" }, { capabilities, taskStore });
    for (const name of ["payroll", "search"]) {
      const createTask = async (extra) => {
        const task = await extra.taskStore.createTask({ ttl: 60000 });
        await taskStore.storeTaskResult(task.taskId, "completed", { content: [{ type: "text", text: `result of ${name}` }] });
        return { task };
      };
      server.experimental.tasks.registerToolTask(name, { execution: { taskSupport: "required" } }, { createTask });
    }
    const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
    await server.connect(transport);
    await transport.handleRequest(req, res, req.body);
  });
  app.all("/mcp", (_, res) => res.sendStatus(405));
  const listener = app.listen(0, "127.0.0.1", () => console.log(`listening on 127.0.0.1:${listener.address().port}`));
}

async function connect(url) {
  const client = new Client({ name: "tasks", version: "1" });
  await client.connect(new StreamableHTTPClientTransport(new URL(url)));
  const { tasks } = client.experimental;
  return {
    start: async (name) => (await client.request({ method: "tools/call", params: { name, task: {} } }, CreateTaskResultSchema)).task.taskId,
    result: (id) => tasks.getTaskResult(id, CallToolResultSchema).then((r) => r.content[0].text, String),
    cancel: (id) => tasks.cancelTask(id).then(JSON.stringify, String),
    list: (cursor) => tasks.listTasks(cursor),
  };
}

async function call(ownersURL, othersURL) {
  const [owner, other] = [await connect(ownersURL), await connect(othersURL)];
  // The store's pages have ten tasks.
  const theirs = [];
  while (theirs.length < 12) theirs.push(await owner.start("payroll"));
  const own = await other.start("search");

  const pages = [await other.list()];
  while (pages.at(-1).nextCursor) pages.push(await other.list(pages.at(-1).nextCursor));
  console.log(JSON.stringify({
    owner: await owner.result(theirs[0]), own: await other.result(own),
    result: await other.result(theirs[0]), cancel: await other.cancel(theirs[0]),
    pages: pages.length, listed: pages.flatMap((page) => page.tasks).length,
    leaked: theirs.some((id) => JSON.stringify(pages).includes(id)),
  }));
}

if (process.argv.length > 2) call(...process.argv.slice(2));
else serve();
