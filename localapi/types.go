package localapi

import (
	"net/http"
	"time"
)

// Identity is how others know an agent.
type Identity struct {
	Name string `json:"name"`
	AID  string `json:"aid"`
	AIP  string `json:"aip"`
	// JKT is the root key's thumbprint, as services see it in a jkt-jwt.
	JKT string `json:"jkt"`
	// Key says where the root key lives.
	Key       string   `json:"key"`
	Endpoints []string `json:"endpoints"`
}

// Status describes a running daemon.
type Status struct {
	Identity
	Version   string    `json:"version"`
	StartedAt time.Time `json:"started_at"`
	Listen    string    `json:"listen"`
	Socket    string    `json:"socket"`
	Upstream  string    `json:"upstream,omitempty"`
	Peers     int       `json:"peers"`
	// Store is the Redis in use, without credentials, and ForwardAuth the
	// address at which a front proxy asks.
	Store       string `json:"store,omitempty"`
	ForwardAuth string `json:"forward_auth,omitempty"`
	// Monitor is the address for health probes and metrics.
	Monitor string `json:"monitor,omitempty"`
	// Problems is empty when all is well.
	Problems []Error `json:"problems"`
	// Issuers are the identity providers that we depend on. One that is down
	// stops no pinned peer, so it is not among Problems.
	Issuers []Issuer `json:"issuers,omitempty"`
	// HTTP3 is "on", "off", or a note that says why the listener has no UDP port.
	HTTP3 string `json:"http3"`
	// Paths has one entry for each peer that has answered us.
	Paths []Path `json:"paths,omitempty"`
}

// A Path is the transport over which a peer's latest reply came.
type Path struct {
	Peer string `json:"peer"`
	// Path is "http", "https", "http3", "libp2p-direct" or "libp2p-relayed".
	Path        string  `json:"path"`
	Endpoint    string  `json:"endpoint"`
	RoundTripMS float64 `json:"round_trip_ms"`
}

// An Issuer is the state of an identity provider.
type Issuer struct {
	Issuer string `json:"issuer"`
	// Use is "verify" for a trust anchor, and "mint" for our own provider.
	Use   string `json:"use"`
	Ready bool   `json:"ready"`
	// Error is why the last fetch failed. Keys from an earlier one may still serve.
	Error string `json:"error,omitempty"`
}

// A Peer is a trusted agent.
type Peer struct {
	Name string `json:"name"`
	AID  string `json:"aid,omitempty"`
	AIP  string `json:"aip,omitempty"`
	// JKT, a thumbprint, or KeyURL trusts a signer that makes no handshake.
	JKT    string `json:"jkt,omitempty"`
	KeyURL string `json:"key_url,omitempty"`
	// Issuer and Subject, which may end in *, trust an OIDC identity in place of an AID.
	Issuer        string   `json:"issuer,omitempty"`
	Subject       string   `json:"subject,omitempty"`
	OtherSubjects []string `json:"other_subjects,omitempty"`
	Endpoints     []string `json:"endpoints"`
	// Allow is all that the peer may do here.
	Allow       []string `json:"allow"`
	MayDelegate bool     `json:"may_delegate"`
	// AITP is "0.1" for a peer that speaks that revision, and then no other.
	AITP string `json:"aitp,omitempty"`
	// UnsafeBarePoP allows the AITP SDKs' proof of possession, which a third
	// party can relay.
	UnsafeBarePoP bool `json:"unsafe_bare_pop,omitempty"`
	// Bearer lets whoever has one of the peer's AIP tokens use it, and
	// UnsignedHops lets whoever has one delegate it in another's name.
	Bearer       bool `json:"bearer,omitempty"`
	UnsignedHops bool `json:"unsigned_hops,omitempty"`
	// NoFollow keeps the pin when the peer rotates its root key.
	NoFollow bool `json:"no_follow,omitempty"`
	// Delegate is the scope of a hop that is added to each A2A call to the peer.
	Delegate []string `json:"delegate,omitempty"`
	// MutualAuth sends nothing to the peer unless its aip:web document resolves
	// and its certificate is valid for that identity's domain.
	MutualAuth bool `json:"mutual_auth,omitempty"`
	// InConfig marks a peer of the configuration file, which the API cannot
	// change. It is ignored in a request.
	InConfig bool `json:"in_config,omitempty"`
}

