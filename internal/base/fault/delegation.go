package fault

// AITP's refusals of a delegation.
var (
	DelegationMultihopNotSupported = define("DELEGATION_MULTIHOP_NOT_SUPPORTED", 400, "An AITP delegation has one hop here; multi-hop is a draft. Get one from the issuer's own peer, or use `parley token delegate`.")
	DelegationInvalidSignature     = define("DELEGATION_INVALID_SIGNATURE", 401, "The delegation is malformed, was altered, or is from an agent to itself. Ask the delegator for a new one.")
	DelegationAudienceMismatch     = define("DELEGATION_AUDIENCE_MISMATCH", 401, "The delegation is for calls to another agent. Use it with the peer that was named in `parley tct delegate`.")
	DelegationExpired              = define("DELEGATION_EXPIRED", 401, "The delegation has expired, or outlives its voucher. Ask the delegator for a new one.")
	DelegationScopeExceeded        = define("DELEGATION_SCOPE_EXCEEDED", 403, "A delegation's scope must be among the delegator's grants, letter for letter. `parley ping` shows them.")
	DelegationSourceTCTRevoked     = define("DELEGATION_SOURCE_TCT_REVOKED", 401, "The issuer has withdrawn the delegator's TCT, or its right to delegate. Ask the delegator for a new delegation.")
	DelegationPoPFailed            = define("DELEGATION_POP_FAILED", 401, "Only the agent that a delegation names can use it. Sign the request with that key, or answer a new challenge in a pop_response envelope.")
)

// What parley adds to them.
var (
	NoVoucher           = define("no_voucher", 403, "The peer must let this agent delegate. On its side, run `parley peer add` again with --may-delegate. aitp/0.1 has no vouchers.")
	NoSuchTCT           = define("no_such_tct", 404, "See `parley tct list`. Only a TCT's issuer can revoke it.")
	RenewalNotSupported = define("renewal_not_supported", 400, "TCT renewal is a draft that parley does not offer. Shake hands again.")
)
