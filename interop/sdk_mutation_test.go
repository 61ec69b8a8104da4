package interop_test

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/wire/aitp/aitptest"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

var (
	oracleSuites   = map[string]keys.Algorithm{"ed25519": keys.Ed25519, "p256": keys.ES256}
	oracleMessages = []string{handshake.TypeHello, handshake.TypeHelloAck, handshake.TypeCommit, handshake.TypeCommitAck}
)

// A twin is one agent twice over: in the SDK and in parley, with the same key.
type twin struct {
	name     string
	suite    string
	key      *keys.PrivateKey
	aid      identity.AID
	document string // the SDK's Manifest
	config   handshake.Config
	requests *json.Encoder
	replies  *json.Decoder
}

// newTwins returns an initiator and a responder that pin each other.
func newTwins(t *testing.T, initiatorSuite, responderSuite string) [2]*twin {
	cmd := python(t, "mutation_oracle.py")
	cmd.Stderr = os.Stderr
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })

	twins := [2]*twin{{name: "alice", suite: initiatorSuite}, {name: "bob", suite: responderSuite}}
	requests, replies := json.NewEncoder(stdin), json.NewDecoder(stdout)
	for _, w := range twins {
		w.requests, w.replies = requests, replies
		w.key, err = keys.Generate(oracleSuites[w.suite])
		require.NoError(t, err)
		w.aid, err = identity.NewAID(w.key.Public())
		require.NoError(t, err)
	}
	for i, w := range twins {
		peer := twins[1-i].aid
		w.document = w.must(t, "new", hex.EncodeToString(w.key.Seed()), w.suite, w.name, peer.String())
		ours, err := manifest.Sign(*w.published(t), w.key, rand.Reader)
		require.NoError(t, err)
		w.config = handshake.Config{Signer: w.key, Manifest: ours, Policy: func(p handshake.Peer) ([]string, bool) {
			return []string{"*"}, p.AID.Key() == peer.Key()
		}}
	}
	return twins
}

func (w *twin) published(t *testing.T) *manifest.Manifest {
	m, err := manifest.VerifyDocument([]byte(w.document), time.Now())
	require.NoError(t, err)
	return m
}

// ask returns the SDK's result, or why it refused.
func (w *twin) ask(t *testing.T, op string, args ...string) (result, refusal string) {
	require.NoError(t, w.requests.Encode(map[string]any{"agent": w.name, "op": op, "args": args}))
	var reply struct {
		Result  []string `json:"result"`
		Refusal string   `json:"refusal"`
	}
	require.NoError(t, w.replies.Decode(&reply))
	if reply.Refusal != "" {
		return "", reply.Refusal
	}
	return reply.Result[0], ""
}

func (w *twin) must(t *testing.T, op string, args ...string) string {
	result, refusal := w.ask(t, op, args...)
	require.Empty(t, refusal, op)
	return result
}

// sdkTranscript runs the SDK against itself, and stops before message n is received.
func sdkTranscript(t *testing.T, twins [2]*twin, n int) []string {
	messages := []string{twins[0].must(t, "initiate", twins[1].document)}
	for i := range n {
		messages = append(messages, twins[1-i%2].must(t, oracleMessages[i], messages[i]))
	}
	return messages
}

// parleyVerdict has parley take the place of the last message's receiver. It
// draws the nonce that the SDK drew, so both judge the same bytes in the same state.
func parleyVerdict(t *testing.T, twins [2]*twin, earlier []string, last []byte) error {
	n := len(earlier)
	config := twins[1-n%2].config
	if n > 0 {
		nonce, err := b64.Decode(aitptest.Open(t, []byte(earlier[1-n%2])).Get("payload/pop_nonce").(string))
		require.NoError(t, err)
		config.Rand = io.MultiReader(bytes.NewReader(bytes.Repeat(nonce, 2)), rand.Reader)
	}
	e, err := handshake.ParseEnvelope(last, time.Now())
	if err != nil {
		return err
	}
	switch n {
	case 0:
		_, _, err = handshake.Respond(config, e)
		return err
	case 2:
		responder, _, err := handshake.Respond(config, oracleEnvelope(t, earlier[0]))
		require.NoError(t, err)
		_, _, err = responder.ConsumeCommit(e)
		return err
	}
	initiator, _, err := handshake.Initiate(config, twins[1].config.Manifest)
	require.NoError(t, err)
	if n == 1 {
		_, err = initiator.ConsumeAck(e)
		return err
	}
	_, err = initiator.ConsumeAck(oracleEnvelope(t, earlier[1]))
	require.NoError(t, err)
	_, err = initiator.ConsumeCommitAck(e)
	return err
}

