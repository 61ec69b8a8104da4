package handshake

import (
	"cmp"
	"io"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/p256"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

const (
	typTCT     = "aitp-tct+jwt"
	typVoucher = "aitp-grant+jwt"

	// attestationGrant marks a token that an agent issued about itself.
	attestationGrant = "aitp.attestation"
)

// A TCT is a Trust Context Token: what Issuer lets Subject do.
type TCT struct {
	// Token goes in x-aitp-tct: a compact JWS, or at aitp/0.1 canonical JSON.
	// Keep it out of logs.
	Token               string
	ID                  string
	Issuer, Subject     identity.AID
	Grants              []string
	IssuedAt, ExpiresAt time.Time
	// Voucher, if the handshake brought one, lets Subject [Delegate].
	Voucher string
}

// Version returns the revision of AITP that t belongs to.
func (t *TCT) Version() string { return versionOfTCT(t.Token) }

// grantClaims are those that a TCT and its voucher share.
type grantClaims struct {
	Version   string          `json:"ver"`
	Issuer    identity.AID    `json:"iss"`
	Subject   identity.AID    `json:"sub"`
	Grants    aitp.Set        `json:"grants"`
	IssuedAt  aitp.Time       `json:"iat"`
	ExpiresAt aitp.Time       `json:"exp"`
	Ext       aitp.Extensions `json:"ext,omitzero"`
}

type tctClaims struct {
	grantClaims
	ID       aitp.ID      `json:"jti"`
	Audience identity.AID `json:"aud"`
	Cnf      confirmation `json:"cnf"`
}

type confirmation struct {
	Thumbprint string `json:"jkt"`
}

type voucherClaims struct {
	grantClaims
	Source aitp.ID `json:"src_jti"`
}

func (c *tctClaims) tct(token string) *TCT {
	return &TCT{token, string(c.ID), c.Issuer, c.Subject, c.Grants, c.IssuedAt.Time(), c.ExpiresAt.Time(), ""}
}

func issueTCT(signer keys.Signer, ours *manifest.Manifest, subject identity.AID, grants []string, now, until time.Time, rand io.Reader) (*TCT, error) {
	if !now.Before(ours.ExpiresAt) {
		return nil, fault.ManifestExpired.Errorf("our own Manifest expired at %s", aitp.At(ours.ExpiresAt))
	}
	id, err := aitp.NewID(rand)
	if err != nil {
		return nil, err
	}
	c := tctClaims{ID: id, Audience: subject, Cnf: confirmation{subject.Key().Thumbprint()}, grantClaims: grantClaims{
		Version: ours.Version, Issuer: ours.AID, Subject: subject, Grants: grants,
		// AITP's reference refuses an iat that is one second ahead of its clock.
		IssuedAt:  aitp.At(now.Add(-MaxSkew)),
		ExpiresAt: min(aitp.At(until), aitp.At(ours.ExpiresAt)),
	}}
	token, err := revisionOf(ours.Version).signTCT(signer, &c)
	if err != nil {
		return nil, err
	}
	return c.tct(token), nil
}

// VerifyTCT checks a TCT that is presented to its issuer. This does not
// authenticate the presenter. The caller must still have it prove that it
// holds the Subject's key, consult its deny list, and enforce the grants.
func VerifyTCT(token string, issuer identity.AID, now time.Time) (*TCT, error) {
	return verifyTCT(versionOfTCT(token), token, issuer, identity.AID{}, now)
}

// verifyTCT checks a TCT for its holder, or for its issuer if holder is zero.
func verifyTCT(version, token string, issuer, holder identity.AID, now time.Time) (*TCT, error) {
	c, token, err := revisionOf(version).openTCT(token, issuer)
	if err != nil {
		return nil, err
	}
	switch {
	case c.Issuer != issuer:
		return nil, fault.TCTSignatureInvalid.Errorf("the TCT names %s as its issuer, not %s", c.Issuer, issuer)
	case len(c.Grants) == 0:
		return nil, fault.TCTSignatureInvalid.Errorf("the TCT grants nothing")
	case c.Version != version:
		return nil, fault.UnknownVersion.Errorf("the TCT is %.32q, not %s", c.Version, version)
	case holder.IsZero() && c.Audience != c.Subject:
		return nil, fault.TCTSignatureInvalid.Errorf("the TCT's aud is not its sub")
	case !holder.IsZero() && (c.Audience != holder || c.Subject != holder):
		return nil, fault.AudienceMismatch.Errorf("the TCT's aud and sub are not both %s", holder)
	case c.ExpiresAt <= aitp.At(now):
		return nil, fault.TCTExpired.Errorf("the TCT expired at %s, and it is %s here", c.ExpiresAt, aitp.At(now))
	case c.IssuedAt > aitp.At(now.Add(MaxSkew)):
		return nil, fault.TCTExpired.Errorf("the TCT is dated %s, and it is %s here", c.IssuedAt, aitp.At(now))
	case c.Cnf.Thumbprint != c.Subject.Key().Thumbprint():
		return nil, fault.AudienceMismatch.Errorf("the TCT's cnf is not the key of its subject")
	case c.Subject.Key() == issuer.Key() || slices.Contains(c.Grants, attestationGrant):
		return nil, fault.TCTSignatureInvalid.Errorf("a self-attestation is not a TCT")
	}
	return c.tct(token), nil
}

// checkVoucher checks that a voucher has the same claims as its TCT.
func checkVoucher(token string, tct *TCT) error {
	var c voucherClaims
	if err := openToken(token, typVoucher, tct.Issuer, &c, fault.DelegationInvalidVoucher); err != nil {
		return err
	}
	if c.Version != aitp.Version {
		return fault.UnknownVersion.Errorf("the voucher is %.32q, not %s", c.Version, aitp.Version)
	}
	if string(c.Source) != tct.ID || c.Issuer != tct.Issuer || c.Subject != tct.Subject || !slices.Equal(c.Grants, tct.Grants) ||
		c.IssuedAt != aitp.At(tct.IssuedAt) || c.ExpiresAt != aitp.At(tct.ExpiresAt) {
		return fault.DelegationInvalidVoucher.Errorf("the voucher does not mirror TCT %s", tct.ID)
	}
	return nil
}

// openToken checks a token's form, typ, claims, alg and signature, in that order.
// A failure for which AITP has no specific code gets the code in invalid.
func openToken(compact, typ string, issuer identity.AID, claims any, invalid fault.Code) error {
	token, err := jws.Parse(compact)
	if err != nil {
		return invalid.Errorf("%s: %w", typ, err)
	}
	if token.Header.Typ != typ {
		return fault.TokenTypMismatch.Errorf("the token is %.64q, not %s", token.Header.Typ, typ)
	}
	var header struct {
		Alg string `json:"alg"`
		Typ string `json:"typ"`
	}
	if cmp.Or(aitp.Decode(token.RawHeader, &header)) != nil {
		return invalid.Errorf("the header of an %s holds alg and typ, and nothing else", typ)
	}
	if err := aitp.Read(token.Claims, claims, typ, invalid); err != nil {
		return err
	}
	key := issuer.Key()
	if header.Alg != jws.LegacyAlg(key) {
		return fault.TokenAlgMismatch.Errorf("the token's alg is %.32q, and its issuer's is %s", header.Alg, jws.LegacyAlg(key))
	}
	if key.Algorithm() == keys.ES256 && !p256.IsLowS(token.Signature) || token.Verify(key) != nil {
		return invalid.Errorf("the %s is not signed by %s", typ, issuer)
	}
	return nil
}
