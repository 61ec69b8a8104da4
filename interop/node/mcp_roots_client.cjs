// A client on the official SDK that offers a folder as its root, and then tries
// to read a file there. It prints what came of both.
const { pathToFileURL } = require("node:url");
const { setTimeout } = require("node:timers/promises");
const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
const { StreamableHTTPClientTransport } = require("@modelcontextprotocol/sdk/client/streamableHttp.js");
const { ListRootsRequestSchema } = require("@modelcontextprotocol/sdk/types.js");

async function main(url, root, file) {
  const client = new Client({ name: "reader", version: "1" }, { capabilities: { roots: { listChanged: true } } });
  client.setRequestHandler(ListRootsRequestSchema, () => ({ roots: [{ uri: pathToFileURL(root).href }] }));
  await client.connect(new StreamableHTTPClientTransport(new URL(url)));
  const announced = await client.sendRootsListChanged().then(() => "accepted", String);

  // The server takes the roots in the background.
  let read;
  for (let attempt = 0; attempt < 20 && (!read || read.isError); attempt++) {
    await setTimeout(announced === "accepted" ? 500 : 50);
    read = await client.callTool({ name: "read_text_file", arguments: { path: file } });
  }
  console.log(JSON.stringify({ announced, read: read.content[0].text }));
  await client.close();
}

main(...process.argv.slice(2));
