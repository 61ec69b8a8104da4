package handshake

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/aitp/aitptest"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

const tctForPeer = "payload/tct_for_peer/tct"

func at01(m *manifest.Manifest) { m.Version = aitp.Version01 }

func newRun01(t testing.TB) *run {
	r := newRun(t, keys.Ed25519)
	r.a.publish(t, at01)
	r.b.publish(t, at01)
	return r
}

func canonical(t testing.TB, value any, without ...string) []byte {
	data, err := json.Marshal(value)
	require.NoError(t, err)
	data, err = strictjson.CanonicalWithout(data, without...)
	require.NoError(t, err)
	return data
}

// resign01 is a second reading of the signing inputs, for message n of r.
func (r *run) resign01(n int, changes map[string]any) []byte {
	sender, receiver := r.ends(n)
	m := aitptest.Open(r.t, r.messages[n])
	for path, value := range changes {
		m.Set(path, value)
	}
	sign := func(path string, input []byte) {
		if changes[path] == nil {
			m.Set(path, aitptest.Sign(r.t, sender.key, input))
		}
	}
	sent := uint64(m.Get("timestamp").(float64))
	if n < commit {
		nonce, _ := b64.Decode(m.Get("payload/pop_nonce").(string))
		m.SignManifest("payload/manifest", sender.key)
		sign("payload/identity/proof", fmt.Appendf(nil, "aitp-pinned-key-v1\x00%s\x00%s\x00%s\x00%s\x00%s",
			sender.aid(), receiver.aid(), m.Get("message_id"), binary.BigEndian.AppendUint64(nil, sent), nonce))
	} else {
		sign(tctForPeer+"/signature", canonical(r.t, m.Get(tctForPeer), "signature"))
	}
	sign("signature", fmt.Appendf(nil, "%s|%d|%s|%x", m.Get("message_id"), sent, sender.aid(), sha256.Sum256(canonical(r.t, m.Get("payload")))))
	return m.Bytes()
}

func Test01SignsWhatTheSpecificationSays(t *testing.T) {
	r := newRun01(t).until(finished)
	for n := range finished {
		assert.Equal(t, string(r.messages[n]), string(r.resign01(n, nil)), "message %d", n)
	}
	presented, err := VerifyTCT(r.a.session.Held.Token, r.b.aid(), epoch)
	require.NoError(t, err)
	assert.Equal(t, r.b.session.Issued, presented)
	assert.Equal(t, aitp.Version01, presented.Version())

	respelled, err := VerifyTCT(strings.ReplaceAll(presented.Token, ",", ", "), r.b.aid(), epoch)
	require.NoError(t, err)
	assert.Equal(t, presented.Token, respelled.Token)
}

func Test01Refusals(t *testing.T) {
	probe := newRun01(t).until(hello)
	first := aitptest.Open(t, probe.messages[hello])
	nonce, _ := b64.Decode(first.Get("payload/pop_nonce").(string))
	proof := func(format string, args ...any) map[string]any {
		return map[string]any{"payload/identity/proof": aitptest.Sign(t, probe.a.key, fmt.Appendf(nil, format, args...))}
	}
	third := newAgent(t, keys.Ed25519, 3).aid()
	for _, c := range []struct {
		name    string
		n       int
		changes map[string]any
		want    fault.Code
	}{
		{"the two-field proof", hello, proof("%s|%d", first.Get("message_id"), epoch.Unix()), fault.IdentityFailed},
		{"the proof of 0.3", hello, proof("aitp-pinned-key-v1\x00%s\x00%s\x00%s\x00%d\x00%s",
			probe.a.aid(), probe.b.aid(), first.Get("message_id"), epoch.Unix(), nonce), fault.IdentityFailed},
		{"an unknown identity", hello, map[string]any{"payload/identity/type": "did", "payload/manifest/identity_hint/type": "did"}, fault.IdentityFailed},
		{"a Manifest of 0.3", hello, map[string]any{"payload/manifest/version": "aitp/0.3"}, fault.ManifestVersionUnknown},
		{"a Manifest of 0.2", ack, map[string]any{"payload/manifest/version": "aitp/0.2"}, fault.ManifestVersionUnknown},
		{"an ack of 0.3", ack, map[string]any{"version": "aitp/0.3"}, fault.UnknownVersion},
		{"a commit of 0.3", commit, map[string]any{"version": "aitp/0.3"}, fault.UnknownVersion},
		{"a voucher", commit, map[string]any{"payload/grant_voucher": "a.b.c"}, fault.UnknownField},
		{"a TCT of 0.2", commit, map[string]any{tctForPeer + "/version": "aitp/0.2"}, fault.UnknownVersion},
		{"a TCT of 0.3", commitAck, map[string]any{tctForPeer + "/version": "aitp/0.3"}, fault.UnknownVersion},
		{"a TCT's signature", commit, map[string]any{tctForPeer + "/signature": strings.Repeat("A", 86)}, fault.TCTSignatureInvalid},
		{"a TCT's issuer", commit, map[string]any{tctForPeer + "/issuer": third.String()}, fault.TCTSignatureInvalid},
		{"a TCT's audience", commit, map[string]any{tctForPeer + "/audience": third.String()}, fault.AudienceMismatch},
		{"a TCT's key", commit, map[string]any{tctForPeer + "/binding/cnf": third.EncodedKey()}, fault.AudienceMismatch},
		{"a TCT's expiry", commit, map[string]any{tctForPeer + "/expires_at": epoch.Unix()}, fault.TCTExpired},
		{"a TCT's grants", commit, map[string]any{tctForPeer + "/grants": []string{"admin"}}, fault.GrantOverflow},
		{"a TCT's members", commit, map[string]any{tctForPeer + "/more": 1}, fault.UnknownField},
	} {
		r := newRun01(t).until(c.n)
		assert.ErrorIs(t, r.deliver(c.n, r.resign01(c.n, c.changes)), c.want, c.name)
	}

	probe.b.trusts = false
	assert.ErrorIs(t, probe.deliver(hello, probe.messages[hello]), fault.IdentityFailed, "possession alone")
}

