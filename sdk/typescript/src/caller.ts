/** Who made a request. Each field is the Parley-* header of its name, and `id` is Parley-Caller. */
export interface Caller {
  readonly id?: string;
  readonly peer?: string;
  readonly issuer?: string;
  readonly subject?: string;
  readonly grants: readonly string[];
  readonly tier: string;
  readonly key?: string;
  readonly tenant?: string;
  readonly client?: string;
  readonly onBehalfOf?: string;
  readonly aip?: string;
  readonly delegation?: string;
  /** Not enumerable, so that logging a caller does not log it. */
  readonly token?: string;
  /** Whether a grant covers the capability. One that ends in * covers a prefix. */
  may(capability: string): boolean;
}

/**
 * Reads the caller from a request's headers. Without any, it is anonymous and has no grants.
 *
 * Whoever reaches the agent directly can forge them, so it must listen where only its sidecar can.
 */
export function caller(headers: Headers | Record<string, string | string[] | undefined> | undefined): Caller {
  const entries = headers && Symbol.iterator in headers ? [...headers] : Object.entries(headers ?? {});
  const fields = new Map(entries.map(([name, value]) => [name.toLowerCase(), value?.toString()]));
  const grants = fields.get("parley-grants")?.split(" ").filter(Boolean) ?? [];
  const found: Caller = {
    id: fields.get("parley-caller"),
    peer: fields.get("parley-peer"),
    issuer: fields.get("parley-issuer"),
    subject: fields.get("parley-subject"),
    grants,
    tier: fields.get("parley-tier") ?? "anonymous",
    key: fields.get("parley-key"),
    tenant: fields.get("parley-tenant"),
    client: fields.get("parley-client"),
    onBehalfOf: fields.get("parley-on-behalf-of"),
    aip: fields.get("parley-aip"),
    delegation: fields.get("parley-delegation"),
    may(capability: string): boolean {
      const stem = capability.replace(/\*$/, "");
      return grants.some((held) => held === capability || (held.endsWith("*") && stem.startsWith(held.slice(0, -1))));
    },
  };
  return Object.defineProperty(found, "token", { value: fields.get("parley-token") });
}
