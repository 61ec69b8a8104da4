package handshake

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

var (
	epoch  = time.Unix(1711900000, 0).UTC()
	suites = []keys.Algorithm{keys.Ed25519, keys.ES256}
)

// The four messages, by their place in a handshake.
const (
	hello = iota
	ack
	commit
	commitAck
	finished
)

// An agent is a Config that a test can steer. It counts its signatures.
type agent struct {
	Config
	key        *keys.PrivateKey
	signatures int
	now        time.Time
	allow      []string
	trusts     bool
	session    *Session
}

func newAgent(t testing.TB, alg keys.Algorithm, seed byte) *agent {
	key, err := keys.FromSeed(alg, bytes.Repeat([]byte{seed}, 32))
	require.NoError(t, err)
	a := &agent{key: key, now: epoch, allow: []string{"*"}, trusts: true}
	a.Config = Config{
		Signer: a,
		Policy: func(Peer) ([]string, bool) { return a.allow, a.trusts },
		Now:    func() time.Time { return a.now },
		Rand:   rand.NewChaCha8([32]byte{seed}),
	}
	a.publish(t, func(*manifest.Manifest) {})
	return a
}

func (a *agent) Public() keys.PublicKey { return a.key.Public() }

func (a *agent) Sign(message []byte) ([]byte, error) {
	a.signatures++
	return a.key.Sign(message)
}

func (a *agent) aid() identity.AID { return a.Manifest.AID }

func (a *agent) publish(t testing.TB, change func(*manifest.Manifest)) {
	m := manifest.Manifest{
		DisplayName: "agent", HandshakeEndpoint: "https://agent.example/hello",
		OfferedCapabilities: []string{"call", "tool:*", "tool:search"}, AcceptedTrustAnchors: []string{"https://idp.example"},
		PublishedAt: epoch, ExpiresAt: epoch.Add(24 * time.Hour),
	}
	change(&m)
	var err error
	a.Manifest, err = manifest.Sign(m, a.key, a.Rand)
	require.NoError(t, err)
}

// A run is one handshake, from a to b.
type run struct {
	t         testing.TB
	a, b      *agent
	initiator *Initiator
	responder *Responder
	messages  [][]byte
}

func newRun(t testing.TB, alg keys.Algorithm) *run {
	return &run{t: t, a: newAgent(t, alg, 1), b: newAgent(t, alg, 2)}
}

func (r *run) ends(n int) (sender, receiver *agent) {
	if n%2 == 0 {
		return r.a, r.b
	}
	return r.b, r.a
}

// until carries messages, and stops when message n has been sent.
func (r *run) until(n int) *run {
	if r.initiator == nil {
		initiator, first, err := Initiate(r.a.Config, r.b.Manifest)
		require.NoError(r.t, err)
		r.initiator, r.messages = initiator, [][]byte{first}
	}
	for i := len(r.messages) - 1; i < n; i++ {
		require.NoError(r.t, r.deliver(i, r.messages[i]))
	}
	return r
}

// deliver hands data to the receiver of message n, as that message.
func (r *run) deliver(n int, data []byte) error {
	_, receiver := r.ends(n)
	e, err := ParseEnvelope(data, receiver.now)
	if err != nil {
		return err
	}
	var reply []byte
	switch n {
	case hello:
		r.responder, reply, err = Respond(r.b.Config, e)
	case ack:
		reply, err = r.initiator.ConsumeAck(e)
	case commit:
		r.b.session, reply, err = r.responder.ConsumeCommit(e)
	case commitAck:
		r.a.session, err = r.initiator.ConsumeCommitAck(e)
	}
	if err == nil {
		r.messages = append(r.messages, reply)
	}
	return err
}
