package localapi

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"time"
)

// A Grant asks for a new AIP token, or for one more hop on Token. What a hop
// leaves out is inherited. A list that is empty but not nil is refused.
type Grant struct {
	Token string `json:"token,omitempty"`
	// To is a peer's name or an AIP identifier. An ephemeral hop without one
	// goes to a new sub-agent, whose key the daemon keeps.
	To      string   `json:"to,omitempty"`
	Scope   []string `json:"scope,omitzero"`
	Domains []string `json:"domains,omitzero"`
	// BudgetUSD is in decimal, such as "0.50". It bounds the cost of each call.
	BudgetUSD string `json:"budget_usd,omitempty"`
	TTLS      int64  `json:"ttl_s,omitempty"`
	MaxDepth  *int   `json:"max_depth,omitempty"`
	// Context says why. A hop must have one.
	Context   string `json:"context,omitempty"`
	Principal string `json:"principal,omitempty"`
	// Policy is further Datalog.
	Policy            string `json:"policy,omitempty"`
	Compact           bool   `json:"compact,omitempty"`
	Ephemeral         bool   `json:"ephemeral,omitempty"`
	RequireProvenance bool   `json:"require_provenance,omitempty"`
}

// A Token is an AIP token whose signatures were checked.
type Token struct {
	// Token is the credential itself. Only an operation that makes one returns it.
	Token string `json:"token,omitempty"`
	// Format is "chained" or "compact".
	Format    string `json:"format"`
	Issuer    string `json:"issuer"`
	Holder    string `json:"holder"`
	Principal string `json:"principal,omitempty"`
	MaxDepth  int    `json:"max_depth"`
	// Profile is "simple", "standard" or "advanced".
	Profile string `json:"profile"`
	// Proved is false if a hop is not signed by its delegator.
	Proved bool `json:"proved"`
	// Hash is LDP's aip_token_hash.
	Hash             string      `json:"hash,omitempty"`
	Hops             []Hop       `json:"hops"`
	Completion       *Completion `json:"completion,omitempty"`
	Countersignature *Review     `json:"countersignature,omitempty"`
	Attestations     []Review    `json:"attestations,omitempty"`
	// At is the time as of which it was judged.
	At       time.Time `json:"at"`
	Warnings []string  `json:"warnings"`
	// Names has our name for each identity in the token that is a peer, or us.
	Names map[string]string `json:"names"`
}

// A Hop is one grant, with the limits in force after it. The first is the issuer's.
type Hop struct {
	ID        string `json:"id"`
	Delegator string `json:"delegator"`
	Delegate  string `json:"delegate,omitempty"`
	// Signed is false for a hop that any earlier holder could have written.
	Signed            bool      `json:"signed"`
	Context           string    `json:"context,omitempty"`
	Scope             []string  `json:"scope"`
	Domains           []string  `json:"domains,omitempty"`
	BudgetUSD         string    `json:"budget_usd,omitempty"`
	ExpiresAt         time.Time `json:"expires_at"`
	Ephemeral         bool      `json:"ephemeral,omitempty"`
	RequireProvenance bool      `json:"require_provenance,omitempty"`
	Policy            []string  `json:"policy,omitempty"`
}

// A Completion is the executor's own report of its work.
type Completion struct {
	// Executor is ignored in a request: it is the token's holder.
	Executor string `json:"executor,omitempty"`
	// Status is "completed" (the default), "failed" or "partial".
	Status string `json:"status,omitempty"`
	// ResultHash is "sha256:" and 64 lower-case hex digits.
	ResultHash string `json:"result_hash"`
	// VerificationStatus is "self_reported" by default.
	VerificationStatus string `json:"verification_status,omitempty"`
	TokensUsed         *int64 `json:"tokens_used,omitempty"`
	DurationMS         *int64 `json:"duration_ms,omitempty"`
	CostUSD            string `json:"cost_usd,omitempty"`
	LDPProvenanceID    string `json:"ldp_provenance_id,omitempty"`
}

// A Review is a counter-signature or an attestation.
type Review struct {
	// Reviewer is ignored in a request.
	Reviewer string `json:"reviewer,omitempty"`
	Verified bool   `json:"verified"`
	// VerificationStatus, of an attestation, is "peer_verified" (the default) or "human_verified".
	VerificationStatus string `json:"verification_status,omitempty"`
}

