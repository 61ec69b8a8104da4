package handshake

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/aitp/aitptest"
	"github.com/parley-agents/parley/keys"
)

// An exchange is b's challenge to a, in one form, and a's answer.
type exchange struct {
	*run
	tct              *TCT
	challenge        *Challenge
	header, response string
}

func newExchange(r *run, bare bool) (x exchange) {
	x.run, x.tct = r, r.until(finished).a.session.Held
	var err error
	x.challenge, err = NewChallenge(x.tct, epoch, r.b.Rand)
	require.NoError(r.t, err)
	if x.header = x.challenge.BareHeader(); !bare {
		x.header, err = x.challenge.Header(r.b, epoch, r.b.Rand)
		require.NoError(r.t, err)
	}
	x.response, err = AnswerChallenge(x.header, x.tct, r.a, bare, epoch, r.a.Rand)
	require.NoError(r.t, err)
	return x
}

func (x exchange) verify(header string, now time.Time) error {
	response, err := ParsePoPResponse(header, now)
	if err != nil {
		return err
	}
	return x.challenge.Verify(response, x.tct, now)
}

func (x exchange) open(header string) *aitptest.Message {
	data, err := b64.Decode(header)
	require.NoError(x.t, err)
	return aitptest.Open(x.t, data)
}

func TestChallengeExchange(t *testing.T) {
	spelled := newRun(t, keys.Ed25519)
	tagged(t, spelled.a)
	tagged(t, spelled.b)
	for _, r := range []*run{newRun(t, keys.Ed25519), newRun(t, keys.ES256), spelled} {
		for _, bare := range []bool{false, true} {
			x := newExchange(r, bare)
			response, err := ParsePoPResponse(x.response, epoch)
			require.NoError(t, err)
			assert.Equal(t, bare, response.Bare)
			assert.Equal(t, x.challenge.Nonce, response.Nonce)
			assert.NoError(t, x.verify(x.response, epoch))
			assert.ErrorIs(t, x.verify(x.response, epoch.Add(time.Minute)), fault.PoPChallengeInvalid)
			assert.ErrorIs(t, x.verify(newExchange(r, bare).response, epoch), fault.PoPResponseInvalid)
		}
	}
}

func TestAnswerChallengeRefuses(t *testing.T) {
	x, stranger := newExchange(newRun(t, keys.Ed25519), false), newAgent(t, keys.Ed25519, 3)
	bare := x.challenge.BareHeader()
	before := x.a.signatures
	for name, data := range map[string][]byte{
		"empty":          nil,
		"another TCT":    x.open(x.header).Set("payload/tct_jti", otherID).Seal(x.b.key),
		"another issuer": x.open(x.header).Set("sender/agent_id", stranger.aid().String()).Seal(stranger),
		"forged":         x.open(x.header).Seal(stranger),
		"stale":          x.open(x.header).Set("timestamp", at(-301)).Seal(x.b.key),
		"another type":   x.open(x.header).Set("message_type", "tct").Seal(x.b.key),
		"long nonce":     x.open(x.header).Set("payload/nonce", otherKey).Seal(x.b.key),
		"too long":       x.open(x.header).Set("extensions", edits{"a": strings.Repeat("a", maxPoPHeader)}).Seal(x.b.key),
		"bare, expired":  x.open(bare).Set("expires_at", at(-301)).Bytes(),
		"bare, timeless": x.open(bare).Delete("expires_at").Bytes(),
	} {
		_, err := AnswerChallenge(b64.Encode(data), x.tct, x.a, true, epoch, x.a.Rand)
		assert.ErrorIs(t, err, fault.PoPChallengeInvalid, name)
	}
	_, err := AnswerChallenge(bare, x.tct, x.a, false, epoch, x.a.Rand)
	assert.ErrorIs(t, err, fault.PoPChallengeInvalid, "the bare form is opt-in")
	assert.Equal(t, before, x.a.signatures)
}

func TestVerifyResponseRefuses(t *testing.T) {
	x, thief := newExchange(newRun(t, keys.Ed25519), false), newAgent(t, keys.Ed25519, 3)
	published := aitptest.Open(t, x.a.Manifest.Object())
	for name, data := range map[string][]byte{
		"empty":       nil,
		"another TCT": x.open(x.response).Set("payload/tct_jti", otherID).Seal(x.a),
		"bad proof":   x.open(x.response).Set("payload/pop_signature", aitptest.Sign(t, x.a, nil)).Seal(x.a),
		"relayed":     x.open(x.response).Set("sender/agent_id", thief.aid().String()).Seal(thief),
		"forged":      x.open(x.response).Seal(thief),
		"the Manifest's proof": aitptest.Open(t, []byte("{}")).Set("tct_jti", x.tct.ID).
			Set("nonce_echo", published.Get("proof_of_possession/challenge")).
			Set("pop_signature", published.Get("proof_of_possession/signature")).Bytes(),
	} {
		assert.ErrorIs(t, x.verify(b64.Encode(data), epoch), fault.PoPResponseInvalid, name)
	}
}
