package handshake

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

const idp = "https://idp.example"

// A provider's token is the bindings in clear. It counts what it is asked.
type provider struct {
	minted, verified int
	down             error
}

func bindings(b identity.Binding) string { return fmt.Sprint(b.Receiver, b.Nonce, b.Sender) }

// serve has a accept its tokens, and with a subject present one.
func (p *provider) serve(t *testing.T, a *agent, subject string, accepted ...string) {
	if accepted == nil {
		accepted = []string{identity.OIDC, identity.PinnedKey}
	}
	a.VerifyOIDC = func(token string, _ identity.Hint, b identity.Binding) error {
		if p.verified++; token != bindings(b) {
			return fault.IdentityFailed.Errorf("the token is for another message")
		}
		return nil
	}
	if subject != "" {
		a.publish(t, func(m *manifest.Manifest) {
			m.AcceptedIdentityTypes, m.IdentityHint = accepted, identity.Hint{Type: identity.OIDC, Issuer: idp, Subject: subject}
		})
		a.OIDC = &OIDC{Manifest: a.Manifest, Token: func(b identity.Binding) (string, error) {
			p.minted++
			return bindings(b), p.down
		}}
	}
	a.publish(t, func(m *manifest.Manifest) { m.AcceptedIdentityTypes = accepted })
}

func newOIDCRun(t *testing.T, subjectA, subjectB string) (*run, *provider) {
	r, p := newRun(t, keys.Ed25519), &provider{}
	p.serve(t, r.a, subjectA)
	p.serve(t, r.b, subjectB)
	return r, p
}

func vouchedAs(s *Session) string {
	if s.Peer.Issuer == "" {
		return ""
	}
	return s.Peer.Subject
}

func TestEitherSideMayUseOIDC(t *testing.T) {
	for _, subjects := range [][2]string{{"alice", "bob"}, {"alice", ""}, {"", "bob"}, {"", ""}} {
		r, p := newOIDCRun(t, subjects[0], subjects[1])
		r.until(finished)
		assert.Equal(t, subjects, [2]string{vouchedAs(r.b.session), vouchedAs(r.a.session)})
		assert.Equal(t, p.minted, p.verified)
	}
}

func TestNothingIsMintedOrVerifiedForAStranger(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*run)
		code  fault.Code
	}{
		"its subject": {func(r *run) { r.b.trusts = false }, fault.IdentityFailed},
		"its issuer": {func(r *run) {
			r.b.publish(t, func(m *manifest.Manifest) { m.AcceptedTrustAnchors = []string{idp + "/"} })
		}, fault.IncompatibleTrustAnchors},
		"no verifier": {func(r *run) { r.b.VerifyOIDC = nil }, fault.KeyResolutionFailed},
	} {
		r, p := newOIDCRun(t, "alice", "bob")
		c.spoil(r.until(hello))
		assert.ErrorIs(t, r.deliver(hello, r.messages[hello]), c.code, name)
		assert.Equal(t, provider{minted: 1}, *p, name)
		assert.Zero(t, r.b.signatures, name)
	}
}

func TestATokenIsForOneMessage(t *testing.T) {
	for _, n := range roundOne {
		r, _ := newOIDCRun(t, "alice", "bob")
		sender, _ := r.ends(n)
		sender.OIDC.Token = func(b identity.Binding) (string, error) {
			b.Nonce[0]++
			return bindings(b), nil
		}
		assert.ErrorIs(t, r.until(n).deliver(n, r.messages[n]), fault.IdentityFailed)
	}
}

func TestOurKeyStandsInForAToken(t *testing.T) {
	r, p := newOIDCRun(t, "alice", "bob")
	p.down = errors.New("down")
	r.until(finished)
	assert.Empty(t, vouchedAs(r.a.session)+vouchedAs(r.b.session))

	p.serve(t, r.b, "", identity.OIDC)
	_, _, err := Initiate(r.a.Config, r.b.Manifest)
	assert.ErrorIs(t, err, p.down, "for a peer that takes no key")
}

func TestNoTokenGoesToAPeerThatDoesNotTrustOurIssuer(t *testing.T) {
	r, p := newOIDCRun(t, "alice", "")
	r.b.publish(t, func(m *manifest.Manifest) {
		m.AcceptedIdentityTypes, m.AcceptedTrustAnchors = []string{identity.OIDC}, []string{"https://other.example"}
	})
	_, _, err := Initiate(r.a.Config, r.b.Manifest)
	require.ErrorIs(t, err, fault.IncompatibleTrustAnchors)
	assert.Zero(t, p.minted)
}