// A TokenRequest names the token of an operation, and what is to be added to it.
type TokenRequest struct {
	Token      string      `json:"token"`
	Completion *Completion `json:"completion,omitempty"`
	Review     *Review     `json:"review,omitempty"`
}

// A TokenCheck asks whether this daemon would honour a token now, and if
// Capability, Domain or CostUSD is set, for such a call.
type TokenCheck struct {
	Token      string `json:"token"`
	Capability string `json:"capability,omitempty"`
	Domain     string `json:"domain,omitempty"`
	CostUSD    string `json:"cost_usd,omitempty"`
}

// A TokenAudit asks for a token to be verified offline, whoever issued it.
type TokenAudit struct {
	Token string `json:"token"`
	// At is by default now, or for an expired token its last second.
	At time.Time `json:"at,omitzero"`
	// Documents are those of aip:web identities that the daemon has not seen.
	Documents []json.RawMessage `json:"documents,omitempty"`
}

// A Revocation says who knows that a token is revoked.
type Revocation struct {
	// ID is that of the token's last hop.
	ID string `json:"id"`
	// Published is false if this agent is neither issuer nor delegator, so that
	// the revocation holds here alone.
	Published bool `json:"published"`
	// Told and Unreached are the peers that have an endpoint.
	Told      []string `json:"told"`
	Unreached []string `json:"unreached"`
}

// A Reference is a URL that stands for a token.
type Reference struct {
	URL string `json:"url"`
}

// A KeyList is the keys of the agent's AIP identity, oldest first.
type KeyList struct {
	AIP  string   `json:"aip"`
	Keys []AIPKey `json:"keys"`
}

// An AIPKey is a key of the agent's identity document.
type AIPKey struct {
	ID         string    `json:"id"`
	JKT        string    `json:"jkt"`
	ValidFrom  time.Time `json:"valid_from"`
	ValidUntil time.Time `json:"valid_until"`
	SignsFrom  time.Time `json:"signs_from"`
	Signing    bool      `json:"signing"`
}

// A KeyRotation times the change to a new AIP key.
type KeyRotation struct {
	// AfterS is how long the new key is published before it signs: by default
	// 600, so that every cache has it.
	AfterS *int64 `json:"after_s,omitempty"`
	// OverlapS is how long the old key then stays valid: by default a day.
	OverlapS *int64 `json:"overlap_s,omitempty"`
}

// Documents is what the agent publishes, to be copied to a static host.
type Documents struct {
	// Files maps a path on the host to its content.
	Files map[string]string `json:"files"`
}

// IssueToken makes a token with the agent's own authority.
func (c *Client) IssueToken(ctx context.Context, grant Grant) (*Token, error) {
	return call[Token](ctx, c, http.MethodPost, "/v1/tokens", grant)
}

// DelegateToken narrows grant.Token and hands it on.
func (c *Client) DelegateToken(ctx context.Context, grant Grant) (*Token, error) {
	return call[Token](ctx, c, http.MethodPost, "/v1/tokens/delegate", grant)
}

// UpgradeToken issues a compact token of the agent's again, in the chained form.
func (c *Client) UpgradeToken(ctx context.Context, token string) (*Token, error) {
	return call[Token](ctx, c, http.MethodPost, "/v1/tokens/upgrade", TokenRequest{Token: token})
}

// CompleteToken turns a token that the agent holds into a record of its work.
func (c *Client) CompleteToken(ctx context.Context, token string, completion Completion) (*Token, error) {
	return call[Token](ctx, c, http.MethodPost, "/v1/tokens/complete", TokenRequest{Token: token, Completion: &completion})
}

// CountersignToken adds the last delegator's verdict to a completed token.
func (c *Client) CountersignToken(ctx context.Context, token string, review Review) (*Token, error) {
	return call[Token](ctx, c, http.MethodPost, "/v1/tokens/countersign", TokenRequest{Token: token, Review: &review})
}

// AttestToken adds a third party's verdict to a completed token.
func (c *Client) AttestToken(ctx context.Context, token string, review Review) (*Token, error) {
	return call[Token](ctx, c, http.MethodPost, "/v1/tokens/attest", TokenRequest{Token: token, Review: &review})
}

// VerifyToken checks a token against the daemon's trust, time and revocations.
// It does not show that whoever gave it to the agent is its holder.
func (c *Client) VerifyToken(ctx context.Context, check TokenCheck) (*Token, error) {
	return call[Token](ctx, c, http.MethodPost, "/v1/tokens/verify", check)
}

