package handshake

import (
	"io"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

const typDelegation = "aitp-delegation+jwt"

// A Delegation passes part of a TCT on, by one hop. The TCT's holder makes it
// with [Delegate], and the delegate exchanges it for a TCT of its own.
type Delegation struct {
	// Token is the compact JWS. Keep it out of logs.
	Token string
	// Delegator held the source TCT.
	Delegator identity.AID
	// Claim is what the delegate may ask for. Its ID and Issuer are those of the
	// source TCT, and its Subject is the delegate. It has no Token, and stands
	// for the delegation in a [Challenge].
	Claim *TCT
}

type delegationClaims struct {
	Version   string          `json:"ver"`
	Issuer    identity.AID    `json:"iss"`
	Subject   identity.AID    `json:"sub"`
	Audience  identity.AID    `json:"aud"`
	Scope     aitp.Set        `json:"scope"`
	ExpiresAt aitp.Time       `json:"exp"`
	Cnf       confirmation    `json:"cnf"`
	Voucher   string          `json:"voucher"`
	Ext       aitp.Extensions `json:"ext,omitzero"`
}

func signToken(signer keys.Signer, typ string, claims any) (string, error) {
	return jws.Sign(signer, jws.Header{Alg: jws.LegacyAlg(signer.Public()), Typ: typ}, claims)
}

// issueVoucher lets the holder of a TCT delegate it.
func issueVoucher(signer keys.Signer, tct *TCT) (string, error) {
	return signToken(signer, typVoucher, voucherClaims{Source: aitp.ID(tct.ID), grantClaims: grantClaims{
		Version: aitp.Version, Issuer: tct.Issuer, Subject: tct.Subject, Grants: tct.Grants,
		IssuedAt: aitp.At(tct.IssuedAt), ExpiresAt: aitp.At(tct.ExpiresAt),
	}})
}

// Delegate gives some of held's grants to another key, for ttl or until held
// expires, whichever is sooner. held must have come with a voucher.
func Delegate(held *TCT, to identity.AID, scope []string, ttl time.Duration, signer keys.Signer, now time.Time) (*Delegation, error) {
	c := delegationClaims{
		Version: aitp.Version, Issuer: held.Subject, Subject: to, Audience: held.Issuer,
		Scope: capability.Sorted(slices.Clone(scope)), ExpiresAt: min(aitp.At(now.Add(ttl)), aitp.At(held.ExpiresAt)), Voucher: held.Voucher,
	}
	switch grant, lacks := aitp.Set(held.Grants).Lacks(scope); {
	case held.Voucher == "":
		return nil, fault.NoVoucher.Errorf("%s gave no voucher with its TCT", held.Issuer)
	case lacks:
		return nil, fault.DelegationScopeExceeded.Errorf("%.64q is not among our grants, %q", grant, held.Grants)
	case to.IsZero() || to.Key() == held.Subject.Key() || to.Key() == held.Issuer.Key():
		return nil, fault.RequestInvalid.Errorf("a delegate is a third agent, neither we nor the issuer")
	}
	c.Cnf.Thumbprint = to.Key().Thumbprint()
	token, err := signToken(signer, typDelegation, c)
	if err != nil {
		return nil, err
	}
	// Verify our own token, so that we never hand out one that the issuer would refuse.
	return VerifyDelegation(token, held.Issuer, nil, now)
}

// VerifyDelegation checks a delegation of one of issuer's TCTs, in the order that AITP
// prescribes. The last check is left to the issuer: the delegate must prove that it holds its
// key. revoked is asked about the source TCT, and is nil unless the caller is the issuer.
func VerifyDelegation(token string, issuer identity.AID, revoked func(jti string) bool, now time.Time) (*Delegation, error) {
	c, err := openDelegation(token)
	if err != nil {
		return nil, err
	}
	if c.Audience.Key() != issuer.Key() {
		return nil, fault.DelegationAudienceMismatch.Errorf("the delegation is for %s, not %s", c.Audience, issuer)
	}
	if c.ExpiresAt <= aitp.At(now) {
		return nil, fault.DelegationExpired.Errorf("the delegation expired at %s, and it is %s here", c.ExpiresAt, aitp.At(now))
	}
	v, err := c.openVoucher(issuer)
	if err != nil {
		return nil, err
	}
	switch grant, lacks := v.Grants.Lacks(c.Scope); {
	case c.ExpiresAt > v.ExpiresAt:
		return nil, fault.DelegationExpired.Errorf("the delegation lasts until %s, and its voucher until %s", c.ExpiresAt, v.ExpiresAt)
	case lacks:
		return nil, fault.DelegationScopeExceeded.Errorf("the voucher of %s does not grant %.64q", c.Issuer, grant)
	case revoked != nil && revoked(string(v.Source)):
		return nil, fault.DelegationSourceTCTRevoked.Errorf("the TCT %s of %s can no longer be delegated", v.Source, c.Issuer)
	case c.Subject.Key() == c.Issuer.Key() || c.Subject.Key() == issuer.Key():
		return nil, fault.DelegationInvalidSignature.Errorf("%s delegates to itself, or back to the issuer", c.Issuer)
	case c.Cnf.Thumbprint != c.Subject.Key().Thumbprint():
		return nil, fault.DelegationPoPFailed.Errorf("the delegation's cnf.jkt is not that of its sub")
	}
	claim := &TCT{ID: string(v.Source), Issuer: v.Issuer, Subject: c.Subject, Grants: c.Scope, ExpiresAt: c.ExpiresAt.Time()}
	return &Delegation{Token: token, Delegator: c.Issuer, Claim: claim}, nil
}

// openDelegation checks that the agent which a delegation names as its iss signed it.
func openDelegation(token string) (*delegationClaims, error) {
	var head struct {
		Issuer strictjson.Raw `json:"iss"`
		Chain  strictjson.Raw `json:"chain"`
	}
	var delegator identity.AID
	// Errors are ignored here, because openToken reports them with the right code.
	if parsed, err := jws.Parse(token); err == nil && strictjson.Unmarshal(parsed.Claims, &head) == nil {
		_ = strictjson.Unmarshal(head.Issuer, &delegator)
	}
	if head.Chain != nil {
		return nil, fault.DelegationMultihopNotSupported.Errorf("the delegation has a chain")
	}
	var c delegationClaims
	if err := openToken(token, typDelegation, delegator, &c, fault.DelegationInvalidSignature); err != nil {
		return nil, err
	}
	if len(c.Scope) == 0 {
		return nil, fault.DelegationInvalidSignature.Errorf("the delegation's scope is empty")
	}
	if c.Version != aitp.Version {
		return nil, fault.UnknownVersion.Errorf("the delegation is %.32q, not %s", c.Version, aitp.Version)
	}
	return &c, nil
}

func (c *delegationClaims) openVoucher(issuer identity.AID) (*voucherClaims, error) {
	var v voucherClaims
	switch err := openToken(c.Voucher, typVoucher, issuer, &v, fault.DelegationInvalidVoucher); {
	case err != nil:
		return nil, fault.DelegationInvalidVoucher.Errorf("%s", fault.From(err).Reason())
	case v.Version != aitp.Version || v.Issuer.Key() != issuer.Key():
		return nil, fault.DelegationInvalidVoucher.Errorf("the voucher is not an %s voucher of %s", aitp.Version, issuer)
	case v.Subject.Key() != c.Issuer.Key():
		return nil, fault.DelegationInvalidVoucher.Errorf("the voucher was given to %s, not %s", v.Subject, c.Issuer)
	}
	return &v, nil
}

// Redeem issues the delegate's TCT, once the delegate has proved its key. It
// has no voucher, so there is no second hop.
func (d *Delegation) Redeem(signer keys.Signer, ours *manifest.Manifest, now time.Time, rand io.Reader) (*TCT, error) {
	return issueTCT(signer, ours, d.Claim.Subject, d.Claim.Grants, now, d.Claim.ExpiresAt, rand)
}

// Accept checks, for the delegate, the TCT that d was redeemed for.
func (d *Delegation) Accept(token string, now time.Time) (*TCT, error) {
	tct, err := verifyTCT(aitp.Version, token, d.Claim.Issuer, d.Claim.Subject, now)
	if err != nil {
		return nil, err
	}
	if grant, lacks := aitp.Set(d.Claim.Grants).Lacks(tct.Grants); lacks {
		return nil, fault.GrantOverflow.Errorf("%s granted %.64q, which was not delegated", tct.Issuer, grant)
	}
	return tct, nil
}
