package handshake

import (
	"bytes"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// suspend returns the responder's state, once the commit is on its way.
func (r *run) suspend() []byte {
	state, err := r.until(commit).responder.Suspend()
	require.NoError(r.t, err)
	return state
}

func (r *run) resume(state []byte) (err error) {
	r.responder, err = Resume(r.b.Config, state)
	return err
}

func TestAResumedHandshakeEndsAsItWouldHave(t *testing.T) {
	for _, alg := range suites {
		direct, moved := newRun(t, alg), newRun(t, alg)
		direct.a.Extensions = map[string]json.RawMessage{"com.example.note": json.RawMessage(`{"a":"<b>"}`)}
		moved.a.Extensions = direct.a.Extensions
		state := moved.suspend()
		// The other process has signed a Manifest of its own.
		moved.b.publish(t, func(m *manifest.Manifest) { m.OfferedCapabilities = []string{"other"} })
		require.NoError(t, moved.resume(state))
		want, got := direct.until(finished).b.session, moved.until(finished).b.session
		require.Equal(t, want.Issued.Grants, got.Issued.Grants)
		require.Equal(t, want.Held.ID, got.Held.ID)
		require.Equal(t, []any{want.Peer.AID, want.Peer.Subject, want.Peer.Extensions}, []any{got.Peer.AID, got.Peer.Subject, got.Peer.Extensions})

		_, err := moved.responder.Suspend()
		require.ErrorContains(t, err, "ended")
	}
}

func TestAResumedHandshakeIsCheckedAsAnyOther(t *testing.T) {
	for code, change := range map[fault.Code]func(*run){
		fault.IdentityFailed:   func(r *run) { r.b.trusts = false },
		fault.TimestampExpired: func(r *run) { r.b.now = r.b.now.Add(maxPending + time.Second) },
		fault.NonceMismatch: func(r *run) {
			r.messages[commit] = (&run{t: t, a: r.a, b: r.b}).until(commit).messages[commit]
		},
	} {
		r := newRun(t, keys.Ed25519)
		state := r.suspend()
		change(r)
		require.NoError(t, r.resume(state))
		require.ErrorIs(t, r.deliver(commit, r.messages[commit]), code)
	}
}

func TestResumeRefuses(t *testing.T) {
	r := newRun(t, keys.Ed25519)
	state := r.suspend()
	require.ErrorContains(t, r.resume(bytes.Replace(state, []byte(`"version":1`), []byte(`"version":2`), 1)), "version")
	require.Error(t, r.resume([]byte(`{"version":1}`)))
	_, err := Resume(newAgent(t, keys.Ed25519, 3).Config, state)
	require.ErrorContains(t, err, "another key")
}

// The caller authenticates the state, but no state may issue a TCT to a key that did not commit.
func FuzzResume(f *testing.F) {
	f.Add(newRun(f, keys.Ed25519).suspend())
	f.Fuzz(func(t *testing.T, state []byte) {
		r := newRun(t, keys.Ed25519).until(commit)
		if r.resume(state) == nil && r.deliver(commit, r.messages[commit]) == nil {
			require.Equal(t, r.a.aid(), r.b.session.Issued.Subject)
			require.Subset(t, r.b.Manifest.OfferedCapabilities, r.b.session.Issued.Grants)
		}
	})
}
