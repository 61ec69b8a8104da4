package trust_test

import (
	"context"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/succession"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newKey() (*keys.PrivateKey, identity.AID) {
	key := must(keys.Generate(keys.Ed25519))
	return key, must(identity.NewAID(key.Public()))
}

func newAID() identity.AID {
	_, aid := newKey()
	return aid
}

func defaults() *config.Config { return must(config.Load("", config.Flags{})) }

func TestPeersThatCouldBeConfusedAreRefused(t *testing.T) {
	self, a, b := newAID(), newAID().String(), newAID().String()
	const web, issuer = "aip:web:acme.example/planner", "https://login.example"
	jkt := newAID().Key().Thumbprint()
	for name, peers := range map[string][]config.Peer{
		"our own key":  {{Name: "alice", AID: self.String()}},
		"same name":    {{Name: "alice", AID: a}, {Name: "alice", AID: b}},
		"same key":     {{Name: "alice", AID: a}, {Name: "bob", AID: a}},
		"same AIP":     {{Name: "alice", AID: a, AIP: web}, {Name: "bob", AID: b, AIP: web}},
		"same signer":  {{Name: "alice", JKT: jkt}, {Name: "bob", JKT: jkt}},
		"same subject": {{Name: "alice", Issuer: issuer, Subject: "ci"}, {Name: "bob", Issuer: issuer, Subject: "ci"}},
	} {
		_, err := trust.Build(defaults(), peers, self)
		assert.ErrorIs(t, err, fault.PeerConflict, name)
	}
}

func TestAnExactSubjectWinsAndThenTheLongestPrefix(t *testing.T) {
	const issuer = "https://login.example"
	s := must(trust.Build(defaults(), []config.Peer{
		{Name: "any", Issuer: issuer, Subject: "ci/*"}, {Name: "main", Issuer: issuer, Subject: "ci/main/*"}, {Name: "one", Issuer: issuer, Subject: "ci/main/1"},
	}, newAID()))
	for subject, want := range map[string]string{"ci/x": "any", "ci/main/2": "main", "ci/main/1": "one"} {
		assert.Equal(t, want, s.BySubject(issuer, subject).Entry.Name)
	}
	assert.Nil(t, s.BySubject(issuer, "cd/x"))
	assert.Nil(t, s.BySubject("https://other.example", "ci/x"))
}

func TestAHandshakeGrantsOnlyWhatIsOffered(t *testing.T) {
	cfg := defaults()
	cfg.Offers = []string{"call", "tool:read", "tool:write"}
	s := must(trust.Build(cfg, []config.Peer{{Name: "alice", AID: newAID().String(), Allow: []string{"tool:*", "admin"}}}, newAID()))
	assert.Equal(t, []string{"tool:read", "tool:write"}, s.Grantable(s.ByName("alice")))
}

func TestAnOpenCallEndsWhenItsPeerIsRemoved(t *testing.T) {
	self := newAID()
	with, without := must(trust.Build(defaults(), []config.Peer{{Name: "alice", AID: newAID().String()}}, self)), must(trust.Build(defaults(), nil, self))
	check := func(s *trust.Snapshot) error {
		if s.ByName("alice") == nil {
			return fault.PeerUnknown
		}
		return nil
	}
	current := trust.NewCurrent(with)
	decided := current.Epoch()
	ctx, done := current.Watch(t.Context(), decided, check)
	current.Recheck()
	require.NoError(t, ctx.Err())

	current.Store(without)
	assert.ErrorIs(t, context.Cause(ctx), fault.PeerUnknown)
	done()
	assert.Zero(t, current.OpenCalls())

	late, done := current.Watch(t.Context(), decided, check)
	defer done()
	assert.ErrorIs(t, context.Cause(late), fault.PeerUnknown, "the removal came between the decision and the watch")
}

func TestAnEditThatConflictsIsNotStored(t *testing.T) {
	dir, self, aid := newHome(t), newAID(), newAID().String()
	must(trust.Apply(dir, defaults(), self, trust.Put(config.Peer{Name: "alice", AID: aid})))
	_, err := trust.Apply(dir, defaults(), self, trust.Put(config.Peer{Name: "bob", AID: aid}))
	assert.ErrorIs(t, err, fault.PeerConflict)
	_, err = trust.Apply(dir, defaults(), self, trust.Remove("bob"))
	assert.ErrorIs(t, err, fault.NoSuchPeer)
	assert.Len(t, must(trust.In(dir).Peers()), 1)
}

func TestARotationIsFollowedOnlyIfThePinnedKeySignedIt(t *testing.T) {
	old, pinned := newKey()
	other, _ := newKey()
	self, next := newAID(), newAID()
	announcedBy := func(signer keys.Signer) *manifest.Manifest {
		chain := must(succession.Chain{}.Extend(signer, pinned, next, time.Now()))
		return &manifest.Manifest{AID: next, Extensions: map[string]json.RawMessage{succession.Extension: must(json.Marshal(chain))}}
	}
	dir := newHome(t)
	s := must(trust.Apply(dir, defaults(), self, trust.Put(config.Peer{Name: "alice", AID: pinned.String(), NoFollow: true})))
	assert.Nil(t, s.Rotation(announcedBy(old)), "no_follow")

	s = must(trust.Apply(dir, defaults(), self, trust.Put(config.Peer{Name: "alice", AID: pinned.String()})))
	assert.Nil(t, s.Rotation(announcedBy(other)))
	must(trust.In(dir).Follow(s, self, s.Rotation(announcedBy(old))))

	s = must(trust.Read(dir, defaults(), self))
	assert.Equal(t, "alice", s.Pinned(next.Key()).Entry.Name)
	assert.Nil(t, s.Pinned(pinned.Key()), "the old key starts no new call")
	assert.NotNil(t, s.PinnedOrFormer(pinned.Key()))
}
