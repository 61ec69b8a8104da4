package fault

// Refusals of an HTTP message signature, spelled as Signature-Error spells its tokens.
var (
	SignatureInvalid      = define("invalid_signature", 401, "The signature is absent, malformed or made over another request. Sign the request exactly as it is sent, for the receiver's public `url`.")
	SignatureExpired      = define("signature_expired", 401, "Sign each attempt anew. If the signature was fresh, the signer's clock is behind or the receiver's is ahead.")
	ClockSkew             = define("clock_skew", 401, "The signer's clock is ahead or the receiver's is behind. Set the one that is wrong, with NTP if you can.")
	InvalidInput          = define("invalid_input", 401, "Cover the components that the Signature-Error header lists, without the parameters sf, req or tr.")
	InvalidKey            = define("invalid_key", 401, "Send a valid public JWK, or name keys that can be fetched over HTTPS, and no keyid that names another key.")
	NotEnrolled           = define("not_enrolled", 403, "The provider's operator must list the `jkt` of `parley id --json` under `agent_provider.agents`, and again after `parley key rotate`.")
	AgentTokenUnavailable = define("agent_token_unavailable", 502, "Nothing was sent. Check the service's `provider`, and that it has enrolled the `jkt` of `parley id --json`.")
	UnknownKey            = define("unknown_key", 401, "Publish the key in the signer's key set. A verifier fetches that again once a minute at most.")
	IssuerMissing         = define("issuer_missing", 401, "The signer's metadata document must have an `issuer`.")
	IssuerMismatch        = define("issuer_mismatch", 401, "The `issuer` in the signer's metadata document must equal its identifier, byte for byte.")
	InvalidJWT            = define("invalid_jwt", 401, "Send a jkt-s256+jwt or an aa-agent+jwt that is signed by the key its iss names, and lasts 24 hours at most.")
	ExpiredJWT            = define("expired_jwt", 401, "Issue a new token for Signature-Key. If this one was new, compare the clocks.")
	DigestMismatch        = define("digest_mismatch", 401, "Send a Content-Digest with the sha-256 or sha-512 of the body as it goes on the wire.")
	UnsupportedScheme     = define("unsupported_scheme", 401, "Use a scheme that the Accept-Signature-Scheme header lists.")
	UnsupportedAlgorithm  = define("unsupported_algorithm", 401, "Sign with Ed25519 or ES256, and name no algorithm but the key's own.")
)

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
