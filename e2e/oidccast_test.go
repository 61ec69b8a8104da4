package e2e

import (
	"crypto/rand"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/credential/oidc/oidctest"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/localapi"
	"github.com/parley-agents/parley/manifest"
)

// A fleet is a world with an identity provider, and one agent behind all its nodes.
type fleet struct {
	*web
	idp   *oidctest.Provider
	agent *agent
}

func newFleet(t testing.TB) fleet {
	w := newWeb(t)
	return fleet{w, oidctest.New(t, w.now), newAgent(t)}
}

// member returns a node that is not yet started.
func (f fleet) member(name, config string) *node {
	n := f.node(name).serving(f.agent.URL)
	n.write("idp.crt", f.idp.CA)
	n.write("web.crt", f.certPEM)
	n.write("web.key", f.keyPEM)
	return f.set(n, config)
}

func (f fleet) set(n *node, config string) *node {
	if n.configure("ca: [idp.crt, web.crt]\n%s", config); n.daemon != nil {
		require.NoError(f.t, n.daemon.Reload())
	}
	return n
}

// client is the settings of one who gets tokens from the token endpoint.
func (f fleet) client(subject string) string {
	return fmt.Sprintf("oidc: {issuer: %q, subject: %q, client_id: %[2]q}\n", f.idp.Issuer, subject)
}

// command is those of one who gets them with curl, with more of the query.
func (f fleet) command(subject, query, more string) string {
	testenv.Program(f.t, "curl")
	script := fmt.Sprintf(`curl -sSf --noproxy '*' --cacert idp.crt "%s%s?sub=%s&aud=$PARLEY_AUDIENCE%s"`, f.idp.Issuer, oidctest.Plain, subject, query)
	return fmt.Sprintf("oidc: {issuer: %q, subject: %q, token_command: [sh, -c, %q], %s}\n", f.idp.Issuer, subject, script, more)
}

func (f fleet) anchor(more string) string {
	return fmt.Sprintf("trust_anchors: [{issuer: %q, %s}]\n", f.idp.Issuer, more)
}

// trust has n allow "call" to a subject, which is reached at the given nodes.
func (f fleet) trust(n *node, name, subject string, at ...*node) {
	peer := localapi.Peer{Name: name, Issuer: f.idp.Issuer, Subject: subject, Allow: []string{"call"}}
	for _, other := range at {
		peer.Endpoints = append(peer.Endpoints, other.Endpoints...)
	}
	n.put(peer)
}

// pair starts two members that know each other by OIDC alone.
func (f fleet) pair(more string) (alice, bob *node) {
	alice, bob = f.member("alice", f.client("alice")+more).start(), f.member("bob", f.client("bob")+more).start()
	f.trust(alice, "bob", "bob", bob)
	f.trust(bob, "alice", "alice", alice)
	return alice, bob
}

// reborn has a new member, with a new key, take over the address of n.
func (f fleet) reborn(n *node, config string) *node {
	n.stop()
	next := f.member(n.Name, config)
	next.Listen = n.Listen
	return next.start()
}

func (n *node) issuer(use string) localapi.Issuer {
	for _, issuer := range n.daemon.Status().Issuers {
		if issuer.Use == use {
			return issuer
		}
	}
	n.t.Fatalf("%s has no issuer to %s", n.Name, use)
	return localapi.Issuer{}
}

func (n *node) awaitIssuerKeys() {
	eventually(n.t, "the issuer's keys", func() bool { return n.issuer("verify").Ready })
}

func (n *node) lastRefusedHandshake() string {
	refused := n.decisions("handshake", "refuse")
	require.NotEmpty(n.t, refused)
	return refused[len(refused)-1].Reason
}

// A vouchedCaller says hello with a token of the test's making.
type vouchedCaller struct {
	*caller
	idp    *oidctest.Provider
	theirs *manifest.Manifest
	hint   identity.Hint
}

func (f fleet) caller(to *node, subject string) *vouchedCaller {
	c := to.stranger()
	return &vouchedCaller{c, f.idp, c.manifest(), identity.Hint{Type: identity.OIDC, Issuer: f.idp.Issuer, Subject: subject}}
}

// helloWith has sign turn the right claims into the token.
func (c *vouchedCaller) helloWith(sign func(oidctest.Claims) string) []byte {
	m := manifest.Manifest{
		AID: c.aid, DisplayName: "caller", HandshakeEndpoint: "https://caller.invalid/hello",
		AcceptedIdentityTypes: []string{identity.OIDC, identity.PinnedKey}, AcceptedTrustAnchors: []string{c.idp.Issuer},
		OfferedCapabilities: []string{"parley.peer"}, PublishedAt: c.now(), ExpiresAt: c.now().Add(time.Hour),
	}
	keyed := must(manifest.Sign(m, c.root, rand.Reader))
	m.IdentityHint = c.hint
	theirs := *c.theirs
	theirs.AcceptedTrustAnchors = []string{c.hint.Issuer}
	_, hello, err := handshake.Initiate(handshake.Config{
		Signer: c.root, Manifest: keyed, Now: c.now, Policy: func(handshake.Peer) ([]string, bool) { return nil, false },
		OIDC: &handshake.OIDC{Manifest: must(manifest.Sign(m, c.root, rand.Reader)), Token: func(b identity.Binding) (string, error) {
			return sign(c.idp.Claims(c.hint.Subject, b.Receiver.String(), b64.Encode(b.Nonce[:]), b.Sender.Key().Thumbprint())), nil
		}},
	}, &theirs)
	require.NoError(c.t, err)
	return hello
}
