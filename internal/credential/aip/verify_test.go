package aip

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/trust/revocation"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/manifest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// An agent is the AIP side of one daemon. It reaches the other agents by function calls.
type agent struct {
	*Issuer
	*Revoker
	id      identity.AIP
	world   *world
	fetches int
}

type world struct {
	t      *testing.T
	now    time.Time
	agents map[string]*agent
}

func newWorld(t *testing.T) *world { return &world{t, time.Now(), map[string]*agent{}} }

// add makes an agent. If web is not empty, that is its aip:web identity.
func (w *world) add(name, web string) *agent {
	dir, now := home.Dir(w.t.TempDir()), func() time.Time { return w.now }
	id := must(keystore.In(dir).GenerateIdentity(name, keystore.KeySpec{}))
	if web != "" {
		id.AIP = must(identity.ParseAIP(web))
	}
	db, own := must(store.Open(dir.StoreFile(), now, nil)), new(keystore.Current)
	w.t.Cleanup(func() { db.Close() })
	own.Store(keystore.NewKeys(id, now))
	trusted := trust.NewCurrent(must(trust.Build(must(config.Load("", config.Flags{})), nil, id.AID)))
	a := &agent{id: id.AIP, world: w}
	self := must(OpenIdentity(dir, id, trusted, false, now))
	verifier, list := NewVerifier(self, a), must(revocation.Open(db, id.AIP, new(reload.Loader), now))
	a.Issuer = must(OpenIssuer(db, IssuerOptions{
		Keys: own, Trust: trusted, Identity: self, Verifier: verifier, CheckRevoked: list.Check, Now: now,
		References: must(OpenReferences(db, origin.Origin{}, verifier, fetch.Network{})),
	}))
	a.Revoker, w.agents[name] = must(OpenRevoker(db, verifier, list, a)), a
	return a
}

func (a *agent) Document(_ context.Context, id identity.AIP) (*manifest.IdentityDocument, error) {
	a.fetches++
	for _, other := range a.world.agents {
		if other.id == id {
			return other.Identity.describe(), nil
		}
	}
	return nil, fault.AIPIdentityUnresolvable
}

func (*agent) Refresh(context.Context, identity.AIP) bool         { return false }
func (*agent) Tell(context.Context, string, string, []byte) error { return fault.Unreachable }

func (a *agent) Get(_ context.Context, peer, _ string) ([]byte, error) {
	return a.world.agents[peer].list.Page(0)
}

func (a *agent) grant(to *agent, scope ...string) *delegation.Chain {
	return must(a.Issue(context.Background(), delegation.Grant{To: to.id, Scope: scope}, false))
}

func (a *agent) withdrawn(chain *delegation.Chain) error {
	return a.Withdrawn(context.Background(), a.Trust.Load(), chain)
}

func anyIssuer(identity.AIP) (delegation.VerifyOptions, error) {
	return delegation.VerifyOptions{}, nil
}
func noIssuer(identity.AIP) (delegation.VerifyOptions, error) {
	return delegation.VerifyOptions{}, fault.PeerUnknown
}

const aliceOnTheWeb = "aip:web:acme.example/alice"

func TestAnUntrustedIssuerCausesNoFetchAndIsRefusedEvenFromTheCache(t *testing.T) {
	w := newWorld(t)
	alice, carol := w.add("alice", aliceOnTheWeb), w.add("carol", "")
	token := alice.grant(carol, "call").Text

	_, err := carol.Verifier.Verify(t.Context(), token, noIssuer)
	assert.ErrorIs(t, err, fault.PeerUnknown)
	assert.Zero(t, carol.fetches)

	assert.Equal(t, alice.id, must(carol.Verifier.Verify(t.Context(), token, anyIssuer)).Issuer())
	_, err = carol.Verifier.Verify(t.Context(), token, noIssuer)
	assert.ErrorIs(t, err, fault.PeerUnknown)
}

