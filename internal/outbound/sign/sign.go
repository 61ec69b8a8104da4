// Package sign adds the signature to an outgoing call, with its AIP token if it has
// one. The packages peer and service decide where the call goes and which profile it needs.
//
// Start with [Signer.Sign].
package sign

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"strings"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/servicekey"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// Label is the label of our signatures.
const Label = "sig"

// signatureLife is for the profiles that demand `expires`.
const signatureLife = 2 * time.Minute

// A Profile is what distinguishes one way of signing from the others.
type Profile struct {
	Signer keys.Signer
	// Key and Agent are the values of Signature-Key and Signature-Agent, if the profile has them.
	Key, Agent string
	// AgentComponent is the component that covers Agent.
	AgentComponent string
	// Expires adds the parameters `expires` and `alg`.
	Expires    bool
	KeyID, Tag string
	// Nonce replaces the usual random one.
	Nonce string
}

// JKTJWT returns the profile that parleys use between themselves.
func JKTJWT(key *keystore.RequestKey) Profile {
	return Profile{Signer: key.Signer, Key: httpsig.JKTJWTField(Label, key.JWT)}
}

// A Signer signs calls as this agent. It needs all of its fields.
type Signer struct {
	Keys *keystore.Current
	// CredentialsFor returns the key that must sign a call with a token, and the value of Parley-Identity.
	CredentialsFor func(ctx context.Context, token string) (*keystore.RequestKey, string, error)
	// Resolve returns the document of an aip:web identity.
	Resolve func(context.Context, identity.AIP) (*manifest.IdentityDocument, error)
	Now     func() time.Time
}

// AddToken puts a token in a header, with the proof that we may use it, and returns
// the profile to sign with. The token may be empty.
func (s *Signer) AddToken(ctx context.Context, token string, header http.Header) (Profile, error) {
	var key *keystore.RequestKey
	var proof string
	var err error
	if token == "" {
		key, err = s.Keys.Load().RequestKey(ctx)
	} else {
		key, proof, err = s.CredentialsFor(ctx, token)
	}
	if err != nil {
		return Profile{}, err
	}
	CarryToken(token, header)
	if proof != "" {
		header[field.Identity] = []string{proof}
	}
	return JKTJWT(key), nil
}

// CheckReceiver is the first half of AIP's mutual authentication. The second half is
// the check of the TLS certificate, whose host the configuration ties to the identity.
func (s *Signer) CheckReceiver(ctx context.Context, id identity.AIP) error {
	if _, err := s.Resolve(ctx, id); err != nil {
		return &SetupError{fault.From(err).WithRemedy("Nothing was sent. The receiver must serve a valid identity document at that address.")}
	}
	return nil
}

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

// PeerComponents leave out the origin, because Parley-Receiver names the receiver.
var PeerComponents = []string{"@method", "@request-target"}

// ServiceComponents are the ones that deployed verifiers agree on. None of them
// reads @query as RFC 9421 does, and some rebuild @target-uri as https always.
func ServiceComponents(o origin.Origin, target string) []string {
	components := []string{"@method", "@authority", "@path"}
	if o.Scheme == "https" {
		return append(components, "@target-uri")
	} else if strings.Contains(target, "?") {
		return append(components, "@request-target")
	}
	return components
}

// Sign is [Signer.SignAs] under jkt-jwt, with the call's AIP token if it has one.
func (s *Signer) Sign(ctx context.Context, call *Call, o origin.Origin, header http.Header, derived []string) error {
	p, err := s.AddToken(ctx, call.Token, header)
	if err != nil {
		return err
	}
	return s.SignAs(p, call, o, header, derived)
}

// SignAs adds a signature with a new nonce to the header of one attempt.
func (s *Signer) SignAs(p Profile, call *Call, o origin.Origin, header http.Header, derived []string) error {
	// If the agent set these, they would name another signer, or be signed as if they were ours.
	delete(header, "Signature-Key")
	delete(header, "Signature-Agent")
	components := append(make([]string, 0, len(derived)+len(coveredFields)+1), derived...)
	if p.Key != "" {
		header["Signature-Key"] = []string{p.Key}
	}
	if p.Agent != "" {
		header["Signature-Agent"], components = []string{p.Agent}, append(components, p.AgentComponent)
	}
	for _, f := range coveredFields {
		if len(header[f.header]) > 0 {
			components = append(components, f.component)
		}
	}
	var nonce [16]byte
	rand.Read(nonce[:])
	now := s.Now()
	params := httpsig.Params{Label: Label, Components: components, Created: now, Nonce: cmp.Or(p.Nonce, b64.Encode(nonce[:])), KeyID: p.KeyID, Tag: p.Tag}
	if p.Expires {
		params.Created, params.Expires, params.Alg = now.Add(-servicekey.Backdate), now.Add(signatureLife), "ed25519"
	}
	return httpsig.Sign(&httpsig.Request{Method: call.Method, Scheme: o.Scheme, Authority: o.Authority, Target: call.Target, Header: header}, p.Signer, params)
}