func Test02IsRefusedByName(t *testing.T) {
	r := newRun01(t).until(hello)
	for _, path := range []string{"version", "payload/manifest/version"} {
		assert.ErrorContains(t, r.deliver(hello, r.resign01(hello, map[string]any{path: "aitp/0.2"})), "aitp/0.2, which parley does not speak")
	}
}

func TestRevisionIsNeverNegotiated(t *testing.T) {
	old, current := newRun01(t).until(hello), newRun(t, keys.Ed25519).until(hello)
	for _, pair := range [][2]*run{{old, current}, {current, old}} {
		ours, theirs := pair[0], pair[1]
		_, _, err := Initiate(ours.a.Config, theirs.b.Manifest)
		assert.ErrorIs(t, err, fault.ManifestVersionUnknown)
		assert.ErrorIs(t, ours.deliver(hello, theirs.messages[hello]), fault.UnknownVersion)

		ours.b.Version = func(Peer) string { return theirs.a.Manifest.Version }
		assert.ErrorIs(t, ours.deliver(hello, ours.messages[hello]), fault.UnknownVersion)
		assert.Zero(t, ours.b.signatures)
	}

	r, mark := newRun01(t), aitp.Version01
	r.b.Version = func(Peer) string { return mark }
	r.until(commit)
	mark = aitp.Version
	assert.ErrorIs(t, r.deliver(commit, r.messages[commit]), fault.UnknownVersion, "the mark went between the rounds")
}

// Each message that an agent signs, in either role, is offered under each name.
func Test01MessageTypeCarriesNoWeight(t *testing.T) {
	for n, name := range []string{TypeHello, TypeHelloAck, TypeCommit, TypeCommitAck} {
		for source := range finished {
			r := newRun01(t).until(n)
			sender, receiver := r.ends(n)
			other := &run{t: t, a: sender, b: receiver}
			if source%2 == 1 {
				other.a, other.b = receiver, sender
			}
			renamed := aitptest.Open(t, other.until(source).messages[source]).Set("message_type", name).Bytes()
			if err := r.deliver(n, renamed); source != hello || n != hello {
				assert.Error(t, err, "message %d as a %s", source, name)
			} else {
				assert.NoError(t, err)
			}
		}
	}
}

func Test01EnvelopeExtensionsReachNobody(t *testing.T) {
	r := newRun01(t)
	for n := range finished {
		added := aitptest.Open(t, r.until(n).messages[n]).Set("extensions", aitptest.Object{"com.example.admin": true})
		require.NoError(t, r.deliver(n, added.Bytes()))
	}
	assert.Empty(t, r.a.session.Peer.Extensions)
	assert.Empty(t, r.b.session.Peer.Extensions)

	r = newRun01(t).until(hello)
	added := aitptest.Open(t, r.messages[hello]).Set("payload/extensions", aitptest.Object{"com.example.admin": true})
	assert.ErrorIs(t, r.deliver(hello, added.Bytes()), fault.InvalidSignature)
}

