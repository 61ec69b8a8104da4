// sdk/typescript_test.go runs these tests as alice's agent, with her daemon and bob's.
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer, type RequestListener } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { TestContext } from "node:test";

import { Client, ParleyError } from "parley-client";

export const alice = new Client();
export const bob = new Client({ socket: process.env.BOB_SOCKET });

export async function fails(call: Promise<unknown>, code: string, detail: string = ""): Promise<void> {
  await assert.rejects(call, (error) => {
    assert.ok(error instanceof ParleyError, String(error));
    assert.equal(error.code, code, error.message);
    assert.match(error.remedy, /^[A-Z].*\.$/);
    assert.ok(error.detail.includes(detail) && error.message.startsWith(`${code}: `), error.message);
    return true;
  });
}

export function directory(t: TestContext): string {
  const path = mkdtempSync(join(tmpdir(), "parley"));
  t.after(() => rmSync(path, { recursive: true }));
  return path;
}

/** Stands in for a daemon, and returns its socket. */
export async function mock(t: TestContext, listener: RequestListener): Promise<string> {
  const path = join(directory(t), "mock.sock");
  const server = createServer(listener).listen(path);
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  return path;
}