// A PeerList is the answer of GET /v1/peers.
type PeerList struct {
	Peers []Peer `json:"peers"`
}

// Ping is the result of a handshake.
type Ping struct {
	Peer     string `json:"peer"`
	AID      string `json:"aid"`
	Endpoint string `json:"endpoint"`
	// Path is as in [Path].
	Path string `json:"path"`
	// GrantsHeld is what the peer lets us do, and GrantsIssued what we let it do.
	GrantsHeld   []string  `json:"grants_held"`
	GrantsIssued []string  `json:"grants_issued"`
	ExpiresAt    time.Time `json:"expires_at"`
	RoundTripMS  float64   `json:"round_trip_ms"`
	// ClockOffsetS is the peer's clock minus ours.
	ClockOffsetS int64 `json:"clock_offset_s"`
	// TierHeld is our tier with the peer, and TierIssued its tier with us. Either is empty if it is not known.
	TierHeld   string `json:"tier_held,omitempty"`
	TierIssued string `json:"tier_issued,omitempty"`
}

// A Decision is a line of the decision log.
type Decision struct {
	// Version is that of the log's format.
	Version int       `json:"v"`
	Time    time.Time `json:"time"`
	// Event is "call", "handshake", "token" for an AIP token that was signed or
	// revoked, "rotation" for a change of root key, "attestation" for a verdict on a
	// peer's, "stream" for an open call that was ended, "warning" for a call that
	// shows a mistake in the configuration, or "omitted" for a count of the entries
	// that a flood kept out.
	Event string `json:"event"`
	// Direction is "in" or "out".
	Direction string `json:"direction"`
	// Decision is "allow" or "refuse".
	Decision string `json:"decision"`
	Peer     string `json:"peer,omitempty"`
	Caller   string `json:"caller,omitempty"`
	Tenant   string `json:"tenant,omitempty"`
	// Issuer and Subject are what the caller was verified to be.
	Issuer  string `json:"issuer,omitempty"`
	Subject string `json:"subject,omitempty"`
	// OnBehalfOf is the issuer of the call's AIP token, and Hop the id of its last hop.
	OnBehalfOf string `json:"on_behalf_of,omitempty"`
	Hop        string `json:"hop,omitempty"`
	Remote     string `json:"remote,omitempty"`
	Method     string `json:"method,omitempty"`
	Path       string `json:"path,omitempty"`
	// Operation is what an MCP or A2A message asked for.
	Operation string   `json:"operation,omitempty"`
	Grants    []string `json:"grants,omitempty"`
	Status    int      `json:"status,omitempty"`
	Code      string   `json:"code,omitempty"`
	// Attestation and Revocation are the outcomes of an attestation, whose format is the Operation.
	Attestation string `json:"attestation_outcome,omitempty"`
	Revocation  string `json:"revocation_outcome,omitempty"`
	// Reason may quote an unauthenticated caller. Escape it before showing it.
	Reason string `json:"reason,omitempty"`
	// TraceID is from the call's traceparent, or is what a refusal on a tenants' route gave its caller.
	TraceID string `json:"trace_id,omitempty"`
	// DurationMS is from a call's arrival to the header of its answer.
	DurationMS float64 `json:"duration_ms,omitempty"`
	// Seq numbers the lines, and Prev is the hash of the line before.
	Seq  uint64 `json:"seq,omitempty"`
	Prev string `json:"prev,omitempty"`
	// Attribution is set for the event "attribution_decision".
	*Attribution
}

// An Attribution says how a caller without a TCT got its tier, in AAuth's terms.
type Attribution struct {
	SignaturePresent   bool   `json:"signature_present"`
	SignatureVerified  bool   `json:"signature_verified"`
	SignatureErrorCode string `json:"signature_error_code,omitempty"`
	ResolvedTier       string `json:"resolved_tier"`
}

// A Request is an HTTP request to sign or to verify.
type Request struct {
	Method  string      `json:"method"`
	URL     string      `json:"url"`
	Headers http.Header `json:"headers,omitempty"`
	Body    []byte      `json:"body,omitempty"`
}