func TestOnlyTheHolderCanDelegateAndOnlyWhatItHolds(t *testing.T) {
	w := newWorld(t)
	alice, bob, dave := w.add("alice", ""), w.add("bob", ""), w.add("dave", "")
	token := alice.grant(bob, "tool:read", "tool:write").Text
	pass := func(by *agent, scope string) error {
		_, err := by.Delegate(t.Context(), token, delegation.Grant{To: dave.id, Scope: []string{scope}, Context: "a test"})
		return err
	}
	assert.NoError(t, pass(bob, "tool:read"))
	assert.ErrorIs(t, pass(bob, "tool:*"), fault.AIPScopeInsufficient)
	assert.Error(t, pass(dave, "tool:read"))
}

func TestACompletedTokenAllowsNoCall(t *testing.T) {
	w := newWorld(t)
	alice, bob := w.add("alice", ""), w.add("bob", "")
	done := must(bob.Complete(t.Context(), alice.grant(bob, "call").Text, delegation.Completion{
		Status: "completed", ResultHash: "sha256:" + strings.Repeat("0", 64),
	}))
	for _, verifier := range []*agent{alice, bob} { // bob has it in his cache
		_, err := verifier.Verifier.Verify(t.Context(), done.Text, anyIssuer)
		assert.ErrorIs(t, err, fault.AIPTokenMalformed)
	}
}

func TestAVerifierLearnsOfARevocationFromTheIssuersFeed(t *testing.T) {
	w := newWorld(t)
	alice, bob, carol := w.add("alice", ""), w.add("bob", ""), w.add("carol", "")
	peers := []config.Peer{{Name: "alice", AIP: alice.id.String(), Endpoints: []string{"https://alice.example"}}}
	carol.Trust.Store(must(trust.Build(carol.Trust.Load().Config, peers, identity.AID{})))
	parent := alice.grant(bob, "call")
	child := must(bob.Delegate(t.Context(), parent.Text, delegation.Grant{To: carol.id, Context: "a test"}))

	must(alice.Revoke(t.Context(), parent.Text))
	assert.ErrorIs(t, carol.withdrawn(child), fault.AIPKeyRevoked)
	assert.NoError(t, carol.withdrawn(alice.grant(carol, "other")))
	assert.NoError(t, bob.withdrawn(child), "bob has no way to reach alice")
}

func TestRemovingAKeyWithdrawsWhatItSigned(t *testing.T) {
	w := newWorld(t)
	alice, carol := w.add("alice", aliceOnTheWeb), w.add("carol", "")
	old := alice.grant(carol, "call")
	require.NoError(t, alice.Identity.RotateKey(0, time.Hour))
	require.NoError(t, carol.withdrawn(old))

	require.NoError(t, alice.Identity.RemoveKey("key-1"))
	assert.ErrorIs(t, carol.withdrawn(old), fault.AIPKeyRevoked)
	assert.NoError(t, carol.withdrawn(alice.grant(carol, "call")))
}

func TestAnIdentityProofWorksForOneRootKeyUntilItExpires(t *testing.T) {
	w := newWorld(t)
	alice, carol := w.add("alice", aliceOnTheWeb), w.add("carol", "")
	_, proof, err := alice.CredentialsFor(t.Context(), carol.grant(alice, "call").Text)
	require.NoError(t, err)
	prove := func(id identity.AIP, caller *agent) error {
		_, err := carol.Verifier.Prove(t.Context(), id, caller.Keys.Load().AID.Key(), proof)
		return err
	}
	assert.NoError(t, prove(alice.id, alice))
	assert.ErrorIs(t, prove(alice.id, carol), fault.AIPSignatureInvalid)
	assert.ErrorIs(t, prove(carol.id, alice), fault.AIPSignatureInvalid)
	w.now = w.now.Add(proofLife)
	assert.ErrorIs(t, prove(alice.id, alice), fault.AIPSignatureInvalid)
}
