package e2e

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/localapi"
)

// A redemption is a delegation between two callers, for bob to redeem.
type redemption struct {
	pair
	delegator, delegate *caller
	*handshake.Delegation
}

func newRedemption(t *testing.T) redemption {
	p := newPair(t, "")
	return p.redemption("delegator")
}

func (p pair) redemption(delegator string) redemption {
	r := redemption{pair: p, delegator: p.bob.stranger(), delegate: p.bob.stranger()}
	p.bob.put(localapi.Peer{Name: delegator, AID: r.delegator.aid.String(), Allow: []string{"call"}, MayDelegate: true})
	r.delegator.shakeHands()
	r.Delegation = must(handshake.Delegate(r.delegator.tct, r.delegate.aid, []string{"call"}, time.Hour, r.delegator.root, p.now()))
	return r
}

func redemptionBody(token string) string { return fmt.Sprintf(`{"delegation_token":%q}`, token) }

func (c *caller) redeem(token string) reply {
	return c.send(c.signed(http.MethodPost, tct.RedeemPath, redemptionBody(token)))
}

// unsigned posts the delegation with the answer to a challenge, if there is one.
func (r redemption) unsigned(answer string) reply {
	req := r.delegate.request(http.MethodPost, tct.RedeemPath, redemptionBody(r.Token))
	req.header.Set(field.PoPResponse, answer)
	return r.delegate.send(req)
}

// accept requires a TCT, and nothing beside it.
func (r redemption) accept(got reply) *handshake.TCT {
	require.Equal(r.t, http.StatusOK, got.Status, got.Body)
	var body map[string]string
	require.NoError(r.t, json.Unmarshal([]byte(got.Body), &body))
	require.Len(r.t, body, 1)
	return must(r.Accept(body["tct"], r.now()))
}

func TestRedemptionChecks(t *testing.T) {
	r := newRedemption(t)
	with := func(by *caller, typ string, changes map[string]any) string {
		var claims map[string]any
		require.NoError(t, json.Unmarshal(must(jws.Parse(r.Token)).Claims, &claims))
		maps.Copy(claims, changes)
		return must(jws.Sign(by.root, jws.Header{Alg: "EdDSA", Typ: typ}, claims))
	}
	const typ = "aitp-delegation+jwt"
	changed := func(name string, value any) string { return with(r.delegator, typ, map[string]any{name: value}) }
	_, unsigned, _ := strings.Cut(r.Token, ".")
	for i, c := range []struct {
		code  fault.Code
		token string
	}{
		{fault.InvalidEnvelope, ""},
		{fault.InvalidEnvelope, strings.Repeat("a", handshake.MaxMessageSize)},
		{fault.DelegationMultihopNotSupported, changed("chain", []string{r.Token})},
		{fault.UnknownField, changed("jti", r.Claim.ID)},
		{fault.TokenTypMismatch, r.delegator.tct.Token},
		{fault.TokenAlgMismatch, b64.Encode([]byte(`{"alg":"none","typ":"`+typ+`"}`)) + "." + unsigned},
		{fault.DelegationInvalidSignature, with(r.delegate, typ, nil)},
		{fault.DelegationAudienceMismatch, changed("aud", r.alice.AID)},
		{fault.DelegationExpired, changed("exp", r.now().Unix())},
		{fault.DelegationInvalidVoucher, changed("voucher", r.delegator.tct.Token)},
		{fault.DelegationInvalidVoucher, with(r.delegate, typ, map[string]any{"iss": r.delegate.aid})},
		{fault.DelegationExpired, changed("exp", r.now().Add(2*time.Hour).Unix())},
		{fault.DelegationScopeExceeded, changed("scope", []string{"*"})},
		{fault.DelegationInvalidSignature, changed("sub", r.delegator.aid)},
		{fault.DelegationPoPFailed, changed("cnf", map[string]string{"jkt": r.delegator.aid.Key().Thumbprint()})},
	} {
		r.delegate.redeem(c.token).refused(c.code, i)
	}
	r.bob.stranger().redeem(r.Token).refused(fault.DelegationPoPFailed, "a thief")
	swapped := r.delegate.signed(http.MethodPost, tct.RedeemPath, redemptionBody("another"))
	swapped.body = redemptionBody(r.Token)
	r.delegate.send(swapped).refused(fault.DelegationPoPFailed, "a signature over another body")
	assert.Empty(t, r.bob.redeemed())

	good := r.delegate.signed(http.MethodPost, tct.RedeemPath, redemptionBody(r.Token))
	tct := r.accept(r.delegate.send(good))
	r.delegate.send(good).refused(fault.DelegationPoPFailed, "a replay")
	r.delegator.tct = tct
	r.delegator.get("/").refused(fault.SignerMismatch)

	must(r.bob.api.RevokeTCT(t.Context(), r.Claim.ID))
	r.delegate.redeem(r.Token).refused(fault.DelegationSourceTCTRevoked)
	r.delegate.send(r.delegate.request(http.MethodPost, "/aitp/handshake/renew", "{}")).refused(fault.RenewalNotSupported)
}

