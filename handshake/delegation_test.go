package handshake

import (
	"encoding/json"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// A triangle is an issuer, the delegator that shook hands with it, and a delegate.
type triangle struct {
	issuer, delegator, delegate *agent
	held                        *TCT
	*Delegation
}

func newTriangle(t testing.TB, alg keys.Algorithm) triangle {
	r := newRun(t, alg)
	r.b.MayDelegate = func(Peer) bool { return true }
	x := triangle{issuer: r.b, delegator: r.a, delegate: newAgent(t, alg, 3), held: r.until(finished).a.session.Held}
	var err error
	x.Delegation, err = Delegate(x.held, x.delegate.aid(), []string{"tool:search", "call"}, 10*time.Minute, x.delegator, epoch)
	require.NoError(t, err)
	return x
}

// resigned returns a token with other claims; nil removes one.
func resigned(t testing.TB, token, typ string, by *agent, changes map[string]any) string {
	parsed, err := jws.Parse(token)
	require.NoError(t, err)
	var claims map[string]any
	require.NoError(t, json.Unmarshal(parsed.Claims, &claims))
	maps.Copy(claims, changes)
	maps.DeleteFunc(claims, func(_ string, v any) bool { return v == nil })
	token, err = signToken(by.key, typ, claims)
	require.NoError(t, err)
	return token
}

func TestOnlyAPeerThatMayDelegateGetsAVoucher(t *testing.T) {
	x := newTriangle(t, keys.Ed25519)
	assert.Equal(t, x.issuer.session.Issued.Voucher, x.held.Voucher)
	assert.NotEmpty(t, x.held.Voucher)
	assert.Empty(t, x.issuer.session.Held.Voucher)

	r := newRun(t, keys.Ed25519)
	r.a.MayDelegate, r.b.MayDelegate = x.issuer.MayDelegate, func(Peer) bool { return false }
	assert.Empty(t, r.until(finished).a.session.Held.Voucher)
	assert.NotEmpty(t, r.b.session.Held.Voucher)
}

func TestDelegationIsRedeemed(t *testing.T) {
	for _, alg := range suites {
		x := newTriangle(t, alg)
		d, err := VerifyDelegation(x.Token, x.issuer.aid(), func(string) bool { return false }, epoch)
		require.NoError(t, err)
		assert.Equal(t, x.delegator.aid(), d.Delegator)
		assert.Equal(t, x.held.ID, d.Claim.ID)

		issued, err := d.Redeem(x.issuer, x.issuer.Manifest, epoch, x.issuer.Rand)
		require.NoError(t, err)
		tct, err := x.Accept(issued.Token, epoch)
		require.NoError(t, err)
		assert.Equal(t, x.delegate.aid(), tct.Subject)
		assert.Equal(t, []string{"call", "tool:search"}, tct.Grants)
		assert.Equal(t, epoch.Add(10*time.Minute), tct.ExpiresAt.UTC())
		assert.NotEqual(t, x.held.ID, tct.ID)

		_, err = Delegate(issued, x.delegator.aid(), tct.Grants, time.Minute, x.delegate, epoch)
		assert.ErrorIs(t, err, fault.NoVoucher)
		_, err = x.Accept(x.held.Token, epoch)
		assert.ErrorIs(t, err, fault.AudienceMismatch)
		_, err = x.Accept(resigned(t, issued.Token, typTCT, x.issuer, map[string]any{"grants": []string{"tool:*"}}), epoch)
		assert.ErrorIs(t, err, fault.GrantOverflow)
	}
}

func TestDelegateOnlyNarrows(t *testing.T) {
	x := newTriangle(t, keys.Ed25519)
	d, err := Delegate(x.held, x.delegate.aid(), []string{"call"}, 48*time.Hour, x.delegator, epoch)
	require.NoError(t, err)
	assert.Equal(t, x.held.ExpiresAt, d.Claim.ExpiresAt)

	before := x.delegator.signatures
	_, err = Delegate(x.held, x.delegate.aid(), []string{"tool:email"}, time.Hour, x.delegator, epoch)
	assert.ErrorIs(t, err, fault.DelegationScopeExceeded, "AITP compares grants exactly, so tool:* does not give it")
	for _, to := range []identity.AID{{}, x.delegator.aid(), x.issuer.aid()} {
		_, err = Delegate(x.held, to, []string{"call"}, time.Hour, x.delegator, epoch)
		assert.ErrorIs(t, err, fault.RequestInvalid)
	}
	assert.Equal(t, before, x.delegator.signatures)
}

// Each fault is tried alone, and with all that come after it, which must not show.
func TestDelegationChecksRunInOrder(t *testing.T) {
	type draft struct {
		claims, voucher map[string]any
		typ, voucherTyp string
		by, voucherBy   *agent
		revoked         bool
	}
	for _, alg := range suites {
		x := newTriangle(t, alg)
		other := x.delegate.aid().String()
		faults := []struct {
			code  fault.Code
			apply func(*draft)
		}{
			{fault.DelegationMultihopNotSupported, func(d *draft) { d.claims["chain"] = []string{x.Token} }},
			{fault.TokenTypMismatch, func(d *draft) { d.typ = typTCT }},
			{fault.UnknownField, func(d *draft) { d.claims["jti"] = x.held.ID }},
			{fault.UnknownField, func(d *draft) { d.claims["chain_hash"] = "x" }},
			{fault.DelegationInvalidSignature, func(d *draft) { d.claims["iss"] = nil }},
			{fault.TokenAlgMismatch, func(d *draft) {
				d.by = newAgent(t, map[bool]keys.Algorithm{true: keys.ES256, false: keys.Ed25519}[alg == keys.Ed25519], 1)
			}},
			{fault.DelegationInvalidSignature, func(d *draft) { d.by = x.delegate }},
			{fault.DelegationInvalidSignature, func(d *draft) { d.claims["scope"] = []string{} }},
			{fault.UnknownVersion, func(d *draft) { d.claims["ver"] = "aitp/0.2" }},
			{fault.DelegationAudienceMismatch, func(d *draft) { d.claims["aud"] = other }},
			{fault.DelegationExpired, func(d *draft) { d.claims["exp"] = at(0) }},
			{fault.DelegationInvalidVoucher, func(d *draft) { d.voucherTyp = typTCT }},
			{fault.DelegationInvalidVoucher, func(d *draft) { d.voucherBy = x.delegator }},
			{fault.DelegationInvalidVoucher, func(d *draft) { d.voucher["iss"] = other }},
			{fault.DelegationInvalidVoucher, func(d *draft) { d.voucher["ver"] = "aitp/0.2" }},
			{fault.DelegationInvalidVoucher, func(d *draft) { d.voucher["sub"] = other }},
			{fault.DelegationExpired, func(d *draft) { d.voucher["exp"] = at(0) }},
			{fault.DelegationExpired, func(d *draft) { d.claims["exp"] = at(3601) }},
			{fault.DelegationScopeExceeded, func(d *draft) { d.claims["scope"] = []string{"call", "tool:email"} }},
			{fault.DelegationSourceTCTRevoked, func(d *draft) { d.revoked = true }},
			{fault.DelegationInvalidSignature, func(d *draft) { d.claims["sub"] = x.delegator.aid().String() }},
			{fault.DelegationInvalidSignature, func(d *draft) { d.claims["sub"] = x.issuer.aid().String() }},
			{fault.DelegationPoPFailed, func(d *draft) { d.claims["cnf"] = map[string]any{"jkt": x.issuer.Public().Thumbprint()} }},
		}
		for i, f := range faults {
			for _, last := range []int{i, len(faults) - 1} {
				d := draft{map[string]any{}, map[string]any{}, typDelegation, typVoucher, x.delegator, x.issuer, false}
				for j := last; j >= i; j-- {
					faults[j].apply(&d)
				}
				d.claims["voucher"] = resigned(t, x.held.Voucher, d.voucherTyp, d.voucherBy, d.voucher)
				token := resigned(t, x.Token, d.typ, d.by, d.claims)
				_, err := VerifyDelegation(token, x.issuer.aid(), func(jti string) bool { return d.revoked && jti == x.held.ID }, epoch)
				assert.Equal(t, f.code, fault.CodeOf(err), "%s, faults %d to %d: %v", alg, i, last, err)
			}
		}
	}
}

// The published example is aitp/0.2, whose tokens differ from ours in ver alone.
func TestPublishedDelegation(t *testing.T) {
	data := testenv.Vector(t, "aitp/0.2/known-answer/signed-examples/delegation/single-hop-001-002-003.json")
	var example struct {
		Token  string           `json:"delegation_token"`
		Claims delegationClaims `json:"decoded_claims"`
	}
	require.NoError(t, json.Unmarshal(data, &example))
	var c delegationClaims
	require.NoError(t, openToken(example.Token, typDelegation, example.Claims.Issuer, &c, fault.Internal))
	require.NoError(t, openToken(c.Voucher, typVoucher, c.Audience, new(voucherClaims), fault.Internal))
	assert.Equal(t, c.Subject.Key().Thumbprint(), c.Cnf.Thumbprint)

	ours, err := signToken(newAgent(t, keys.Ed25519, 1), typDelegation, c)
	require.NoError(t, err)
	assert.Equal(t, strings.Split(example.Token, ".")[:2], strings.Split(ours, ".")[:2], "we write the same header and claims")
	_, err = VerifyDelegation(example.Token, c.Audience, nil, epoch)
	assert.ErrorIs(t, err, fault.UnknownVersion)
}

// A delegator can sign any claims, and must get no more by that than its voucher gives.
func FuzzVerifyDelegation(f *testing.F) {
	x := newTriangle(f, keys.Ed25519)
	parsed, err := jws.Parse(x.Token)
	require.NoError(f, err)
	f.Add(x.Token, parsed.Claims)
	f.Fuzz(func(t *testing.T, token string, claims []byte) {
		_, err := VerifyDelegation(token, x.issuer.aid(), nil, epoch)
		require.Equal(t, token == x.Token, err == nil)
		require.NotEqual(t, fault.Internal, fault.CodeOf(err))

		input := b64.Encode(parsed.RawHeader) + "." + b64.Encode(claims)
		signature, err := x.delegator.key.Sign([]byte(input))
		require.NoError(t, err)
		d, err := VerifyDelegation(input+"."+b64.Encode(signature), x.issuer.aid(), nil, epoch)
		if require.NotEqual(t, fault.Internal, fault.CodeOf(err)); err == nil {
			require.Subset(t, x.held.Grants, d.Claim.Grants)
			require.Equal(t, x.held.ID, d.Claim.ID)
			require.False(t, d.Claim.ExpiresAt.After(x.held.ExpiresAt))
		}
	})
}
