// One exchange on the daemon's socket.
import { once } from "node:events";
import { Agent, type IncomingMessage, request } from "node:http";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { ParleyError } from "./errors.js";

const pauseMs = 20;

/** A request whose body is at hand, to be sent again after a redirect. The daemon reads it whole in any case. */
export interface Call {
  url: URL;
  method: string;
  headers: Headers;
  body?: Uint8Array;
  signal: AbortSignal;
}

export class Socket {
  readonly #path: string;
  readonly #waitMs: number;
  readonly #agent = new Agent({ keepAlive: true, maxFreeSockets: 64 });

  constructor(path: string | undefined, waitMs: number) {
    const { PARLEY_SOCKET, PARLEY_HOME } = process.env;
    this.#path = resolve(path || PARLEY_SOCKET || join(PARLEY_HOME || join(homedir(), ".parley"), "parley.sock"));
    this.#waitMs = waitMs;
  }

  /** Sends the call once, waiting for a daemon that is starting. */
  async send(call: Call): Promise<IncomingMessage> {
    for (const deadline = performance.now() + this.#waitMs; ; await sleep(pauseMs)) {
      call.signal.throwIfAborted();
      const reply = this.#attempt(call);
      try {
        return await reply;
      } catch (cause) {
        call.signal.throwIfAborted();
        const { syscall, code } = cause as NodeJS.ErrnoException;
        if (syscall !== "connect") {
          const remedy = "The request may have been delivered, so it was not sent again. Repeat it if that is safe.";
          throw new ParleyError("connection_lost", remedy, `the daemon at ${this.#path} hung up`, { cause });
        }
        if (code === "EACCES" || code === "EPERM") {
          const remedy = "Run this as the daemon's user, or list your user under `socket`.";
          throw new ParleyError("forbidden", remedy, `no permission to open ${this.#path}`, { cause });
        }
        if (!(performance.now() < deadline)) {
          const remedy = "Start it with `parley run`, or point PARLEY_SOCKET at the one that runs.";
          throw new ParleyError("daemon_not_running", remedy, `no daemon answers at ${this.#path}`, { cause });
        }
      }
    }
  }

  /** Throws at once for a call that HTTP cannot carry. */
  #attempt({ url, method, headers, body, signal }: Call): Promise<IncomingMessage> {
    const scheme = url.protocol.slice(0, -1);
    if (scheme !== "http" && scheme !== "https") throw new TypeError(`parley carries no ${url.protocol} request`);
    // The socket carries plain HTTP, so the scheme travels in a header. With https the host is never a peer or the API.
    const host = scheme === "https" && !/[.:]/.test(url.host) ? `${url.host}:443` : url.host;
    const fields = { ...Object.fromEntries(headers), host, "parley-scheme": scheme, "content-length": body?.length ?? 0 };
    const path = url.pathname + url.search;
    const sent = request({ socketPath: this.#path, agent: this.#agent, method, path, headers: fields });

    let reply: IncomingMessage | undefined;
    const abort = (): void => void (reply ?? sent).destroy(signal.reason);
    signal.addEventListener("abort", abort);
    sent.on("close", () => signal.removeEventListener("abort", abort));
    sent.on("error", () => {}); // after the reply has begun, its body reports the failure
    return once(sent.end(body), "response").then(([message]) => (reply = message));
  }
}
