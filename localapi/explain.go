package localapi

import (
	"context"
	"net/http"
	"time"
)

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

// Explain examines a request's signature, and does not spend its nonce.
func (c *Client) Explain(ctx context.Context, saved SavedRequest) (*Explanation, error) {
	return call[Explanation](ctx, c, http.MethodPost, "/v1/explain", saved)
}
