/**
 * A client for parley, the sidecar that gives an agent an identity.
 *
 * Start with {@link Client}, which calls peers and makes tokens. In a server,
 * {@link caller} says who sent a request.
 *
 * @module
 */
export { type Caller, caller } from "./caller.js";
export { Client, type ClientOptions } from "./client.js";
export { check, ParleyError } from "./errors.js";
export type { Completion, Grant, Hop, Token, TokenCheck } from "./tokens.js";