// ShowToken audits a token without the network.
func (c *Client) ShowToken(ctx context.Context, audit TokenAudit) (*Token, error) {
	return call[Token](ctx, c, http.MethodPost, "/v1/tokens/show", audit)
}

// RevokeToken cuts off a token and all that derive from it.
func (c *Client) RevokeToken(ctx context.Context, token string) (*Revocation, error) {
	return call[Revocation](ctx, c, http.MethodPost, "/v1/tokens/revoke", TokenRequest{Token: token})
}

// PublishToken returns a URL that can be sent in place of a long token.
func (c *Client) PublishToken(ctx context.Context, token string) (*Reference, error) {
	return call[Reference](ctx, c, http.MethodPost, "/v1/tokens/publish", TokenRequest{Token: token})
}

// AIPKeys returns the keys of the agent's AIP identity.
func (c *Client) AIPKeys(ctx context.Context) (*KeyList, error) {
	return call[KeyList](ctx, c, http.MethodGet, "/v1/keys", nil)
}

// RotateAIPKey adds a key to an aip:web identity, and retires the one before.
func (c *Client) RotateAIPKey(ctx context.Context, rotation KeyRotation) (*KeyList, error) {
	return call[KeyList](ctx, c, http.MethodPost, "/v1/keys", rotation)
}

// RemoveAIPKey takes a key out of the document, which revokes all that it signed.
func (c *Client) RemoveAIPKey(ctx context.Context, id string) (*KeyList, error) {
	return call[KeyList](ctx, c, http.MethodDelete, "/v1/keys/"+url.PathEscape(id), nil)
}

// Documents returns what the agent publishes about its keys.
func (c *Client) Documents(ctx context.Context) (*Documents, error) {
	return call[Documents](ctx, c, http.MethodGet, "/v1/documents", nil)
}

// A TCT describes a Trust Context Token that this agent issued.
type TCT struct {
	ID      string `json:"id"`
	Subject string `json:"subject"`
	// Peer is our name for the subject, if it is a peer.
	Peer      string    `json:"peer,omitempty"`
	Grants    []string  `json:"grants"`
	ExpiresAt time.Time `json:"expires_at"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
	// Delegable marks a TCT that came with an AITP grant voucher which is still valid.
	Delegable bool `json:"delegable"`
	// Source is the ID of the TCT that this one was delegated from, if any.
	Source string `json:"source,omitempty"`
}

// A TCTList is the answer to a listing or a revocation.
type TCTList struct {
	TCTs []TCT `json:"tcts"`
}

// A TCTGrant asks for an AITP delegation of some of what Peer grants this agent.
type TCTGrant struct {
	Peer string `json:"peer"`
	// To is a peer's name or an AID.
	To    string   `json:"to"`
	Scope []string `json:"scope"`
	// TTLS is cut to the life of the peer's TCT, which is also the default.
	TTLS int64 `json:"ttl_s,omitempty"`
}

// A Delegation is what its delegate sends in the field Parley-Delegation-Token.
type Delegation struct {
	Token string `json:"token"`
	// To is the delegate's AID, and Source the ID of the TCT that is delegated.
	To        string    `json:"to"`
	Source    string    `json:"source"`
	Scope     []string  `json:"scope"`
	ExpiresAt time.Time `json:"expires_at"`
}

// TCTs returns the unexpired TCTs that this agent issued.
func (c *Client) TCTs(ctx context.Context) ([]TCT, error) {
	return c.tcts(ctx, http.MethodGet, "/v1/tcts")
}

// RevokeTCT withdraws a TCT and those that depend on it, and returns them.
func (c *Client) RevokeTCT(ctx context.Context, id string) ([]TCT, error) {
	return c.tcts(ctx, http.MethodDelete, "/v1/tcts/"+url.PathEscape(id))
}

func (c *Client) tcts(ctx context.Context, method, path string) ([]TCT, error) {
	list, err := call[TCTList](ctx, c, method, path, nil)
	if err != nil {
		return nil, err
	}
	return list.TCTs, nil
}

// DelegateTCT makes an AITP delegation, if the peer lets this agent delegate.
func (c *Client) DelegateTCT(ctx context.Context, grant TCTGrant) (*Delegation, error) {
	return call[Delegation](ctx, c, http.MethodPost, "/v1/tcts/delegate", grant)
}
