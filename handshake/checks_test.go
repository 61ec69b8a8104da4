package handshake

import (
	"crypto/elliptic"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/aitp/aitptest"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// edits maps a path in a message to its new value. Nil removes the member, and
// a function computes the value.
type edits = map[string]any

type computed func(m *aitptest.Message, sender, receiver *agent) any

const (
	otherID  = "770e8400-e29b-41d4-a716-446655441007"
	otherKey = "O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik"
	otherAID = "aid:pubkey:" + otherKey
	claim    = "payload/tct/claims/"
)

var (
	anyMessage = []int{hello, ack, commit, commitAck}
	roundOne   = []int{hello, ack}
	roundTwo   = []int{commit, commitAck}

	otherNonce = b64.Encode(make([]byte, 16))
	forged     = computed(func(_ *aitptest.Message, sender, _ *agent) any {
		if sender.Public().Algorithm() == keys.ES256 {
			return "p256." + b64.Encode(make([]byte, 64))
		}
		return b64.Encode(make([]byte, 64))
	})
)

func at(seconds int64) float64 { return float64(epoch.Unix() + seconds) }

func oidc(issuer string) edits {
	e := edits{}
	for _, place := range []string{"payload/identity/", "payload/manifest/identity_hint/"} {
		e[place+"type"], e[place+"issuer"], e[place+"public_key"] = "oidc", issuer, nil
	}
	return e
}

// voucher adds a voucher that mirrors the TCT but for the given claims.
func voucher(typ string, differences edits) edits {
	return edits{"payload/grant_voucher": computed(func(m *aitptest.Message, _, _ *agent) any {
		claims := edits{"src_jti": m.Get(claim + "jti")}
		for _, name := range []string{"ver", "iss", "sub", "grants", "iat", "exp"} {
			claims[name] = m.Get(claim + name)
		}
		maps.Copy(claims, differences)
		return edits{"header": edits{"alg": m.Get("payload/tct/header/alg"), "typ": typ}, "claims": claims}
	})}
}

// Each message is signed again after its edits. A row with two faults shows
// which check comes first.
var checks = []struct {
	name     string
	messages []int
	edits    edits
	want     fault.Code
}{
	{"unaltered", anyMessage, nil, ""},
	{"unknown extensions", anyMessage, edits{"extensions": edits{"a": nil}, "payload/extensions": edits{}}, ""},
	{"oldest time", anyMessage, edits{"timestamp": at(-300)}, ""},
	{"newest time", anyMessage, edits{"timestamp": at(300)}, ""},
	{"too large", anyMessage, edits{"extensions": edits{"a": strings.Repeat("a", MaxMessageSize)}}, fault.InvalidEnvelope},
	{"too old, before version", anyMessage, edits{"timestamp": at(-301), "version": "x"}, fault.TimestampExpired},
	{"too new", anyMessage, edits{"timestamp": at(301)}, fault.TimestampExpired},
	{"aitp/0.1", anyMessage, edits{"version": "aitp/0.1"}, fault.UnknownVersion},
	{"aitp/1, before shape", anyMessage, edits{"version": "aitp/1", "more": 1}, fault.UnknownVersion},
	{"aitp/0.2", anyMessage, edits{"version": "aitp/0.2"}, fault.UnknownVersion},
	{"no version", anyMessage, edits{"version": nil}, fault.UnknownVersion},
	{"unknown member", anyMessage, edits{"sender/name": "a"}, fault.UnknownField},
	{"unknown payload member", anyMessage, edits{"payload/more": 1}, fault.UnknownField},
	{"no time", anyMessage, edits{"timestamp": nil}, fault.InvalidEnvelope},
	{"upper-case id", anyMessage, edits{"message_id": strings.ToUpper(otherID)}, fault.InvalidEnvelope},
	{"version 1 id", anyMessage, edits{"message_id": strings.Replace(otherID, "-4", "-1", 1)}, fault.InvalidEnvelope},
	{"unknown type", anyMessage, edits{"message_type": "hello"}, fault.InvalidEnvelope},
	{"another type", anyMessage, edits{"message_type": "tct"}, fault.InvalidEnvelope},
	{"unknown signature tag", anyMessage, edits{"signature": "rsa." + b64.Encode(make([]byte, 64))}, fault.InvalidEnvelope},
	{"forged envelope", anyMessage, edits{"signature": forged}, fault.InvalidSignature},

	{"echo in a hello", []int{hello}, edits{"payload/pop_nonce_echo": otherNonce}, fault.UnknownField},
	{"no echo", []int{ack, commit, commitAck}, edits{"payload/pop_nonce_echo": nil}, fault.InvalidEnvelope},
	{"another responder", []int{ack}, edits{"sender/agent_id": otherAID}, fault.PeerMismatch},
	{"another's Manifest", roundOne, edits{"payload/manifest/aid": otherAID}, fault.InvalidEnvelope},
	{"Manifest version", roundOne, edits{"payload/manifest/version": "aitp/1"}, fault.ManifestVersionUnknown},
	{"Manifest shape", roundOne, edits{"payload/manifest/aid": nil}, fault.ManifestInvalid},
	{"Manifest expiry", roundOne, edits{"payload/manifest/expires_at": at(0)}, fault.ManifestExpired},
	{"Manifest proof", roundOne, edits{"payload/manifest/proof_of_possession/signature": forged}, fault.ManifestPoPFailed},
	{"Manifest signature, before identity", roundOne, edits{"payload/manifest/signature": forged, "payload/identity/proof": nil}, fault.ManifestSignatureInvalid},
	{"identity shape", roundOne, edits{"payload/identity/proof": nil}, fault.IdentityFailed},
	{"identity member", roundOne, edits{"payload/identity/more": 1}, fault.UnknownField},
	{"identity type", roundOne, edits{"payload/identity/type": "spiffe", "payload/manifest/identity_hint/type": "spiffe"}, fault.IdentityFailed},
	{"identity differs from hint", roundOne, edits{"payload/identity/subject": "admin"}, fault.IdentityFailed},
	{"identity of another key", roundOne, edits{"payload/identity/public_key": otherKey, "payload/manifest/identity_hint/public_key": otherKey}, fault.IdentityFailed},
	{"issuer is no anchor", roundOne, oidc("https://idp.example/"), fault.IncompatibleTrustAnchors},
	{"issuer has no keys", roundOne, oidc("https://idp.example"), fault.KeyResolutionFailed},
	{"identity proof, before envelope", roundOne, edits{"payload/identity/proof": forged, "signature": forged}, fault.IdentityFailed},
	{"envelope, before echo", []int{ack, commit, commitAck}, edits{"signature": forged, "payload/pop_nonce_echo": otherNonce}, fault.InvalidSignature},
	{"echo, before policy", []int{ack}, edits{"payload/pop_nonce_echo": otherNonce, "payload/requested_grants": []any{}}, fault.NonceMismatch},
	{"repeated request", roundOne, edits{"payload/requested_grants": []any{"call", "call"}}, fault.InvalidEnvelope},
	{"no request", roundOne, edits{"payload/requested_grants": []any{}}, fault.PolicyViolation},
	{"request that an offer only covers", roundOne, edits{"payload/requested_grants": []any{"tool:delete"}}, fault.PolicyViolation},

	{"another sender", roundTwo, edits{"sender/agent_id": otherAID}, fault.InvalidSignature},
	{"envelope, before payload", roundTwo, edits{"signature": forged, "payload/tct": nil}, fault.InvalidSignature},
	{"echo, before proof", roundTwo, edits{"payload/pop_nonce_echo": otherNonce, "payload/pop_signature": forged}, fault.NonceMismatch},
	{"proof, before TCT", roundTwo, edits{"payload/pop_signature": forged, "payload/tct": "x"}, fault.PoPVerificationFailed},
	{"two segments", roundTwo, edits{"payload/tct": "e30.e30"}, fault.TCTSignatureInvalid},
	{"no signature", roundTwo, edits{"payload/tct/signature": ""}, fault.TCTSignatureInvalid},
	{"typ, before claims", roundTwo, edits{"payload/tct/header/typ": typVoucher, claim + "more": 1}, fault.TokenTypMismatch},
	{"kid", roundTwo, edits{"payload/tct/header/kid": "1"}, fault.TCTSignatureInvalid},
	{"unknown claim, before alg", roundTwo, edits{claim + "more": 1, "payload/tct/header/alg": "none"}, fault.UnknownField},
	{"jti", roundTwo, edits{claim + "jti": "1"}, fault.TCTSignatureInvalid},
	{"aud as a list", roundTwo, edits{claim + "aud": []any{otherAID}}, fault.TCTSignatureInvalid},
	{"no grants", roundTwo, edits{claim + "grants": []any{}}, fault.TCTSignatureInvalid},
	{"alg none", roundTwo, edits{"payload/tct/header/alg": "none"}, fault.TokenAlgMismatch},
	{"alg by another name", roundTwo, edits{"payload/tct/header/alg": "Ed25519"}, fault.TokenAlgMismatch},
	{"TCT signature, before ver", roundTwo, edits{"payload/tct/signature": b64.Encode(make([]byte, 64)), claim + "ver": "x"}, fault.TCTSignatureInvalid},
	{"iss", roundTwo, edits{claim + "iss": otherAID}, fault.TCTSignatureInvalid},
	{"ver, before aud", roundTwo, edits{claim + "ver": "aitp/0.2", claim + "aud": otherAID}, fault.UnknownVersion},
	{"aud, before exp", roundTwo, edits{claim + "aud": otherAID, claim + "exp": at(0)}, fault.AudienceMismatch},
	{"sub", roundTwo, edits{claim + "sub": otherAID}, fault.AudienceMismatch},
	{"exp, before cnf", roundTwo, edits{claim + "exp": at(0), claim + "cnf/jkt": otherKey}, fault.TCTExpired},
	{"iat within skew", roundTwo, edits{claim + "iat": at(300)}, ""},
	{"iat ahead", roundTwo, edits{claim + "iat": at(301)}, fault.TCTExpired},
	{"cnf", roundTwo, edits{claim + "cnf/jkt": otherKey}, fault.AudienceMismatch},
	{"attestation", roundTwo, edits{claim + "grants": []any{attestationGrant}}, fault.TCTSignatureInvalid},
	{"exp with Manifest", roundTwo, edits{claim + "exp": at(86400)}, ""},
	{"exp after Manifest", roundTwo, edits{claim + "exp": at(86401)}, fault.TCTExpiresAfterManifest},
	{"grant not offered", roundTwo, edits{claim + "grants": []any{"tool:delete"}}, fault.GrantOverflow},

	{"voucher", roundTwo, voucher(typVoucher, nil), ""},
	{"voucher typ", roundTwo, voucher(typTCT, nil), fault.TokenTypMismatch},
	{"voucher ver", roundTwo, voucher(typVoucher, edits{"ver": "aitp/0.2"}), fault.UnknownVersion},
	{"voucher source", roundTwo, voucher(typVoucher, edits{"src_jti": otherID}), fault.DelegationInvalidVoucher},
	{"voucher iss", roundTwo, voucher(typVoucher, edits{"iss": otherAID}), fault.DelegationInvalidVoucher},
	{"voucher sub", roundTwo, voucher(typVoucher, edits{"sub": otherAID}), fault.DelegationInvalidVoucher},
	{"voucher iat", roundTwo, voucher(typVoucher, edits{"iat": at(0)}), fault.DelegationInvalidVoucher},
	{"voucher exp", roundTwo, voucher(typVoucher, edits{"exp": at(1)}), fault.DelegationInvalidVoucher},
	{"voucher order", roundTwo, voucher(typVoucher, edits{"grants": []any{"tool:search", "tool:*", "call"}}), fault.DelegationInvalidVoucher},
}

// altered returns message n, edited and signed again by its sender.
func (r *run) altered(n int, changes edits) []byte {
	sender, receiver := r.ends(n)
	m := aitptest.Open(r.t, r.until(n).messages[n])
	for path, value := range changes {
		switch value := value.(type) {
		case nil:
			m.Delete(path)
		case computed:
			m.Set(path, value(m, sender, receiver))
		default:
			m.Set(path, value)
		}
	}
	return m.Resign(sender.key, receiver.aid().String())
}

func TestChecks(t *testing.T) {
	for _, c := range checks {
		t.Run(c.name, func(t *testing.T) {
			for _, alg := range suites {
				for _, n := range c.messages {
					r := newRun(t, alg)
					message := r.altered(n, c.edits)
					_, receiver := r.ends(n)
					before := receiver.signatures
					err := r.deliver(n, message)
					assert.Equal(t, c.want, fault.CodeOf(err), "%s, message %d: %v", alg, n, err)
					if err != nil {
						assert.Equal(t, before, receiver.signatures, "a refused message must cost no signature")
					}
				}
			}
		})
	}
}

func TestChecksOfOurOwnSettings(t *testing.T) {
	publishing := func(change func(*manifest.Manifest)) func(*agent) {
		return func(a *agent) { a.publish(t, change) }
	}
	for name, c := range map[string]struct {
		messages []int
		change   func(receiver *agent)
		want     fault.Code
	}{
		"not pinned":        {anyMessage, func(a *agent) { a.trusts = false }, fault.IdentityFailed},
		"allowed nothing":   {anyMessage, func(a *agent) { a.allow = []string{"other"} }, fault.PolicyViolation},
		"type not accepted": {roundOne, publishing(func(m *manifest.Manifest) { m.AcceptedIdentityTypes = []string{"oidc"} }), fault.IncompatibleIdentityType},
		"grant required":    {roundTwo, publishing(func(m *manifest.Manifest) { m.RequiredPeerCapabilities = []string{"tool:x"} }), fault.InsufficientGrants},
		"revoked":           {roundTwo, func(a *agent) { a.Revoked = func(*TCT) bool { return true } }, fault.TCTRevoked},
	} {
		for _, n := range c.messages {
			r := newRun(t, keys.Ed25519).until(n)
			_, receiver := r.ends(n)
			c.change(receiver)
			if n%2 == 1 {
				r.initiator.m.Manifest, r.initiator.m.Revoked = receiver.Manifest, receiver.Revoked
			} else if n == commit {
				r.responder.m.Manifest, r.responder.m.Revoked = receiver.Manifest, receiver.Revoked
			}
			before := receiver.signatures
			assert.ErrorIs(t, r.deliver(n, r.messages[n]), c.want, "%s, message %d", name, n)
			assert.Equal(t, before, receiver.signatures, "%s, message %d", name, n)
		}
	}
}

func TestOnlyANonceOf16BytesIsSigned(t *testing.T) {
	r := newRun(t, keys.Ed25519).until(finished)
	for size := range 130 {
		nonce := b64.Encode(make([]byte, size))
		for _, n := range roundOne {
			r := newRun(t, keys.Ed25519)
			err := r.deliver(n, r.altered(n, edits{"payload/pop_nonce": nonce}))
			assert.Equal(t, size == 16, err == nil, "%d bytes in message %d: %v", size, n, err)
		}
		before := r.a.signatures
		challenge := Challenge{TCTID: r.a.session.Held.ID, Nonce: nonce, ExpiresAt: epoch}
		_, err := AnswerChallenge(challenge.BareHeader(), r.a.session.Held, r.a, true, epoch, r.a.Rand)
		assert.Equal(t, size == 16, err == nil, "%d bytes in a challenge: %v", size, err)
		assert.Equal(t, size == 16, r.a.signatures > before)
	}
}

func TestTCTWithHighSIsRefused(t *testing.T) {
	tct := newRun(t, keys.ES256).until(finished).a.session.Held
	dot := strings.LastIndexByte(tct.Token, '.')
	raw, err := b64.Decode(tct.Token[dot+1:])
	require.NoError(t, err)
	s := new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(raw[32:]))
	raw = slices.Concat(raw[:32], s.FillBytes(make([]byte, 32)))
	require.True(t, tct.Issuer.Key().Verify([]byte(tct.Token[:dot]), raw), "it is valid ECDSA")
	_, err = VerifyTCT(fmt.Sprintf("%s.%s", tct.Token[:dot], b64.Encode(raw)), tct.Issuer, epoch)
	assert.ErrorIs(t, err, fault.TCTSignatureInvalid)
}

