import { createHash } from "node:crypto";

import { check, ParleyError } from "./errors.js";
import { fetchOn } from "./fetch.js";
import { Socket } from "./socket.js";
import type { Completion, Grant, Token, TokenCheck } from "./tokens.js";

export interface ClientOptions {
  /** By default $PARLEY_SOCKET, or else parley.sock in $PARLEY_HOME or ~/.parley. */
  socket?: string;
  /** How long a request waits for a daemon that is starting. By default 5000. */
  waitMs?: number;
  /** These go with every request that does not set them itself. */
  headers?: Record<string, string>;
}

/** The agent's way to its daemon. It needs no closing, and keeps no process alive. */
export class Client {
  /**
   * A `fetch` whose requests all go through the daemon. It can be passed on alone.
   *
   * http://bob/path calls the peer bob, and a host with a dot or a port is an
   * outside service. A refusal is a response like any other; see {@link check}.
   */
  readonly fetch: typeof fetch;

  constructor(options: ClientOptions = {}) {
    // A bare path would be ignored, and the calls made as whichever agent has the default socket.
    if (typeof options !== "object") throw new TypeError("write new Client({ socket: path })");
    const socket = new Socket(options.socket, options.waitMs ?? 5000);
    const headers = new Headers(options.headers);
    this.fetch = async (input, init) => fetchOn(socket, new Request(input, init), headers);
  }

  /** Waits for the daemon, and throws if none answers. */
  async ready(): Promise<void> {
    await this.#call("id");
  }

  /** Makes a token with the agent's own authority. It needs `scope`. */
  async issue(grant: Grant): Promise<string> {
    return this.#make("tokens", grant);
  }

  /** Narrows a token and hands it on. It needs `context`, and `to` or `ephemeral`. */
  async delegate(token: string, grant: Grant): Promise<string> {
    return this.#make("tokens/delegate", { ...grant, token });
  }

  /** Turns a token into a record of the work. Only the result's SHA-256 goes into it. */
  async complete(token: string, result: string | Uint8Array, report: Completion = {}): Promise<string> {
    const digest = createHash("sha256").update(result).digest("hex");
    return this.#make("tokens/complete", { token, completion: { ...report, result_hash: `sha256:${digest}` } });
  }

  /**
   * Throws unless the daemon would honour the token now, for such a call.
   * This does not show that whoever gave it to the agent is its holder.
   */
  async verify(token: string, call: TokenCheck = {}): Promise<Token> {
    return this.#call<Token>("tokens/verify", { ...call, token });
  }

  async #make(path: string, body: object): Promise<string> {
    return (await this.#call<{ token: string }>(path, body)).token;
  }

  async #call<T>(path: string, body?: object): Promise<T> {
    const init = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
    const response = await check(await this.fetch(`http://parley/v1/${path}`, init));
    if (!response.ok) {
      await response.body?.cancel();
      throw new ParleyError("internal", "Check that the socket is a parley daemon's.", `it answers ${response.status}`);
    }
    return (await response.json()) as T;
  }
}