func oracleEnvelope(t *testing.T, message string) *handshake.Envelope {
	e, err := handshake.ParseEnvelope([]byte(message), time.Now())
	require.NoError(t, err)
	return e
}

var memberMutations = map[string]func(m *aitptest.Message, path string){
	"removed":         func(m *aitptest.Message, path string) { m.Delete(path) },
	"null":            func(m *aitptest.Message, path string) { m.Set(path, nil) },
	"wrong type":      func(m *aitptest.Message, path string) { m.Set(path, true) },
	"unknown sibling": func(m *aitptest.Message, path string) { m.Set(path+"_too", "x") },
	"raised":          func(m *aitptest.Message, path string) { m.Set(path, raisedValue(m.Get(path))) },
	"lowered":         func(m *aitptest.Message, path string) { m.Set(path, loweredValue(m.Get(path))) },
}

// raisedValue keeps a value's form: one character differs, a day is added, or a list grows.
func raisedValue(value any) any {
	switch value := value.(type) {
	case string:
		i, c := len(value)-2, "a"
		if value[i] == 'a' {
			c = "b"
		}
		return value[:i] + c + value[i+1:]
	case float64:
		return value + 24*60*60
	case []any:
		return append(value, "urn:more")
	}
	return []any{value}
}

func loweredValue(value any) any {
	switch value := value.(type) {
	case string:
		return ""
	case float64:
		return value - 2*24*60*60
	case []any:
		return []any{}
	}
	return aitptest.Object{}
}

// enriched adds the optional members that the SDK leaves out.
func enriched(t *testing.T, message string, sender, receiver *twin, keepVoucher bool) []byte {
	m := aitptest.Open(t, []byte(message))
	for _, path := range []string{"extensions", "payload/extensions", "payload/identity/extensions", "payload/tct/claims/ext"} {
		m.Set(path, aitptest.Object{"com.example.note": "hello"})
	}
	if !keepVoucher {
		m.Delete("payload/grant_voucher")
	}
	return m.Resign(sender.key, receiver.aid.String())
}

// One difference is intended, and too small for these alterations to reach:
// parley lets a TCT's iat lie up to handshake.MaxSkew ahead, and the SDK does not.
func TestParleyAcceptsNothingThatTheSDKRefuses(t *testing.T) {
	for n, messageType := range oracleMessages {
		for name, sign := range signings {
			t.Run(messageType+"/"+name, func(t *testing.T) {
				t.Parallel()
				// Each round has a message each way, so its members meet both suites.
				mutateEachMember(t, newTwins(t, "ed25519", "p256"), n, sign)
			})
		}
	}
}

// A signing ends the editing of a message.
type signing func(m *aitptest.Message, sender, receiver *twin) []byte

var signings = map[string]signing{
	"not signed again": func(m *aitptest.Message, _, _ *twin) []byte { return m.Bytes() },
	"envelope signed":  func(m *aitptest.Message, sender, _ *twin) []byte { return m.Seal(sender.key) },
	"everything signed": func(m *aitptest.Message, sender, receiver *twin) []byte {
		return m.Resign(sender.key, receiver.aid.String())
	},
}

