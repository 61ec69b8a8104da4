package fault

// Refusals under the tenant profile, spelled as it spells them.
var (
	TenantMissingComponent = define("ATTESTATION_MISSING_COMPONENT", 401, "Send a signature with keyid, alg, created, expires, nonce and tag, over all that the Accept-Signature header lists.")
	TenantTimestampInvalid = define("ATTESTATION_TIMESTAMP_INVALID", 401, "Sign each attempt anew, with an expires that follows created by 480 seconds at most. If it was new, compare the clocks.")
	TenantKeyUnavailable   = define("ATTESTATION_KEY_UNAVAILABLE", 401, "Sign with a key that the receiver lists as ACTIVE under `tenants.keys`.")
	TenantKeyMismatch      = define("ATTESTATION_TENANT_KEY_MISMATCH", 403, "Call a host that `tenants.hosts` gives to the key's own tenant, port included.")
	TenantInvalidSignature = define("ATTESTATION_INVALID_SIGNATURE", 401, "Sign the request exactly as it is sent, with ed25519, a tag that the route accepts, and the Content-Digest of its body.")
	TenantReplayDetected   = define("ATTESTATION_REPLAY_DETECTED", 401, "Sign each attempt anew, with a nonce of its own.")
)

// Refusals where another program passes the call on.
var (
	BodyNotForwarded = define("body_not_forwarded", 403, "The decision needs the body, which the front proxy did not send along. Have it pass this path through parley's own listener.")
	RouteNeedsProxy  = define("route_needs_proxy", 403, "parley must see the replies on an MCP or A2A route. Pass this path through its own listener.")
)
