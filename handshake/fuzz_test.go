package handshake

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
)

// requireSameContent holds a fuzzer to what it can do without the key: spell a
// signed document another way.
func requireSameContent(t *testing.T, want, got []byte) {
	want, err := strictjson.CanonicalWithout(want, "signature")
	require.NoError(t, err)
	got, err = strictjson.CanonicalWithout(got, "signature")
	require.NoError(t, err)
	require.Equal(t, string(want), string(got))
}

func FuzzMessage(f *testing.F) {
	for n, message := range newRun(f, keys.Ed25519).until(commitAck).messages {
		f.Add(uint8(n), message)
	}
	f.Fuzz(func(t *testing.T, place uint8, data []byte) {
		n := int(place % finished)
		r := newRun(t, keys.Ed25519).until(n)
		if err := r.deliver(n, data); err != nil {
			require.NotEqual(t, fault.Internal, fault.CodeOf(err))
			return
		}
		requireSameContent(t, r.messages[n], data)
	})
}

func FuzzVerifyTCT(f *testing.F) {
	tct := newRun(f, keys.Ed25519).until(finished).a.session.Held
	f.Add(tct.Token)
	f.Fuzz(func(t *testing.T, token string) {
		_, err := VerifyTCT(token, tct.Issuer, epoch)
		require.Equal(t, token == tct.Token, err == nil)
		require.NotEqual(t, fault.Internal, fault.CodeOf(err))
	})
}

func FuzzChallengeExchange(f *testing.F) {
	r := newRun(f, keys.Ed25519)
	x, bare := newExchange(r, false), newExchange(r, true)
	for _, header := range []string{x.header, x.response, bare.header, bare.response} {
		f.Add(x.open(header).Bytes())
	}
	challenge := x.open(x.header).Bytes()
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := AnswerChallenge(b64.Encode(data), x.tct, x.a, false, epoch, x.a.Rand); err != nil {
			require.ErrorIs(t, err, fault.PoPChallengeInvalid)
		} else {
			requireSameContent(t, challenge, data)
		}
		if err := x.verify(b64.Encode(data), epoch); err != nil {
			require.ErrorIs(t, err, fault.PoPResponseInvalid)
		}
	})
}

func FuzzVerifyRevocationList(f *testing.F) {
	a := newAgent(f, keys.Ed25519, 1)
	signed := snapshot(f, a, Revocation{otherID, epoch, "reason"})
	f.Add(signed)
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := VerifyRevocationList(data, a.aid(), epoch); err != nil {
			require.NotEqual(t, fault.Internal, fault.CodeOf(err))
			return
		}
		requireSameContent(t, signed, data)
	})
}

func FuzzParseError(f *testing.F) {
	f.Add(ErrorBody("IDENTITY_FAILED", "no"))
	f.Add([]byte(`{"message_type":"error","payload":{"code":"A","reason":"\n"}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		if code, message, ok := ParseError(body); ok {
			againCode, againMessage, _ := ParseError(ErrorBody(code, message))
			require.Equal(t, [2]string{code, message}, [2]string{againCode, againMessage})
		}
	})
}