func TestRedemptionByChallenge(t *testing.T) {
	r := newRedemption(t)
	// answer wraps a challenge itself, since AnswerChallenge answers in the form that it is asked in.
	answer := func(by *caller, nonce string) string {
		claim := *r.Claim
		claim.Issuer, claim.Subject = by.aid, by.aid
		wrapped := must((&handshake.Challenge{TCTID: claim.ID, Nonce: nonce}).Header(by.root, r.now(), rand.Reader))
		return must(handshake.AnswerChallenge(wrapped, &claim, by.root, false, r.now(), rand.Reader))
	}
	first := r.unsigned("")
	first.refused(fault.PoPRequired)
	header := first.Header.Get(field.PoPChallenge)
	var challenge map[string]any
	require.NoError(t, json.Unmarshal(must(b64.Decode(header)), &challenge))
	require.NotContains(t, challenge, "signature", "the root key signs nothing for an unproved delegate")
	nonce := challenge["nonce"].(string)

	r.unsigned(answer(r.delegate, b64.Encode(make([]byte, 16)))).refused(fault.DelegationPoPFailed, "a nonce of its own")
	r.unsigned(answer(r.delegator, nonce)).refused(fault.DelegationPoPFailed, "another key")
	bare := must(handshake.AnswerChallenge(header, r.Claim, r.delegate.root, true, r.now(), rand.Reader))
	r.unsigned(bare).refused(fault.DelegationPoPFailed, "the bare form")
	good := answer(r.delegate, nonce)
	tct := r.accept(r.unsigned(good))
	r.unsigned(good).refused(fault.DelegationPoPFailed, "a used answer")

	call := r.delegate.request(http.MethodGet, "/", "")
	call.header.Set(field.TCT, tct.Token)
	asked := r.delegate.send(call)
	asked.refused(fault.PoPRequired)
	call.header.Set(field.PoPResponse, must(handshake.AnswerChallenge(asked.Header.Get(field.PoPChallenge), tct, r.delegate.root, false, r.now(), rand.Reader)))
	assert.Equal(t, r.delegator.aid.String(), r.delegate.send(call).echo().Header.Get("Parley-On-Behalf-Of"))
}

func TestRedemptionsAreLimitedForEachDelegator(t *testing.T) {
	r := newRedemption(t)
	thief := r.bob.stranger()
	for range 40 {
		thief.redeem(r.Token).refused(fault.DelegationPoPFailed)
	}
	for range 30 {
		r.accept(r.delegate.redeem(r.Token)) // the thief spent none of these
	}
	eventually(t, "the limit", func() bool { return r.delegate.redeem(r.Token).Status == http.StatusTooManyRequests })
	other := r.redemption("another")
	other.accept(other.delegate.redeem(other.Token))

	all := len(r.bob.redeemed()) - 1
	for _, tct := range r.bob.redeemed() {
		if tct.Source == r.Claim.ID {
			assert.Len(t, must(r.bob.api.RevokeTCT(t.Context(), tct.ID)), all, "one delegation's TCTs go together")
			break
		}
	}
}
