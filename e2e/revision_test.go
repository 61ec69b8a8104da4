package e2e

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/localapi"
	"github.com/parley-agents/parley/manifest"
)

// mark pins a peer again, for one revision of AITP.
func (n *node) mark(peer *node, revision string) {
	n.put(localapi.Peer{Name: peer.Name, AID: peer.AID, Endpoints: peer.Endpoints, Allow: []string{"call"}, AITP: revision})
}

func TestRevisionChangesOnlyWhenBothSidesSaySo(t *testing.T) {
	p := newPair(t, "")
	served := func() { assert.Equal(t, "alice", p.alice.get("http://bob/notes").echo().Header.Get("Parley-Peer")) }
	served()
	for i, revision := range []string{"0.1", "0.3"} {
		// Alice still holds a TCT of the other revision.
		p.bob.mark(p.alice, revision)
		p.alice.get("http://bob/notes").refused(fault.UnknownVersion, revision)
		p.alice.mark(p.bob, revision)
		served()
		served()
		assert.Equal(t, i+2, p.bob.handshakes())
	}
	p.alice.mark(p.bob, "0.1")
	p.alice.get("http://bob/notes").refused(fault.UnknownVersion)
}

func TestWellKnownPathsStayAt03(t *testing.T) {
	p := newPair(t, "")
	p.bob.mark(p.alice, "0.1")
	c := p.bob.stranger()
	assert.Equal(t, "aitp/0.3", c.manifest().Version)
	assert.Equal(t, "aitp/0.3", c.revocations().Version)

	document := c.document(manifest.WellKnownPath + "?aitp=0.1")
	assert.Equal(t, document, c.document(manifest.WellKnownPath+"?aitp=0.1"), "signed once")
	old := must(manifest.VerifyDocument(document, c.now()))
	assert.Equal(t, "aitp/0.1", old.Version)
	list := func() *handshake.RevocationList {
		data := c.document(strings.TrimPrefix(old.RevocationListURI, c.public.String()))
		return must(handshake.VerifyRevocationList(data, c.receiver, c.now()))
	}
	assert.Equal(t, "aitp/0.1", list().Version)

	p.alice.mark(p.bob, "0.1")
	p.alice.get("http://bob/notes").echo()
	require.NoError(t, p.bob.api.RemovePeer(t.Context(), "alice"))
	assert.Len(t, list().Entries, 1)
}

func TestRevisionsThatCannotBeSpoken(t *testing.T) {
	alice, bob := sidecar.New(t, "alice"), sidecar.New(t, "bob")
	alice.OK("init", "--name", "alice", "--alg", "p256")
	alice.Start()
	bob.Start()
	for revision, reason := range map[string]string{"0.2": "aitp/0.2, which parley does not speak", "1": `"aitp/1"`, "0.1": "Ed25519 keys only"} {
		result := bob.Run("peer", "add", "alice", alice.Status.AID, "--aitp", revision)
		assert.NotZero(t, result.Exit)
		assert.Contains(t, result.Stderr, reason)
	}
	alice.Pin(bob, "--aitp", "0.1")
	assert.Contains(t, alice.Fails("UNKNOWN_VERSION", "ping", "bob"), "Ed25519 keys only")
}

func TestNothingIsDelegableAt01(t *testing.T) {
	p := newPair(t, "")
	delegable := func(revision string) (n int) {
		p.bob.put(localapi.Peer{Name: "alice", AID: p.alice.AID, Allow: []string{"call"}, MayDelegate: true, AITP: revision})
		p.alice.mark(p.bob, revision)
		p.alice.get("http://bob/notes").echo()
		for _, tct := range must(p.bob.api.TCTs(t.Context())) {
			if tct.Delegable {
				n++
			}
		}
		return n
	}
	assert.Equal(t, 1, delegable("0.3"))
	assert.Zero(t, delegable("0.1"), "neither the new TCT nor the one from before")
}
