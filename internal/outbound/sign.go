package outbound

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/wire/origin"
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

// sign is signAs under jkt-jwt, with the call's AIP token if it has one.
func (c *Client) sign(ctx context.Context, call *call, o origin.Origin, header http.Header, derived []string) error {
	key, err := c.addToken(ctx, call.token, header)
	if err != nil {
		return err
	}
	return c.signAs(jktJWT(key), call, o, header, derived)
}

// signAs adds a signature with a fresh nonce to header. Each attempt gets its own.
func (c *Client) signAs(p profile, call *call, o origin.Origin, header http.Header, derived []string) error {
	// The agent's own would name another signer, or be signed as if they were ours.
	delete(header, "Signature-Key")
	delete(header, "Signature-Agent")
	components := append(make([]string, 0, len(derived)+len(coveredFields)+1), derived...)
	if p.key != "" {
		header["Signature-Key"] = []string{p.key}
	}
	if p.agent != "" {
		header["Signature-Agent"], components = []string{p.agent}, append(components, p.agentComponent)
	}
	for _, f := range coveredFields {
		if len(header[f.header]) > 0 {
			components = append(components, f.component)
		}
	}
	var nonce [16]byte
	rand.Read(nonce[:])
	now := c.self.Now()
	params := httpsig.Params{Label: label, Components: components, Created: now, Nonce: cmp.Or(p.nonce, b64.Encode(nonce[:])), KeyID: p.keyID, Tag: p.tag}
	if p.bounded {
		params.Created, params.Expires, params.Alg = now.Add(-self.Backdate), now.Add(signatureLife), "ed25519"
	}
	return httpsig.Sign(&httpsig.Request{Method: call.method, Scheme: o.Scheme, Authority: o.Authority, Target: call.target, Header: header}, p.signer, params)
}

// signInDialect is signAs for a service, whose verifier may have quirks.
func (s *service) signInDialect(p profile, call *call, header http.Header) error {
	to := s.entry.URL
	derived := serviceComponents(to, call.target)
	switch s.entry.Dialect {
	case config.DialectKeyID:
		p.keyID = p.signer.Public().Thumbprint()
	case config.DialectPyAAuth:
		derived = []string{"@method", "@authority", "@path"}
		if _, query, _ := strings.Cut(call.target, "?"); query != "" {
			derived = append(derived, "@query")
		}
	}
	err := s.client.signAs(p, call, to, header, derived)
	if err == nil && s.entry.Dialect == config.DialectPyAAuth {
		header.Set("Signature", label+"="+toBase64URL.Replace(strings.TrimPrefix(header.Get("Signature"), label)))
	}
	return err
}

var toBase64URL = strings.NewReplacer("+", "-", "/", "_", "=", "")
