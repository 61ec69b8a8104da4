package localapi

import (
	"context"
	"net/http"
)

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

// RotateRoot replaces the root key with one that the old key names as its successor.
func (c *Client) RotateRoot(ctx context.Context, key RootKey) (*Rotated, error) {
	return call[Rotated](ctx, c, http.MethodPost, "/v1/id/rotate", key)
}
