import assert from "node:assert/strict";
import { once } from "node:events";
import type { RequestListener } from "node:http";
import { text } from "node:stream/consumers";
import { test, type TestContext } from "node:test";
import { brotliCompressSync, deflateSync, gzipSync } from "node:zlib";

import { check, Client } from "parley-client";

import { mock } from "./support.js";

const answering = async (t: TestContext, listener: RequestListener): Promise<typeof fetch> =>
  new Client({ socket: await mock(t, listener) }).fetch;

test("https never leads to a peer or the API", async (t) => {
  const fetch = await answering(t, ({ headers }, response) => response.end(`${headers["parley-scheme"]} ${headers.host}`));
  assert.equal(await (await fetch("https://parley/v1/id")).text(), "https parley:443");
  assert.equal(await (await fetch("http://bob/", { headers: { Host: "parley" } })).text(), "http bob");
  await assert.rejects(fetch("ftp://bob/"), TypeError);
});

test("redirects change the method and drop credentials as fetch does", async (t) => {
  const fetch = await answering(t, async (request, response) => {
    const { method, url = "", headers } = request;
    const [, status, location] = url.split("/").map(decodeURIComponent);
    const seen = [method, await text(request), headers["content-type"], headers.authorization, headers["parley-token"]];
    if (status) response.writeHead(Number(status), { location: location ?? url });
    response.end(seen.filter(Boolean).join(" "));
  });
  const headers = { "Content-Type": "type", Authorization: "secret", "Parley-Token": "token" };
  for (const [method, status, to, seen] of [
    ["POST", 302, "/", "GET secret token"],
    ["PUT", 302, "/", "PUT body type secret token"],
    ["PUT", 303, "/", "GET secret token"],
    ["POST", 308, "https://other.example/", "POST body type"],
  ] as const) {
    const response = await fetch(`http://bob/${status}/${encodeURIComponent(to)}`, { method, headers, body: "body" });
    assert.equal(await response.text(), seen);
  }
  await assert.rejects(fetch("http://bob/307"), /more than 20 redirects/);
});

test("replies are decoded, and may have no body", async (t) => {
  const encoders = { gzip: gzipSync, deflate: deflateSync, br: brotliCompressSync };
  const fetch = await answering(t, ({ url = "" }, response) => {
    const encoding = url.slice(1) as keyof typeof encoders;
    if (encoding in encoders) response.setHeader("Content-Encoding", encoding).end(encoders[encoding]("hoot"));
    else response.writeHead(Number(encoding), { "Set-Cookie": ["a=1", "b=2"] }).end();
  });
  for (const encoding of Object.keys(encoders)) assert.equal(await (await fetch(`http://bob/${encoding}`)).text(), "hoot");
  assert.equal((await fetch("http://bob/gzip", { method: "HEAD" })).body, null);
  assert.deepEqual((await fetch("http://bob/204")).headers.getSetCookie(), ["a=1", "b=2"]);
  await assert.rejects(fetch("http://bob/999"), TypeError);
});

test("aborting or cancelling hangs up", async (t) => {
  let closed: Promise<unknown> | undefined;
  let controller = new AbortController();
  const fetch = await answering(t, ({ url }, response) => {
    closed = once(response, "close");
    if (url === "/silent") controller.abort();
    else response.write("one");
  });
  await assert.rejects(fetch("http://bob/silent", { signal: controller.signal }), { name: "AbortError" });
  await closed;

  controller = new AbortController();
  const whole = (await fetch("http://bob/", { signal: controller.signal })).text();
  await new Promise(setImmediate);
  gc!();
  controller.abort();
  await assert.rejects(whole, { name: "AbortError" });
  await closed;

  const reader = (await fetch("http://bob/")).body!.getReader();
  await reader.read();
  await reader.cancel();
  await closed;
});

test("a reply that breaks off is an error", async (t) => {
  const fetch = await answering(t, (_, response) => response.write("one", () => response.destroy()));
  await assert.rejects((await fetch("http://bob/")).text(), { code: "ECONNRESET" });
});

test("any body of a refusal leaves its code", async (t) => {
  for (const body of ["", "\xff", "null", '{"remedy":1,"error":"x"}', "[".repeat(1_000_000)]) {
    const fetch = await answering(t, (_, response) => {
      response.writeHead(403, { "Parley-Error": "odd" }).write(body);
      if (body.length < 100) response.end(); // the long one never ends
    });
    await assert.rejects(fetch("http://bob/").then(check), { code: "odd", remedy: "" });
  }
});