// Headers is the answer of /v1/sign, the fields to add to the request, and of
// /v1/verify, the fields that the agent would be sent.
type Headers struct {
	Headers map[string]string `json:"headers"`
}

// A Diagnosis is what is wrong with a sidecar, and what is weaker than it could be.
type Diagnosis struct {
	Checks []Check      `json:"checks"`
	Weaker []WeakerMode `json:"weaker"`
	// Warnings are signs that a guard is missing by mistake. They fail no check.
	Warnings []Error `json:"warnings"`
}

// A Check is one finding. Code and Remedy are set unless it is OK.
type Check struct {
	Name   string `json:"name"`
	OK     bool   `json:"ok"`
	Code   string `json:"code,omitempty"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
}

// A WeakerMode is a setting that is on, and gives up a protection.
type WeakerMode struct {
	Setting string `json:"setting"`
	Where   string `json:"where"`
	GivesUp string `json:"gives_up"`
}

// A SavedRequest is a signed request to explain.
type SavedRequest struct {
	Request Request `json:"request"`
	// Origin is where it was sent. The default is the daemon's own.
	Origin string `json:"origin,omitempty"`
	// At is the time to judge it by. The default is now.
	At time.Time `json:"at,omitzero"`
}

// An Explanation has the result of each step of verifying a signature. It says nothing of what the
// signer may do. Its texts may quote an unauthenticated caller.
type Explanation struct {
	// Valid is set if no step failed.
	Valid  bool      `json:"valid"`
	Origin string    `json:"origin"`
	At     time.Time `json:"at"`
	Scheme string    `json:"scheme,omitempty"`
	// Signer is set if the signature is its key's, and Issuer and Subject if they were verified.
	Signer  string `json:"signer,omitempty"`
	Issuer  string `json:"issuer,omitempty"`
	Subject string `json:"subject,omitempty"`
	Steps   []Step `json:"steps"`
	// Base is the text that the signature must be over.
	Base string `json:"base,omitempty"`
}

// A Step is one of "clock", "coverage", "digest", "key", "signature" and "replay".
type Step struct {
	Name string `json:"name"`
	// Outcome is "passed", "failed" or "skipped".
	Outcome string `json:"outcome"`
	Code    string `json:"code,omitempty"`
	Detail  string `json:"detail,omitempty"`
}

// A RootKey describes a new root key. What it leaves out is as the old key has it.
type RootKey struct {
	// Key is "file" or "tpm".
	Key string `json:"key,omitempty"`
	// Alg is "ed25519" or "p256".
	Alg string `json:"alg,omitempty"`
	// TPM is the path of the device, or of a simulator's socket.
	TPM string `json:"tpm,omitempty"`
}

// Rotated is the agent's identity under its new root key.
type Rotated struct {
	Identity
	// Told has the peers that shook hands with the new key, and Unreached the
	// others that have an endpoint.
	Told      []string `json:"told"`
	Unreached []string `json:"unreached"`
}

// A Service is an outside service, with what its operator needs to recognise the agent.
type Service struct {
	URL string `json:"url"`
	// Sign is the profile, such as jkt-jwt or web-bot-auth.
	Sign string `json:"sign"`
	// JKT is the thumbprint of the durable key behind the signatures.
	JKT string `json:"jkt"`
	// KnownAs is a thumbprint URN, an origin or a tenant's key id; or, with Subject,
	// an agent token's issuer. It is empty where a provider names the agent.
	KnownAs string `json:"known_as,omitempty"`
	Subject string `json:"subject,omitempty"`
	// PublicKeyBase64 is for a tenant's key registry.
	PublicKeyBase64 string `json:"public_key_base64,omitempty"`
}

// A ServiceList has the services of the configuration.
type ServiceList struct {
	Services []Service `json:"services"`
}

// An Error is a refusal, from this daemon or from a peer's.
type Error struct {
	// Code is stable, and docs/errors.md lists each.
	Code   string `json:"code"`
	Status int    `json:"status,omitempty"`
	Detail string `json:"detail,omitempty"`
	Remedy string `json:"remedy,omitempty"`
}

func (e *Error) Error() string {
	if e.Detail == "" {
		return e.Code
	}
	return e.Code + ": " + e.Detail
}
