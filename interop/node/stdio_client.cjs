// stdio_client.cjs COMMAND...: uses a stdio server, and prints what it saw as JSON.
const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
const { StdioClientTransport } = require("@modelcontextprotocol/sdk/client/stdio.js");
const { ElicitRequestSchema, ToolListChangedNotificationSchema } = require("@modelcontextprotocol/sdk/types.js");

async function main(command, ...args) {
  const seen = {};
  const client = new Client({ name: "desk", version: "4.2" }, { capabilities: { elicitation: { form: {} } } });
  client.setRequestHandler(ElicitRequestSchema, () => ({ action: "accept", content: { colour: "teal" } }));
  const changed = new Promise((resolve) => client.setNotificationHandler(ToolListChangedNotificationSchema, resolve));
  const transport = new StdioClientTransport({ command, args });
  transport.setProtocolVersion = (version) => (seen.version = version);
  await client.connect(transport);
  const call = (name, input = {}, options = {}) =>
    client.callTool({ name, arguments: input }, undefined, options).then((r) => r.content[0].text, (e) => e.message);

  seen.echo = await call("echo", { text: "two\nlines, \u4e16\u754c" });
  seen.tools = (await client.listTools()).tools.map((tool) => tool.name);
  for (const name of ["whoami", "ask", "secret"]) seen[name] = await call(name);
  const abort = new AbortController();
  const onprogress = ({ progress }) => {
    seen.progress = progress;
    abort.abort();
  };
  await call("hang", {}, { signal: abort.signal, onprogress });
  seen.cancel = await call("await_cancel");
  if (client.getServerCapabilities().tools.listChanged) {
    await call("change");
    seen.changed = Boolean(await changed);
  }
  await client.close();
  console.log(JSON.stringify(seen));
}

main(...process.argv.slice(2));
