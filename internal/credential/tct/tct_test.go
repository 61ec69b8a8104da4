package tct_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/attestation"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/manifest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type side struct {
	*tct.Issuer
	keys *keystore.Keys
}

func newSide(t *testing.T, name string) *side {
	dir := home.Dir(t.TempDir())
	own := keystore.NewKeys(must(keystore.In(dir).GenerateIdentity(name, keystore.KeySpec{})), time.Now)
	cfg, db := must(config.Load("", config.Flags{})), must(store.Open(dir.StoreFile(), time.Now, nil))
	t.Cleanup(func() { db.Close() })
	trusted := trust.NewCurrent(must(trust.Build(cfg, nil, own.AID)))
	attestations := attestation.NewPeers(attestation.NewVerifier(t.Context(), func() *config.Config { return cfg }, fetch.Network{}, time.Now), nil)
	return &side{&tct.Issuer{
		Trust: trusted, Records: must(tct.OpenRecords(db, trusted, attestations, time.Now)), Follow: func(*manifest.Manifest) {}, Now: time.Now,
		Manifests: tct.NewManifests(trusted, must(origin.Parse("https://"+name+".example")), time.Now),
	}, own}
}

func (s *side) trustOnly(t *testing.T, peers ...config.Peer) {
	s.Trust.Store(must(trust.Build(s.Trust.Load().Config, peers, s.keys.AID)))
	s.Manifests.Reset()
	require.NoError(t, s.Records.RevokeUntrusted())
}

func (s *side) asPeer(mayDelegate bool) config.Peer {
	return config.Peer{Name: s.keys.Name, AID: s.keys.AID.String(), Allow: []string{"call"}, MayDelegate: mayDelegate}
}

// shakeHands returns the TCT that the responder gives the initiator.
func shakeHands(t *testing.T, initiator, responder *side) *handshake.TCT {
	ctx, parse := t.Context(), func(message []byte) *handshake.Envelope { return must(handshake.ParseEnvelope(message, time.Now())) }
	initiator.trustOnly(t, responder.asPeer(false))
	cfg := must(initiator.Initiating(ctx, initiator.keys, initiator.Trust.Load().ByName(responder.keys.Name)))
	first, hello, err := handshake.Initiate(cfg, must(responder.Manifests.Published(ctx, responder.keys, aitp.Version)))
	require.NoError(t, err)
	second, ack, err := handshake.Respond(must(responder.Responding(ctx, responder.keys, aitp.Version)), parse(hello))
	require.NoError(t, err)
	session, commitAck, err := second.ConsumeCommit(parse(must(first.ConsumeAck(parse(ack)))))
	require.NoError(t, err)
	require.NoError(t, responder.Records.Add(session))
	return must(first.ConsumeCommitAck(parse(commitAck))).Held
}

func TestARemovedPeersTCTStaysRevokedAndIsPublished(t *testing.T) {
	alice, bob := newSide(t, "alice"), newSide(t, "bob")
	bob.trustOnly(t, alice.asPeer(false))
	held := shakeHands(t, alice, bob)
	listed := func() bool {
		list := must(bob.Records.RevocationList(t.Context(), bob.keys, aitp.Version))
		return must(handshake.VerifyRevocationList(list, bob.keys.AID, time.Now())).Revoked(held.ID)
	}
	assert.Contains(t, held.Grants, "call")
	assert.False(t, listed())

	bob.trustOnly(t)
	bob.trustOnly(t, alice.asPeer(false))
	assert.True(t, bob.Records.IsRevoked(held.ID))
	assert.True(t, listed())
}

func TestADelegatesTCTEndsWithTheDelegatorsRightToDelegate(t *testing.T) {
	alice, bob, dave := newSide(t, "alice"), newSide(t, "bob"), newSide(t, "dave")
	bob.trustOnly(t, alice.asPeer(true))
	held := shakeHands(t, alice, bob)
	made := must(handshake.Delegate(held, dave.keys.AID, []string{"call"}, time.Minute, alice.keys.Root, time.Now()))
	delegation := must(handshake.VerifyDelegation(made.Token, bob.keys.AID, nil, time.Now()))
	redeemed := must(bob.Redeem(t.Context(), bob.keys, delegation))

	bob.trustOnly(t, alice.asPeer(false))
	assert.True(t, bob.Records.IsRevoked(redeemed.ID))
	assert.False(t, bob.Records.IsRevoked(held.ID))

	bob.trustOnly(t, alice.asPeer(true))
	assert.Nil(t, bob.Records.Delegator(bob.Trust.Load(), held.ID))
	_, err := bob.Redeem(t.Context(), bob.keys, delegation)
	assert.ErrorIs(t, err, fault.TCTRevoked)
}
