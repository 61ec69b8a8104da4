package outbound

import (
	"context"
	"crypto/sha256"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/wire/field"
)

// tokenOf returns the token that the agent gave a call, in our field or in AIP's own.
func tokenOf(h http.Header) (string, error) {
	carried, err := aip.FromHeader(h)
	if err != nil {
		return "", err
	}
	token := carried.Value
	for _, value := range h[field.Token] {
		if value == "" || token != "" && token != value {
			return "", fault.AIPTokenMalformed.Errorf("Parley-Token is empty, or the call has two tokens that differ")
		}
		token = value
	}
	return token, checkToken(token)
}

func checkToken(token string) error {
	if len(token) > delegation.MaxSize || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fault.AIPTokenMalformed.Errorf("a token is up to %d bytes of visible ASCII", delegation.MaxSize)
	}
	return nil
}

func isReference(token string) bool { return strings.Contains(token, "://") }

// addToken puts a token in a request, with the proof that we may use it, and
// returns the key that must sign.
func (c *Client) addToken(ctx context.Context, token string, header http.Header) (*self.RequestKey, error) {
	if token == "" {
		return c.self.Current().RequestKey(ctx)
	}
	credentials, err := c.tokens.CredentialsFor(ctx, token)
	if err != nil {
		return nil, err
	}
	carryToken(token, header)
	if credentials.Proof != "" {
		header[field.Identity] = []string{credentials.Proof}
	}
	return credentials.Key, nil
}

func carryToken(token string, header http.Header) {
	if isReference(token) {
		header[field.AIPTokenRef] = []string{token}
	} else if token != "" {
		header[field.AIPToken] = []string{token}
	}
}

// authorizeAIP adds the field of AIP's HTTP binding, unless the agent has its own use for it.
func authorizeAIP(token string, header http.Header) {
	if token != "" && !isReference(token) && header["Authorization"] == nil {
		header["Authorization"] = []string{"AIP " + token}
	}
}

// authenticate is the first half of AIP's mutual authentication. The second is
// the certificate check, whose host the configuration ties to the identity.
func (c *Client) authenticate(ctx context.Context, id identity.AIP) error {
	if _, err := c.tokens.Resolve(ctx, id); err != nil {
		return &stepError{fault.From(err).WithRemedy("Nothing was sent. The receiver must serve a valid identity document at that address.")}
	}
	return nil
}

// Get implements [aip.Peers].
func (c *Client) Get(ctx context.Context, peer, target string) ([]byte, error) {
	l, err := c.link(c.self.Trust.Load(), peer)
	if err != nil {
		return nil, err
	}
	return l.get(ctx, target)
}

// Tell implements [aip.Peers]. It first fetches the same path, so that it
// posts nothing to a server that is not a parley.
func (c *Client) Tell(ctx context.Context, peer, target string, body []byte) error {
	if _, err := c.Get(ctx, peer, target+"?after=9223372036854775807"); err != nil {
		return err
	}
	l, err := c.link(c.self.Trust.Load(), peer)
	if err != nil {
		return err
	}
	header := http.Header{"Content-Type": {"application/json"}}
	setDigest(header, int64(len(body)), sha256.Sum256(body))
	resp, err := l.viaBound(ctx, func(l *link) (*http.Response, error) {
		return l.sendSigned(ctx, &call{method: http.MethodPost, target: target, header: header, body: spool.Of(body)})
	})
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusNoContent {
		return fetch.StatusError(resp.StatusCode)
	}
	return nil
}
