import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";

import { caller, check, Client } from "parley-client";

import { alice, bob, fails } from "./support.js";

test("a peer is called by name", async () => {
  const request = new Request("http://bob/echo?q=a%2Fb", { method: "DELETE", body: "hööt", headers: { B: "own" } });
  const { fetch } = new Client({ headers: { A: "default", B: "default" } });
  const { Method, Target, Body, Header } = await (await check(await fetch(request))).json();
  assert.deepEqual([Method, Target, Body], ["DELETE", "/echo?q=a%2Fb", "hööt"]);
  assert.deepEqual([Header["Parley-Peer"], Header.A, Header.B], [["alice"], ["default"], ["own"]]);
});

test("a bare path is not taken for the default socket", () => {
  assert.throws(() => new Client("bob/parley.sock" as never), TypeError);
});

test("a redirect stays with the peer", async () => {
  const response = await alice.fetch("http://bob/redirect", { method: "POST", body: "hoot" });
  assert.deepEqual([response.url, response.redirected, (await response.json()).Body], ["http://bob/echo", true, "hoot"]);
  assert.equal((await alice.fetch("http://bob/redirect", { redirect: "manual" })).status, 307);
  await assert.rejects(alice.fetch("http://bob/redirect", { redirect: "error" }), TypeError);
});

test("the scheme of a service is kept", async () => {
  const url = String(process.env.SERVICE_URL);
  assert.ok((await (await alice.fetch(url)).json()).Header.Signature);
  // The same server speaks no TLS, so the daemon fails if it tries that.
  assert.equal((await alice.fetch(url.replace("http:", "https:"))).status, 502);
});

test("a reply streams", async () => {
  const lines = (await alice.fetch("http://bob/stream?a")).body!.pipeThrough(new TextDecoderStream()).getReader();
  assert.equal((await lines.read()).value, "one\n");
  await alice.fetch("http://bob/release?a");
  assert.equal((await lines.read()).value, "two\n");
  assert.ok((await lines.read()).done);
});

test("a refusal has its code and remedy in every shape", async () => {
  const headers = { "Parley-Token": await alice.issue({ scope: ["tool:none"] }), "Content-Type": "application/json" };
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method: "tools/call", params: { name: "search" } });
  await fails(alice.fetch("http://nobody/").then(check), "no_such_peer", "nobody");
  await fails(alice.fetch("http://bob/private").then(check), "POLICY_VIOLATION");
  await fails(alice.fetch("http://bob/echo", { headers }).then(check), "aip_scope_insufficient");
  await fails(alice.fetch("http://bob/mcp", { method: "POST", headers, body }).then(check), "aip_scope_insufficient");
  await fails(alice.fetch("http://bob/a2a/tasks", { headers }).then(check), "aip_scope_insufficient");
  assert.equal((await alice.fetch("http://bob/missing").then(check)).status, 404);
});

test("a token from issue to record", async () => {
  const mine = await alice.issue({ scope: ["call", "tool:search"], budget_usd: "5", ttl_s: 600 });
  const token = await alice.delegate(mine, { to: "bob", context: "owls", scope: ["tool:search"], budget_usd: "0.50" });
  const checked = await bob.verify(token, { capability: "tool:search", cost_usd: "0.50" });
  assert.deepEqual([checked.names[checked.issuer], checked.hops[1].context], ["alice", "owls"]);
  await fails(bob.verify(token, { capability: "call" }), "aip_scope_insufficient");
  await fails(bob.verify(token, { cost_usd: "0.51" }), "aip_budget_exceeded");
  await fails(bob.delegate(token, { to: "alice", context: "more", scope: ["call"] }), "aip_scope_insufficient", "widens");
  await fails(alice.delegate(mine, { to: "bob", context: "nowhere", domains: [] }), "request_invalid", "empty");

  const record = await bob.complete(token, "abc", { status: "partial", tokens_used: 7 });
  const shown = await alice.fetch("http://parley/v1/tokens/show", { method: "POST", body: JSON.stringify({ token: record }) });
  const { status, tokens_used, result_hash } = (await shown.json()).completion;
  assert.deepEqual([status, tokens_used, result_hash.slice(0, 15)], ["partial", 7, "sha256:ba7816bf"]);
  await fails(bob.verify(record), "aip_token_malformed");
});

test("the caller is what the sidecar said", async () => {
  const me = await (await alice.fetch("http://parley/v1/id")).json();
  const token = await alice.issue({ scope: ["call", "tool:who*"] });
  const { Header } = await (await alice.fetch("http://bob/echo", { headers: { "Parley-Token": token } })).json();
  for (const who of [caller(Header), caller(new Headers(Header))]) {
    assert.deepEqual([who.id, who.peer, who.tier, who.token], [me.aid, "alice", "operator_attested", token]);
    assert.deepEqual([who.onBehalfOf, who.aip, who.delegation, who.key], [me.aip, me.aip, "proved", `${me.jkt} Ed25519`]);
    assert.ok(!(inspect(who) + JSON.stringify(who)).includes(token.slice(0, 40)));
    const covered = ["call", "tool:whoami", "tool:who", "tool:who*"];
    assert.deepEqual([...covered, "", "cal", "call*", "calls", "tool:*", "*"].filter(who.may), covered);
  }
  assert.equal((await (await alice.fetch("http://bob/who")).json()).peer, "alice");
});

test("no headers give no rights", () => {
  for (const who of [caller(undefined), caller({ host: "bob" })]) {
    assert.deepEqual([who.id, who.tier, who.may("call")], [undefined, "anonymous", false]);
  }
});