func mutateEachMember(t *testing.T, twins [2]*twin, n int, sign signing) {
	sender, receiver := twins[n%2], twins[1-n%2]
	judge := func(path string, mutate func(*aitptest.Message, string)) (refusal string, err error) {
		transcript := sdkTranscript(t, twins, n)
		// A voucher that no longer mirrors the TCT would hide a missing check of the TCT.
		original := enriched(t, transcript[n], sender, receiver, !strings.HasPrefix(path, "payload/tct"))
		m := aitptest.Open(t, original)
		mutate(m, path)
		message := sign(m, sender, receiver)
		_, refusal = receiver.ask(t, oracleMessages[n], string(message))
		// The SDK's sessions leave the envelope's signature to their transport.
		if refusal == "" {
			_, refusal = receiver.ask(t, "verify_envelope", string(message))
		}
		return refusal, parleyVerdict(t, twins, transcript[:n], message)
	}

	for _, path := range []string{"payload", "payload/tct"} {
		refusal, err := judge(path, func(*aitptest.Message, string) {})
		require.Empty(t, refusal, "the control")
		require.NoError(t, err, "the control")
	}
	var cases, refused, stricter int
	for _, path := range aitptest.Open(t, enriched(t, sdkTranscript(t, twins, n)[n], sender, receiver, true)).Paths() {
		for mutation, mutate := range memberMutations {
			cases++
			if refusal, err := judge(path, mutate); refusal != "" {
				refused++
				assert.Error(t, err, "%s %s: the SDK says %s", path, mutation, refusal)
			} else if err != nil {
				stricter++
				t.Logf("only parley refuses %s %s: %v", path, mutation, err)
			}
		}
	}
	t.Logf("%d alterations: the SDK refuses %d, and parley %d more", cases, refused, stricter)
	assert.Greater(t, refused, cases/2, "most alterations should be refused")
}

func TestSDKHandshakeOverPipes(t *testing.T) {
	for suite := range oracleSuites {
		t.Run(suite+"/parley initiates", func(t *testing.T) {
			twins := newTwins(t, suite, suite)
			us, sdk := twins[0], twins[1]
			initiator, hello, err := handshake.Initiate(us.config, sdk.published(t))
			require.NoError(t, err)
			commit, err := initiator.ConsumeAck(oracleEnvelope(t, sdk.must(t, handshake.TypeHello, string(hello))))
			require.NoError(t, err)
			session, err := initiator.ConsumeCommitAck(oracleEnvelope(t, sdk.must(t, handshake.TypeCommit, string(commit))))
			require.NoError(t, err)
			useSDKSession(t, us, sdk, session)
		})
		t.Run(suite+"/parley responds", func(t *testing.T) {
			twins := newTwins(t, suite, suite)
			sdk, us := twins[0], twins[1]
			hello := sdk.must(t, "initiate", string(us.config.Manifest.Document()))
			responder, ack, err := handshake.Respond(us.config, oracleEnvelope(t, hello))
			require.NoError(t, err)
			session, commitAck, err := responder.ConsumeCommit(oracleEnvelope(t, sdk.must(t, handshake.TypeHelloAck, string(ack))))
			require.NoError(t, err)
			assert.Contains(t, sdk.must(t, handshake.TypeCommitAck, string(commitAck)), session.Issued.Token)
			useSDKSession(t, us, sdk, session)
		})
	}
}

// useSDKSession runs the challenge exchange and revocation in both directions.
func useSDKSession(t *testing.T, us, sdk *twin, session *handshake.Session) {
	now := time.Now()
	decoded := func(header string) string {
		data, err := b64.Decode(header)
		require.NoError(t, err)
		return string(data)
	}
	assert.Equal(t, []string{"call", "parley.peer"}, session.Issued.Grants)

	theirs := sdk.must(t, "challenge", session.Held.Token)
	answer, err := handshake.AnswerChallenge(b64.Encode([]byte(theirs)), session.Held, us.key, true, now, rand.Reader)
	require.NoError(t, err)
	assert.Equal(t, us.aid.String(), sdk.must(t, "verify_answer", theirs, decoded(answer), session.Held.Token))

	ours, err := handshake.NewChallenge(session.Issued, now, rand.Reader)
	require.NoError(t, err)
	response, err := handshake.ParsePoPResponse(b64.Encode([]byte(sdk.must(t, "answer", decoded(ours.BareHeader())))), now)
	require.NoError(t, err)
	require.NoError(t, ours.Verify(response, session.Issued, now))
	header, err := ours.Header(us.key, now, rand.Reader)
	require.NoError(t, err)
	sdk.must(t, "verify_envelope", decoded(header))

	list, err := handshake.VerifyRevocationList([]byte(sdk.must(t, "revoke", session.Held.ID)), sdk.aid, now)
	require.NoError(t, err)
	assert.True(t, list.Revoked(session.Held.ID))
	snapshot, err := handshake.SignRevocationList(handshake.RevocationList{
		Issuer: us.aid, PublishedAt: now, ExpiresAt: now.Add(time.Hour),
		Entries: []handshake.Revocation{{ID: session.Issued.ID, RevokedAt: now}},
	}, us.key)
	require.NoError(t, err)
	sdk.must(t, "verify_list", string(snapshot))
}