func TestVerifyTCT(t *testing.T) {
	r := newRun(t, keys.Ed25519).until(finished)
	issued := r.b.session.Issued
	got, err := VerifyTCT(issued.Token, r.b.aid(), epoch)
	require.NoError(t, err)
	assert.Equal(t, issued, got)

	_, err = VerifyTCT(issued.Token, r.b.aid(), issued.ExpiresAt)
	assert.ErrorIs(t, err, fault.TCTExpired)
	_, err = VerifyTCT(r.b.session.Held.Token, r.b.aid(), epoch)
	assert.ErrorIs(t, err, fault.TCTSignatureInvalid, "the peer's own TCT, turned round")

	self := "aid:pubkey:ed25519:" + r.b.aid().EncodedKey()
	for name, changes := range map[string]edits{
		"aud is not sub":   {claim + "aud": otherAID},
		"issued to itself": {claim + "aud": self, claim + "sub": self, claim + "cnf/jkt": r.b.Public().Thumbprint()},
	} {
		e, err := ParseEnvelope(r.altered(commitAck, changes), epoch)
		require.NoError(t, err)
		c, err := revision03{}.decodeCommitment(e)
		require.NoError(t, err)
		_, err = VerifyTCT(c.TCT, r.b.aid(), epoch)
		assert.ErrorIs(t, err, fault.TCTSignatureInvalid, name)
	}
}
