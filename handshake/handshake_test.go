package handshake

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/wire/aitp/aitptest"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

func TestSignedExamples(t *testing.T) {
	for _, file := range testenv.Vectors(t, "aitp/0.3/known-answer/signed-examples/envelope/*.json") {
		data, err := os.ReadFile(file)
		require.NoError(t, err)
		v := aitptest.Open(t, data)
		verify := func() error {
			data, err := json.Marshal(v.Get("envelope"))
			require.NoError(t, err)
			e, err := parseEnvelope(data, epoch)
			require.NoError(t, err)
			return e.verify(e.Sender)
		}
		require.NoError(t, verify(), file)
		var refused int
		for name, value := range v.Get("_must_not_verify").(aitptest.Object) {
			if strings.HasSuffix(name, "_signature") {
				v.Set("envelope/signature", value)
				assert.ErrorIs(t, verify(), fault.InvalidSignature, name)
				refused++
			}
		}
		assert.NotZero(t, refused)
	}
}

func TestHandshake(t *testing.T) {
	for _, algA := range suites {
		for _, algB := range suites {
			r := &run{t: t, a: newAgent(t, algA, 1), b: newAgent(t, algB, 2)}
			r.a.Extensions = map[string]json.RawMessage{"com.example": []byte(`"<a>"`)}
			r.b.allow = []string{"tool:search"}
			r.until(finished)
			a, b := r.a.session, r.b.session
			assert.Equal(t, a.Issued, b.Held)
			assert.Equal(t, b.Issued, a.Held)
			assert.Equal(t, r.b.aid(), a.Peer.AID)
			assert.Equal(t, r.a.Extensions, b.Peer.Extensions)
			assert.Equal(t, []string{"tool:search"}, a.Held.Grants)
			assert.Equal(t, epoch.Add(time.Hour), a.Held.ExpiresAt)
			assert.True(t, r.responder.Done())

			e, err := ParseEnvelope(r.messages[commit], epoch)
			require.NoError(t, err)
			assert.Equal(t, r.responder.Nonce(), e.NonceEcho)
		}
	}
}

func TestTranscriptIsReproducible(t *testing.T) {
	first, second := newRun(t, keys.Ed25519).until(finished), newRun(t, keys.Ed25519).until(finished)
	assert.Equal(t, first.messages, second.messages)
	third := (&run{t: t, a: first.a, b: first.b}).until(finished)
	assert.NotEqual(t, first.responder.Nonce(), third.responder.Nonce())
}

func TestGrantsAreRequestedOfferedAndAllowed(t *testing.T) {
	names := rapid.SliceOfDistinct(rapid.SampledFrom([]string{"a", "a*", "ab", "b", "*", attestationGrant}), rapid.ID)
	rapid.Check(t, func(rt *rapid.T) {
		requested, offered, allowed := names.Draw(rt, "requested"), names.Draw(rt, "offered"), names.Draw(rt, "allowed")
		want := slices.DeleteFunc(slices.Clone(requested), func(c string) bool {
			return c == attestationGrant || !slices.Contains(offered, c) || !capability.Covers(allowed, c)
		})
		r := newRun(t, keys.Ed25519)
		r.a.Request = func(*manifest.Manifest) []string { return requested }
		r.b.publish(t, func(m *manifest.Manifest) { m.OfferedCapabilities = offered })
		r.b.allow = allowed
		if len(want) == 0 {
			require.ErrorIs(rt, r.deliver(hello, r.until(hello).messages[hello]), fault.PolicyViolation)
		} else {
			require.ElementsMatch(rt, want, r.until(finished).a.session.Held.Grants)
		}
	})
}

func TestPolicyNarrowedBetweenRounds(t *testing.T) {
	r := newRun(t, keys.Ed25519).until(commit)
	r.b.allow = []string{"call"}
	assert.Equal(t, []string{"call"}, r.until(finished).a.session.Held.Grants)
}

func TestStrayMessageLeavesTheHandshakeUsable(t *testing.T) {
	for _, n := range []int{ack, commit, commitAck} {
		r := newRun(t, keys.Ed25519).until(n)
		strangers := (&run{t: t, a: newAgent(t, keys.Ed25519, 3), b: newAgent(t, keys.Ed25519, 4)}).until(n)
		for _, stray := range [][]byte{
			strangers.messages[n],
			r.messages[n-1],
			r.altered(n, edits{"signature": forged}),
			r.altered(n, edits{"signature": forged, "payload/manifest/signature": forged}),
		} {
			require.Error(t, r.deliver(n, stray))
		}
		assert.NotNil(t, r.until(finished).a.session)
	}
}

func TestSignedFailureEndsTheHandshake(t *testing.T) {
	for _, n := range []int{ack, commit, commitAck} {
		r := newRun(t, keys.Ed25519)
		require.ErrorIs(t, r.deliver(n, r.altered(n, edits{"payload/pop_nonce_echo": otherNonce})), fault.NonceMismatch)
		assert.ErrorIs(t, r.deliver(n, r.messages[n]), fault.InvalidEnvelope)
		assert.Equal(t, n != ack, r.responder.Done())
	}
}

func TestMessageCountsOnce(t *testing.T) {
	r := newRun(t, keys.Ed25519).until(finished)
	for _, n := range []int{ack, commit, commitAck} {
		assert.ErrorIs(t, r.deliver(n, r.messages[n]), fault.InvalidEnvelope)
		again := (&run{t: t, a: r.a, b: r.b}).until(n)
		assert.ErrorIs(t, again.deliver(n, r.messages[n]), fault.NonceMismatch)
	}
}

