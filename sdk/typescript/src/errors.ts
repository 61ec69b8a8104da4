const maxRefusal = 64 << 10;

/** A refusal by a sidecar, or a failure to reach our own. */
export class ParleyError extends Error {
  override readonly name = "ParleyError";

  /** `code` is stable. `remedy` and `detail` are for people, may be empty, and may be a peer's words. */
  constructor(
    readonly code: string,
    readonly remedy: string,
    readonly detail: string = "",
    options?: { cause?: unknown },
  ) {
    super(`${code}: ${[detail, remedy].filter(Boolean).join(". ")}`, options);
  }
}

/** Throws a {@link ParleyError} if a sidecar made the response, and not the agent behind it. Returns any other unread. */
export async function check(response: Response): Promise<Response> {
  const code = response.headers.get("Parley-Error");
  if (code === null) return response;
  // The body has the shape that the route's protocol prescribes. The code alone is enough.
  const body = await head(response).catch(() => undefined);
  const message = text(body, "error", "message");
  const remedy = text(body, "remedy") || message.slice(message.startsWith(`${code}: `) ? code.length + 2 : 0);
  throw new ParleyError(code, remedy, text(body, "detail"));
}

async function head(response: Response): Promise<unknown> {
  let data = Buffer.alloc(0);
  for await (const chunk of response.body ?? []) {
    data = Buffer.concat([data, chunk]);
    if (data.length >= maxRefusal) break;
  }
  return JSON.parse(data.toString("utf8", 0, maxRefusal));
}

function text(value: unknown, ...path: string[]): string {
  for (const name of path) value = (value as Record<string, unknown> | undefined)?.[name];
  return typeof value === "string" ? value : "";
}
