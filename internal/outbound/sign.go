package outbound

import (
	"context"
	"crypto/rand"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/b64"
	"github.com/parley-agents/parley/internal/origin"
)

const label = "sig"

// coveredFields are signed whenever they are sent.
var coveredFields = []struct{ header, component string }{
	{"Content-Type", "content-type"},
	{"Content-Encoding", "content-encoding"},
	{"Content-Digest", "content-digest"},
	{"Authorization", "authorization"},
	{"X-Aitp-Tct", "x-aitp-tct"},
	{"X-Aip-Token", "x-aip-token"},
	{"X-Aip-Token-Ref", "x-aip-token-ref"},
	{"Parley-Identity", "parley-identity"},
	{"Parley-Receiver", "parley-receiver"},
	{"Signature-Key", "signature-key"},
}

// peerComponents name no origin: Parley-Receiver does that.
var peerComponents = []string{"@method", "@request-target"}

// serviceComponents are the ones that deployed verifiers agree on. None of them
// reads @query as RFC 9421 does, and some rebuild @target-uri as https always.
func serviceComponents(o origin.Origin, target string) []string {
	components := []string{"@method", "@authority", "@path"}
	if o.Scheme == "https" {
		return append(components, "@target-uri")
	} else if strings.Contains(target, "?") {
		return append(components, "@request-target")
	}
	return components
}

// sign adds a signature with a fresh nonce to header. Each attempt gets its own.
func (c *Client) sign(ctx context.Context, call *call, o origin.Origin, header http.Header, derived []string) error {
	key, err := c.addToken(ctx, call.token, header)
	if err != nil {
		return err
	}
	header["Signature-Key"] = []string{httpsig.JKTJWTField(label, key.JWT)}
	components := append(make([]string, 0, len(derived)+len(coveredFields)), derived...)
	for _, f := range coveredFields {
		if len(header[f.header]) > 0 {
			components = append(components, f.component)
		}
	}
	var nonce [16]byte
	rand.Read(nonce[:])
	return httpsig.Sign(
		&httpsig.Request{Method: call.method, Scheme: o.Scheme, Authority: o.Authority, Target: call.target, Header: header},
		key.Signer,
		httpsig.Params{Label: label, Components: components, Created: c.self.Now(), Nonce: b64.Encode(nonce[:])},
	)
}
