package fault

// AITP's refusals of an envelope.
var (
	ReplayDetected   = define("REPLAY_DETECTED", 401, "The message was received before. Send a new one; if you sent it once, someone is replaying your traffic.")
	TimestampExpired = define("TIMESTAMP_EXPIRED", 400, "The two clocks differ by more than five minutes, or the message was held up. Set the clock that is wrong and try again.")
	InvalidEnvelope  = define("INVALID_ENVELOPE", 400, "The message is not well-formed AITP. Check that the endpoint is the peer's handshake endpoint and that no proxy rewrites bodies.")
	UnknownVersion   = define("UNKNOWN_VERSION", 400, "Both sides must speak one revision: aitp/0.3, or aitp/0.1 where `parley peer add` had `--aitp 0.1`. Upgrade a peer that speaks aitp/0.2.")
	UnknownField     = define("UNKNOWN_FIELD", 400, "The sender used a member that aitp/0.3 lacks. Additions belong under `extensions`; tell its operator.")
	InvalidSignature = define("INVALID_SIGNATURE", 400, "The message was altered, or another key signed it. Check for a proxy that rewrites bodies.")
)

// AITP's refusals of a Manifest.
var (
	ManifestNotFound         = define("MANIFEST_NOT_FOUND", 400, "Check the peer's endpoint: it must serve /.well-known/aitp-manifest.")
	ManifestVersionUnknown   = define("MANIFEST_VERSION_UNKNOWN", 400, "A peer speaks aitp/0.3, or aitp/0.1 alone if `parley peer add` had `--aitp 0.1`. Add it again to match, or upgrade it if it speaks aitp/0.2.")
	ManifestInvalid          = define("MANIFEST_INVALID", 400, "The Manifest is malformed. Give its publisher the reason from `parley log`.")
	ManifestExpired          = define("MANIFEST_EXPIRED", 400, "Check both clocks. If they are right, the publisher must sign a new Manifest.")
	ManifestPoPFailed        = define("MANIFEST_POP_FAILED", 400, "The Manifest was not made by the key that it names. Check the peer's endpoint.")
	ManifestSignatureInvalid = define("MANIFEST_SIGNATURE_INVALID", 400, "The Manifest was changed after it was signed. Check for a proxy that rewrites bodies.")
)

// AITP's refusals of a handshake.
var (
	PeerMismatch             = define("PEER_MISMATCH", 400, "Another agent answered. Compare the AID and endpoint in `parley peer list` with the peer's `parley id`.")
	IdentityFailed           = define("IDENTITY_FAILED", 400, "Each side must pin the other. Run `parley id` on one, and the line that it prints on the other.")
	KeyResolutionFailed      = define("KEY_RESOLUTION_FAILED", 400, "The verifier has no keys of the identity provider; its `parley status` says why.")
	IncompatibleTrustAnchors = define("INCOMPATIBLE_TRUST_ANCHORS", 400, "The verifier must list the sender's issuer, exactly, under `trust_anchors` or in `parley peer add --issuer`.")
	IncompatibleIdentityType = define("INCOMPATIBLE_IDENTITY_TYPE", 400, "The receiver's Manifest must list the sender's kind of identity under `accepted_identity_types`.")
	NonceMismatch            = define("NONCE_MISMATCH", 400, "The message belongs to another handshake. Start a new one.")
	PoPVerificationFailed    = define("POP_VERIFICATION_FAILED", 400, "The peer did not sign the handshake's nonce with its key. Tell its operator.")
	PolicyViolation          = define("POLICY_VIOLATION", 403, "The receiver's `parley log` names what the caller lacks, and its `parley peer add --allow` grants it. A handshake with another implementation needs one grant in each direction.")
	GrantOverflow            = define("GRANT_OVERFLOW", 400, "The peer granted something that its Manifest does not offer. Tell its operator.")
	InsufficientGrants       = define("INSUFFICIENT_GRANTS", 400, "One side requires a capability that the other did not grant. Allow what its Manifest lists under `required_peer_capabilities`.")
)

// AITP's refusals of a token, and of the proof that goes with one.
var (
	TCTSignatureInvalid      = define("TCT_SIGNATURE_INVALID", 401, "The TCT is malformed, or another agent issued it. Shake hands again with `parley ping`.")
	TokenTypMismatch         = define("TOKEN_TYP_MISMATCH", 401, "Another kind of token was sent in this one's place. Present the TCT from the handshake.")
	TokenAlgMismatch         = define("TOKEN_ALG_MISMATCH", 401, "The token's `alg` does not fit its issuer's key. Shake hands again with `parley ping`.")
	AudienceMismatch         = define("AUDIENCE_MISMATCH", 401, "The TCT was issued to another key. Shake hands with your own.")
	TCTExpired               = define("TCT_EXPIRED", 401, "Shake hands again; parley does so by itself. If it keeps happening, check both clocks.")
	TCTExpiresAfterManifest  = define("TCT_EXPIRES_AFTER_MANIFEST", 401, "The peer issued a TCT that outlives its Manifest. Tell its operator.")
	TCTRevoked               = define("TCT_REVOKED", 401, "The issuer revoked the TCT, or its revocation list cannot be had. Check that the list's URL is reachable, then run `parley ping`.")
	DelegationInvalidVoucher = define("DELEGATION_INVALID_VOUCHER", 401, "The grant voucher does not match its TCT. Tell the issuer's operator.")
	PoPChallengeInvalid      = define("POP_CHALLENGE_INVALID", 401, "The challenge is stale, malformed or not from the TCT's issuer. Repeat the call to get a new one.")
	PoPResponseInvalid       = define("POP_RESPONSE_INVALID", 401, "Answer the challenge in x-aitp-pop-challenge with the key that the TCT names, or call through parley.")
)

// AITP's refusals of a revocation list.
var (
	RevocationSnapshotInvalid          = define("REVOCATION_SNAPSHOT_INVALID", 400, "The peer's revocation list is malformed. Tell its operator.")
	RevocationSnapshotSignatureInvalid = define("REVOCATION_SNAPSHOT_SIGNATURE_INVALID", 400, "The revocation list was altered, or another key signed it. Check the URL in the peer's Manifest.")
)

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
