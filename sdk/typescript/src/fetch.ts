// The standard fetch, on the socket. Node's own cannot be pointed there without a dependency.
import type { IncomingMessage } from "node:http";
import { pipeline, type Readable, type Transform } from "node:stream";
import { createBrotliDecompress, createGunzip, createInflate } from "node:zlib";

import type { Call, Socket } from "./socket.js";

const maxRedirects = 20;
const redirects = [301, 302, 303, 307, 308];
const bodiless = [204, 205, 304];
const bodyHeaders = ["content-type", "content-encoding", "content-language", "content-location"];
const credentials = /^(authorization|proxy-authorization|cookie|parley-.*|x-aip-.*)$/;
const decoders = new Map<string | undefined, () => Transform>([
  ["gzip", createGunzip],
  ["deflate", createInflate],
  ["br", createBrotliDecompress],
]);

// A Request follows its caller's signal only while it is reachable, so its reply holds on to it.
const requests = new WeakMap<IncomingMessage, Request>();

export async function fetchOn(socket: Socket, request: Request, defaults: Headers): Promise<Response> {
  const { method, signal } = request;
  const headers = new Headers(defaults);
  request.headers.forEach((value, name) => headers.set(name, value));
  headers.delete("transfer-encoding");
  const call: Call = { url: new URL(request.url), method, headers, body: await read(request), signal };

  for (let followed = 0; ; followed++) {
    const reply = await socket.send(call);
    const status = reply.statusCode ?? 0;
    if (!redirects.includes(status) || reply.headers.location === undefined || request.redirect === "manual") {
      requests.set(reply, request);
      call.url.hash = "";
      return Object.defineProperties(toResponse(reply, call.method), {
        url: { value: call.url.href },
        redirected: { value: followed > 0 },
      });
    }
    reply.destroy();
    if (request.redirect === "error") throw new TypeError("unexpected redirect");
    if (followed === maxRedirects) throw new TypeError(`more than ${maxRedirects} redirects`);
    redirect(call, status, new URL(reply.headers.location, call.url));
  }
}

async function read({ body, signal }: Request): Promise<Uint8Array | undefined> {
  if (!body) return undefined;
  const chunks: Uint8Array[] = [];
  await body.pipeTo(new WritableStream({ write: (chunk) => void chunks.push(chunk) }), { signal });
  return Buffer.concat(chunks);
}

function redirect(call: Call, status: number, to: URL): void {
  if (status === 303 ? call.method !== "HEAD" : status < 303 && call.method === "POST") {
    call.method = "GET";
    call.body = undefined;
    for (const name of bodyHeaders) call.headers.delete(name);
  }
  if (to.origin !== call.url.origin) {
    call.headers = new Headers([...call.headers].filter(([name]) => !credentials.test(name)));
  }
  call.url = to;
}

function toResponse(reply: IncomingMessage, method: string): Response {
  const { statusCode: status = 0, statusMessage: statusText } = reply;
  const headers = Object.entries(reply.headersDistinct).flatMap(([name, values = []]) =>
    values.map((value): [string, string] => [name, value]),
  );
  if (status > 599) {
    reply.destroy();
    throw new TypeError(`a Response cannot have the status ${status}`);
  }
  if (method === "HEAD" || bodiless.includes(status)) {
    reply.on("error", () => {}).resume();
    return new Response(null, { status, statusText, headers });
  }
  const decoder = decoders.get(reply.headers["content-encoding"]?.toLowerCase());
  const body = decoder ? pipeline(reply, decoder(), () => {}) : reply;
  return new Response(toStream(body), { status, statusText, headers });
}

/** Reads only on demand, and hangs up when it is cancelled. */
function toStream(body: Readable): ReadableStream<Uint8Array> {
  const chunks = body.on("error", () => {})[Symbol.asyncIterator]();
  return new ReadableStream({
    async pull(controller): Promise<void> {
      const { done, value } = await chunks.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
    cancel: (): void => void body.destroy(),
  });
}