func TestHelloCannotBePassedOn(t *testing.T) {
	r := newRun(t, keys.Ed25519).until(hello)
	r.b = newAgent(t, keys.Ed25519, 3)
	assert.ErrorIs(t, r.deliver(hello, r.messages[hello]), fault.IdentityFailed)
}

func TestPendingHandshakeExpires(t *testing.T) {
	r := newRun(t, keys.Ed25519)
	late := r.altered(commit, edits{"timestamp": at(301)})
	r.b.now = epoch.Add(301 * time.Second)
	assert.ErrorIs(t, r.deliver(commit, late), fault.TimestampExpired)
	assert.True(t, r.responder.Done())
}

func TestClocksMayDiffer(t *testing.T) {
	r := newRun(t, keys.Ed25519)
	r.b.now = epoch.Add(MaxSkew)
	assert.False(t, r.until(finished).a.session.Held.IssuedAt.After(r.a.now), "iat must not lie ahead of the slower clock")
}

func TestTCTEndsWithItsManifest(t *testing.T) {
	r := newRun(t, keys.Ed25519)
	r.b.publish(t, func(m *manifest.Manifest) { m.ExpiresAt = epoch.Add(time.Minute) })
	assert.Equal(t, r.b.Manifest.ExpiresAt, r.until(finished).a.session.Held.ExpiresAt)

	r = (&run{t: t, a: r.a, b: r.b}).until(commit)
	r.b.now = r.b.Manifest.ExpiresAt
	assert.ErrorIs(t, r.deliver(commit, r.messages[commit]), fault.ManifestExpired)
}

func tagged(t *testing.T, a *agent) *agent {
	aid := "aid:pubkey:ed25519:" + a.aid().EncodedKey()
	a.publish(t, func(m *manifest.Manifest) { require.NoError(t, m.AID.UnmarshalText([]byte(aid))) })
	return a
}

func TestSpellingIsEchoed(t *testing.T) {
	r := newRun(t, keys.Ed25519)
	tagged(t, r.a)
	assert.Contains(t, r.until(finished).b.session.Issued.Subject.String(), ":ed25519:")
}

func TestReceivedTextNeedNotBeCanonical(t *testing.T) {
	r := newRun(t, keys.Ed25519).until(hello)
	var indented bytes.Buffer
	require.NoError(t, json.Indent(&indented, bytes.ReplaceAll(r.messages[hello], []byte("call"), []byte(`\u0063all`)), "", "\t"))
	assert.NoError(t, r.deliver(hello, indented.Bytes()))
}

func TestHandshakeWithOneself(t *testing.T) {
	a, same := newAgent(t, keys.Ed25519, 1), tagged(t, newAgent(t, keys.Ed25519, 1))
	_, _, err := Initiate(a.Config, same.Manifest)
	assert.ErrorIs(t, err, fault.IdentityFailed)

	r := newRun(t, keys.Ed25519).until(hello)
	r.b = same
	assert.ErrorIs(t, r.deliver(hello, r.altered(hello, nil)), fault.IdentityFailed)
}

func TestInitiateRefuses(t *testing.T) {
	r := newRun(t, keys.Ed25519)
	for name, change := range map[string]func(*Config){
		"no policy":         func(c *Config) { c.Policy = nil },
		"another's key":     func(c *Config) { c.Signer = r.b },
		"unsigned Manifest": func(c *Config) { c.Manifest = &manifest.Manifest{AID: r.a.aid()} },
		"no randomness":     func(c *Config) { c.Rand = strings.NewReader("") },
		"bad request":       func(c *Config) { c.Request = func(*manifest.Manifest) []string { return []string{"a b"} } },
		"oversized hello": func(c *Config) {
			c.Request = func(*manifest.Manifest) []string { return []string{strings.Repeat("a", MaxMessageSize)} }
		},
	} {
		cfg := r.a.Config
		change(&cfg)
		_, _, err := Initiate(cfg, r.b.Manifest)
		assert.Error(t, err, name)
	}

	r.b.publish(t, func(m *manifest.Manifest) { m.AcceptedIdentityTypes = []string{} })
	_, _, err := Initiate(r.a.Config, r.b.Manifest)
	assert.ErrorIs(t, err, fault.IncompatibleIdentityType)
	r.a.now = r.b.Manifest.ExpiresAt
	_, _, err = Initiate(r.a.Config, r.b.Manifest)
	assert.ErrorIs(t, err, fault.ManifestExpired)
}

// BenchmarkHandshake runs both roles, and reports the cost in verifications by
// crypto/ed25519.
func BenchmarkHandshake(b *testing.B) {
	for _, alg := range suites {
		b.Run(string(alg), func(b *testing.B) {
			r := newRun(b, alg)
			for b.Loop() {
				(&run{t: b, a: r.a, b: r.b}).until(finished)
			}
			each := b.Elapsed() / time.Duration(b.N)

			key := ed25519.NewKeyFromSeed(make([]byte, 32))
			signature, start := ed25519.Sign(key, nil), time.Now()
			for range b.N {
				ed25519.Verify(key.Public().(ed25519.PublicKey), nil, signature)
			}
			b.ReportMetric(float64(each)*float64(b.N)/float64(time.Since(start)), "verifications/op")
		})
	}
}
