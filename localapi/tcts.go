package localapi

import (
	"context"
	"net/http"
	"net/url"
	"time"
)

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
