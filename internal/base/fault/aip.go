package fault

// Refusals of the Agent Identity Protocol, in its spelling and with its statuses.
var (
	AIPTokenMissing         = define("aip_token_missing", 401, "Send a token in `Authorization: AIP` or X-AIP-Token. Ask an issuer that the receiver trusts for one.")
	AIPTokenMalformed       = define("aip_token_malformed", 401, "Send a whole compact or Biscuit token that has not been completed. If the reason names a format, a feature or a limit, ask the issuer for a token that does without it.")
	AIPSignatureInvalid     = define("aip_signature_invalid", 401, "Each block must be signed by a current key of the identity that it names, and a call by the token's holder. Ask the holder to delegate to you.")
	AIPIdentityUnresolvable = define("aip_identity_unresolvable", 401, "The receiver must pin the token's issuer with `--may-delegate`, and each aip:web identity in the token must serve a valid document over HTTPS.")
	AIPTokenExpired         = define("aip_token_expired", 401, "Ask for a new token, in which no hop outlasts the one before it. If this one was new, compare the clocks.")
	AIPScopeInsufficient    = define("aip_scope_insufficient", 403, "Ask for a token whose scope, domains and policy allow this call. A hop can pass on only what it was given. The receiver's `allow` for the issuer, or for a peer without a token, must cover it too.")
	AIPBudgetExceeded       = define("aip_budget_exceeded", 403, "Ask for a token whose budget covers the cost of this call. A hop cannot raise the budget that it was given.")
	AIPDepthExceeded        = define("aip_depth_exceeded", 403, "Delegate from an earlier hop, or ask the issuer for a chained token with a greater max_depth.")
	AIPKeyRevoked           = define("aip_key_revoked", 401, "The token, one that it derives from, or a key that signed it has been revoked. Ask the issuer for a new one.")
)
