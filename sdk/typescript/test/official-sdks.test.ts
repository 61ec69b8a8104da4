import assert from "node:assert/strict";
import { test } from "node:test";

import { SendMessageRequest } from "@a2a-js/sdk";
import { ClientFactory, DefaultAgentCardResolver, JsonRpcTransportFactory, RestTransportFactory } from "@a2a-js/sdk/client";
import { Client as McpClient } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { Client } from "parley-client";

import { alice, bob } from "./support.js";

for (const Transport of [JsonRpcTransportFactory, RestTransportFactory]) {
  test(`an A2A task is handed over with ${Transport.name}`, async () => {
    const via = { fetchImpl: alice.fetch };
    const factory = new ClientFactory({ transports: [new Transport(via)], cardResolver: new DefaultAgentCardResolver(via) });
    const peer = await factory.createFromUrl("http://bob");
    const request = SendMessageRequest.fromJSON({ message: { messageId: "1", role: "ROLE_USER", parts: [{ text: "hi" }] } });
    const granting = (scope: string) => ({ serviceParameters: { "Parley-Delegate": `scope="${scope}"` } });

    const events = [];
    for await (const event of peer.sendMessageStream(request, granting("call tool:search"))) events.push(event.payload);
    assert.equal(events.length, 3);
    assert.ok(events[1]?.$case === "artifactUpdate");
    const seen = JSON.parse(String(events[1].value.artifact?.parts[0].content?.value));
    assert.deepEqual([seen.peer, seen.grants], ["alice", ["call", "tool:search"]]);
    const checked = await bob.verify(seen.token, { capability: "tool:search" });
    assert.equal(checked.names[checked.holder], "bob");
    await assert.rejects(peer.sendMessage(request, granting("tool:search")), /aip_scope_insufficient: Ask/);
  });
}

test("a token decides the MCP tools", async (t) => {
  const { fetch } = new Client({ headers: { "Parley-Token": await alice.issue({ scope: ["tool:whoami"] }) } });
  const peer = new McpClient({ name: "birder", version: "1" });
  await peer.connect(new StreamableHTTPClientTransport(new URL("http://bob/mcp"), { fetch }));
  t.after(() => peer.close());
  assert.deepEqual((await peer.listTools()).tools.map(({ name }) => name), ["whoami"]);
  const [{ text }] = (await peer.callTool({ name: "whoami" })).content as { text: string }[];
  const seen = JSON.parse(text);
  assert.deepEqual([seen.peer, seen.grants, seen.token], ["alice", ["tool:whoami"], undefined]);
  await assert.rejects(peer.callTool({ name: "search" }), /aip_scope_insufficient: Ask/);
});