func TestChallengeIsInTheRevisionOfItsTCT(t *testing.T) {
	r := newRun01(t).until(finished)
	held, current := r.a.session.Held, *r.a.session.Held
	current.Token = "a.b.c"
	exchange := func(challenged, answered *TCT) error {
		c, err := NewChallenge(challenged, epoch, r.b.Rand)
		require.NoError(t, err)
		header, err := c.Header(r.b, epoch, r.b.Rand)
		require.NoError(t, err)
		answer, err := AnswerChallenge(header, answered, r.a, false, epoch, r.a.Rand)
		if err != nil {
			return err
		}
		response, err := ParsePoPResponse(answer, epoch)
		require.NoError(t, err)
		return c.Verify(response, held, epoch)
	}
	assert.NoError(t, exchange(held, held))
	assert.ErrorIs(t, exchange(&current, held), fault.PoPChallengeInvalid)
	assert.ErrorIs(t, exchange(&current, &current), fault.PoPResponseInvalid)
}

func Test01KnownAnswers(t *testing.T) {
	type vector struct {
		ID, Challenge string
		Object        json.RawMessage
		Canonical     string `json:"jcs_canonical_hex"`
		Signature     string `json:"signature_b64url"`
	}
	var file struct{ Vectors []vector }
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "aitp/0.1/known-answer/jcs-sha256.json"), &file))
	vectors := map[string]vector{}
	for _, v := range file.Vectors {
		vectors[v.ID] = v
	}
	assert.Equal(t, vectors["kat-manifest-001"].Canonical, hex.EncodeToString(canonical(t, vectors["kat-manifest-001"].Object)))
	issuer, holder := newAgent(t, keys.Ed25519, 0), "aid:pubkey:A6EHv_POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg"
	subject, err := identity.ParseAID(holder)
	require.NoError(t, err)
	const jti = "550e8400-e29b-41d4-a716-446655440000"

	token, err := revision01{}.signTCT(issuer, &tctClaims{ID: jti, Audience: subject, grantClaims: grantClaims{
		Version: aitp.Version01, Issuer: issuer.aid(), Subject: subject, Grants: []string{"macp.mode.task.v1"}, IssuedAt: 1711900000, ExpiresAt: 1711903600,
	}})
	require.NoError(t, err)
	assert.Equal(t, vectors["kat-tct-001"].Canonical, hex.EncodeToString(aitptest.Open(t, []byte(token)).Delete("tct/signature").Bytes()))

	// The only signed TCTs are those inside a session bundle.
	participants := aitptest.Open(t, vectors["kat-session-bundle-001"].Object).Get("session_bundle/participants").([]any)
	require.Len(t, participants, 2)
	for _, p := range participants {
		_, err := VerifyTCT(string(canonical(t, p, "aid")), issuer.aid(), epoch)
		assert.NoError(t, err)
	}

	list := RevocationList{
		Version: aitp.Version01, Issuer: issuer.aid(), PublishedAt: epoch, ExpiresAt: epoch.Add(time.Hour),
		Entries: []Revocation{{ID: jti, RevokedAt: epoch.Add(1000 * time.Second)}},
	}
	snapshot, err := SignRevocationList(list, issuer)
	require.NoError(t, err)
	wrapped, _ := hex.DecodeString(vectors["kat-revocation-001"].Canonical)
	m := aitptest.Open(t, snapshot)
	assert.Equal(t, aitptest.Sign(t, issuer, wrapped), m.Get("signature"))
	read, err := VerifyRevocationList(m.Set("signature", aitptest.Sign(t, issuer, canonical(t, m.Get("revocation_list")))).Bytes(), issuer.aid(), epoch)
	require.NoError(t, err, "signed as the reference does")
	assert.Equal(t, list, *read)

	var challenge aitp.Nonce
	require.NoError(t, challenge.UnmarshalText([]byte(vectors["kat-manifest-pop-001"].Challenge)))
	possession, err := challenge.Sign(issuer)
	require.NoError(t, err)
	assert.Equal(t, vectors["kat-manifest-pop-001"].Signature, possession.String())
}

func Fuzz01TCT(f *testing.F) {
	r := newRun01(f).until(finished)
	issued := r.b.session.Issued
	f.Add(issued.Token)
	f.Fuzz(func(t *testing.T, token string) {
		if tct, err := VerifyTCT(token, issued.Issuer, epoch); err == nil {
			tct.Token = strings.Replace(tct.Token, `"ed25519.`, `"`, 1)
			assert.Equal(t, issued, tct)
		}
	})
}
