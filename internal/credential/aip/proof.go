package aip

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

const (
	proofType    = "parley-identity+jwt"
	proofLife    = time.Hour
	maxProofSize = 2 << 10
)

// A proof is the value of Parley-Identity. In it, an AIP identity states that a root key
// makes calls on its behalf. The call's signature covers the proof, so both keys agree to that.
type proof struct {
	Issuer       identity.AIP `json:"iss"`
	Confirmation struct {
		JKT string `json:"jkt"`
	} `json:"cnf"`
	Expires int64 `json:"exp"`

	key keys.PublicKey // that signed it
}

// CredentialsFor returns the key that must sign a call with this token, and the value of
// Parley-Identity if one is needed. If one of our sub-agents holds or hands over
// the token, the key is that sub-agent's.
func (i *Issuer) CredentialsFor(ctx context.Context, text string) (_ *keystore.RequestKey, proof string, err error) {
	if sub := i.presentingSubAgent(ctx, text); sub != nil {
		jwt, err := i.certify(ctx, sub, sub.Public())
		return &keystore.RequestKey{Signer: sub, JWT: jwt}, "", err
	}
	own := i.Keys.Load()
	key, err := own.RequestKey(ctx)
	if named, _ := own.AIP.Key(); err == nil && named != own.AID.Key() {
		proof, err = i.certify(ctx, i.Identity.keyring.signer(i.Now()), own.AID.Key())
	}
	return key, proof, err
}

// certify returns a JWT in which signer names key. For our root key that is a proof,
// and for a sub-agent's own key it is a jkt-jwt.
func (i *Issuer) certify(ctx context.Context, signer *keys.PrivateKey, key keys.PublicKey) (string, error) {
	return i.certified.Of([2]keys.PublicKey{signer.Public(), key}, func(now time.Time) (jwt string, expires time.Time, err error) {
		expires = now.Add(proofLife)
		if !i.Keys.Load().IsOrWas(key) {
			jwt, err = httpsig.IssueJKTJWT(signer, key, now, proofLife)
			return jwt, expires, err
		}
		claims := proof{Issuer: i.Identity.id, Expires: expires.Unix()}
		claims.Confirmation.JKT = key.Thumbprint()
		jwt, err = jws.Sign(signer, jws.Header{Alg: "EdDSA", Typ: proofType}, claims)
		return jwt, expires, err
	}).Get(ctx)
}

// Prove checks that a call which is signed under the root key caller is a call by id.
// It returns the key of id that says so. header is Parley-Identity, if the signature covers it.
func (v *Verifier) Prove(ctx context.Context, id identity.AIP, caller keys.PublicKey, header string) (keys.PublicKey, error) {
	if header == "" {
		err := v.CheckKey(ctx, caller, id)
		if err != nil && !errors.Is(err, fault.AIPIdentityUnresolvable) {
			err = fault.AIPSignatureInvalid.Errorf("the token is for %s, and the call is signed by %s", id, caller.Thumbprint())
		}
		return caller, err
	}
	p, ok := v.proofs.Get(header)
	if !ok {
		var err error
		if p, err = v.readProof(ctx, id, header); err != nil {
			return keys.PublicKey{}, err
		}
		v.proofs.Put(strings.Clone(header), p)
	}
	if p.Issuer != id || p.Confirmation.JKT != caller.Thumbprint() || v.own.now().Unix() >= p.Expires {
		return keys.PublicKey{}, fault.AIPSignatureInvalid.Errorf("the token is for %s, and Parley-Identity is expired or another's", id)
	}
	return p.key, v.CheckKey(ctx, p.key, id)
}

func (v *Verifier) readProof(ctx context.Context, id identity.AIP, header string) (*proof, error) {
	var p proof
	token, err := jws.Parse(header)
	if err != nil || len(header) > maxProofSize || token.Header.Typ != proofType || strictjson.Unmarshal(token.Claims, &p) != nil {
		return nil, fault.AIPSignatureInvalid.Errorf("the field Parley-Identity is malformed")
	}
	if p.Issuer != id {
		return nil, fault.AIPSignatureInvalid.Errorf("the token is for %s, and the call is by %s", id, p.Issuer)
	}
	for retry := true; ; retry = false {
		candidates, err := v.candidates(ctx, id)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(candidates, func(k keys.PublicKey) bool { return token.Verify(k) == nil }); i >= 0 {
			p.key = candidates[i]
			return &p, nil
		}
		if !retry || !v.refresh(ctx, id) {
			return nil, fault.AIPSignatureInvalid.Errorf("the caller claims to be %s, without that identity's signature", id)
		}
	}
}
