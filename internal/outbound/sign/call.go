package sign

import (
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// A Call is a request that is ready to be signed for each attempt.
type Call struct {
	Method, Target string
	Header         http.Header
	Body           *spool.Body
	// Token is an AIP token or the URL of one, if the call runs on that authority.
	Token string
}

// NewCall takes the fields and the token of the agent's request. Call [Call.SetBody] next.
func NewCall(method, target string, given http.Header) (*Call, error) {
	token, err := tokenOf(given)
	header := proxy.RequestHeader(given, field.IsOurs)
	aip.Strip(header)
	return &Call{Method: method, Target: target, Header: header, Token: token}, err
}

// PostJSON returns a call that the daemon makes for itself.
func PostJSON(target string, body []byte) *Call {
	c := &Call{Method: http.MethodPost, Target: target, Header: http.Header{"Content-Type": {"application/json"}}}
	c.SetBody(spool.Of(body), sha256.Sum256(body))
	return c
}

// SetBody closes any previous body, and sets the new one with its SHA-256 digest.
func (c *Call) SetBody(body *spool.Body, digest [sha256.Size]byte) {
	c.Body.Close()
	c.Body = body
	delete(c.Header, "Content-Digest")
	if body.Size() > 0 {
		c.Header["Content-Digest"] = []string{httpsig.ContentDigest(digest)}
	}
}

// Request returns one attempt at the call, with a header of its own.
func (c *Call) Request(ctx context.Context, o origin.Origin) *http.Request {
	header := make(http.Header, len(c.Header)+8) // with room for a signature
	maps.Copy(header, c.Header)
	req := (&http.Request{Method: c.Method, URL: o.URL(c.Target), Header: header}).WithContext(ctx)
	c.Body.Attach(req)
	return req
}

// EscapeTarget escapes the bytes that a signature base cannot hold, and no other.
func EscapeTarget(target string) string {
	if !strings.ContainsFunc(target, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return target
	}
	const hex = "0123456789ABCDEF"
	var escaped []byte
	for _, b := range []byte(target) {
		if b <= ' ' || b > '~' {
			escaped = append(escaped, '%', hex[b>>4], hex[b&15])
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped)
}

// WithCode gives a failed connection an error code, unless it has one.
func WithCode(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return fault.ConnectionLost.Errorf("the call ended before its reply: %w", context.Cause(ctx))
	}
	if _, coded := errors.AsType[*fault.Error](err); !coded {
		return fault.ConnectionLost.Errorf("%w", err)
	}
	return err
}

// A SetupError is a failure to prepare a call, such as in the handshake. The agent's request was not at fault.
type SetupError struct{ Err error }

func (e *SetupError) Error() string { return e.Err.Error() }
func (e *SetupError) Unwrap() error { return e.Err }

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
	return token, CheckToken(token)
}

// CheckToken refuses text that could not be a token or stand in a header.
func CheckToken(token string) error {
	if len(token) > delegation.MaxSize || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fault.AIPTokenMalformed.Errorf("a token is up to %d bytes of visible ASCII", delegation.MaxSize)
	}
	return nil
}

// IsReference reports whether a token is given by its URL.
func IsReference(token string) bool { return strings.Contains(token, "://") }

// CarryToken puts a token, or the URL of one, in the field that AIP defines for it.
func CarryToken(token string, header http.Header) {
	if IsReference(token) {
		header[field.AIPTokenRef] = []string{token}
	} else if token != "" {
		header[field.AIPToken] = []string{token}
	}
}

// AuthorizeAIP adds the field of AIP's HTTP binding, unless the agent has its own use for it.
func AuthorizeAIP(token string, header http.Header) {
	if token != "" && !IsReference(token) && header["Authorization"] == nil {
		header["Authorization"] = []string{"AIP " + token}
	}
}
