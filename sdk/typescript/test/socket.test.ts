import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { Client } from "parley-client";

import { directory, fails, mock } from "./support.js";

test("the socket is found in the order of the CLI", async (t) => {
  const name = async (client: Client): Promise<string> => (await (await client.fetch("http://parley/v1/id")).json()).name;
  const { HOME = "", PARLEY_HOME = "", BOB_SOCKET = "" } = process.env;
  t.after(() => Object.assign(process.env, { HOME, PARLEY_HOME, PARLEY_SOCKET: "" }));
  const user = directory(t);
  symlinkSync(dirname(BOB_SOCKET), join(user, ".parley"));
  Object.assign(process.env, { HOME: user, PARLEY_HOME: "" });
  assert.equal(await name(new Client()), "bob");
  process.env.PARLEY_HOME = PARLEY_HOME;
  assert.equal(await name(new Client()), "alice");
  process.env.PARLEY_SOCKET = BOB_SOCKET;
  assert.equal(await name(new Client()), "bob");
  assert.equal(await name(new Client({ socket: join(PARLEY_HOME, "parley.sock") })), "alice");
});

test("a client waits for a start and a restart", async (t) => {
  const home = directory(t);
  writeFileSync(join(home, "parley.yaml"), "socket: {path: moved.sock}");
  const client = new Client({ socket: join(home, "parley.sock"), waitMs: 60_000 });
  for (let starts = 0; starts < 2; starts++) {
    const token = client.issue({ scope: ["call"] });
    assert.equal(await Promise.race([token, sleep(50, "waiting")]), "waiting");
    const args = ["--home", home, "run", "--name=carol", "--listen=127.0.0.1:0"];
    const daemon = spawn(String(process.env.PARLEY_BINARY), args, { stdio: "ignore" });
    try {
      assert.equal((await client.verify(await token)).proved, true);
    } finally {
      daemon.kill("SIGKILL");
      await once(daemon, "exit");
      await sleep(50); // for Node to notice that its idle connection has closed
    }
  }
});

test("the wait ends, and names the path", async (t) => {
  const socket = join(directory(t), "none.sock");
  await fails(new Client({ socket, waitMs: 50 }).ready(), "daemon_not_running", socket);
  const call = new Client({ socket, waitMs: 60_000 }).fetch("http://bob/", { signal: AbortSignal.timeout(50) });
  await assert.rejects(call, { name: "TimeoutError" });
});

test("a closed socket is not waited for", async (t) => {
  const socket = await mock(t, (_, response) => response.end("{}"));
  chmodSync(socket, 0);
  const root = process.geteuid?.() === 0; // whom no mode stops
  if (root) process.seteuid?.(65534);
  try {
    await fails(new Client({ socket }).ready(), "forbidden", socket);
  } finally {
    if (root) process.seteuid?.(0);
  }
});

test("a request that got no answer is not sent again", async (t) => {
  let requests = 0;
  const socket = await mock(t, (request) => void (requests++, request.socket.destroy()));
  await fails(new Client({ socket }).fetch("http://bob/"), "connection_lost");
  assert.equal(requests, 1);
});

test("another program on the socket is no daemon", async (t) => {
  const socket = await mock(t, (_, response) => response.writeHead(404).end("{}"));
  await fails(new Client({ socket }).verify("token"), "internal", "404");
});
