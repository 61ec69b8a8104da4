package aip

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

const (
	proofType    = "parley-identity+jwt"
	proofLife    = time.Hour
	maxProofSize = 2 << 10
)

// A proof is an AIP identity's own word that a root key calls for it. The call's
// signature covers the proof, so each of the two keys vouches for the other.
type proof struct {
	Issuer       identity.AIP `json:"iss"`
	Confirmation struct {
		JKT string `json:"jkt"`
	} `json:"cnf"`
	Expires int64 `json:"exp"`

	key keys.PublicKey // that signed it
}

// Credentials show that a call is by a token's holder.
type Credentials struct {
	// Key signs the call.
	Key *self.RequestKey
	// Proof is the value of Parley-Identity, if one is needed.
	Proof string
}

// CredentialsFor returns what a call with this token must carry: a sub-agent's
// if one of ours holds or hands over the token, and otherwise our own.
func (s *Service) CredentialsFor(ctx context.Context, text string) (Credentials, error) {
	if sub := s.presentingSubAgent(ctx, text); sub != nil {
		jwt, err := s.vouch(ctx, sub, sub.Public())
		return Credentials{Key: &self.RequestKey{Signer: sub, JWT: jwt}}, err
	}
	root := s.self.Current()
	key, err := root.RequestKey(ctx)
	if own, _ := s.self.AIP.Key(); err != nil || own == root.AID.Key() {
		return Credentials{Key: key}, err
	}
	proof, err := s.vouch(ctx, s.keyring.signer(s.self.Now()), root.AID.Key())
	return Credentials{key, proof}, err
}

// vouch returns signer's word for our root key, which is a proof, or a
// sub-agent's for its own key, which is a jkt-jwt.
func (s *Service) vouch(ctx context.Context, signer *keys.PrivateKey, key keys.PublicKey) (string, error) {
	pair := [2]keys.PublicKey{signer.Public(), key}
	value, ok := s.credentials.Get(pair)
	if !ok {
		value = cache.NewExpiring(s.self.Now, func(now time.Time) (word string, expires time.Time, err error) {
			if expires = now.Add(proofLife); s.self.Current().IsOrWas(key) {
				claims := proof{Issuer: s.self.AIP, Expires: expires.Unix()}
				claims.Confirmation.JKT = key.Thumbprint()
				word, err = jws.Sign(signer, jws.Header{Alg: "EdDSA", Typ: proofType}, claims)
			} else {
				word, err = httpsig.IssueJKTJWT(signer, key, now, proofLife)
			}
			return word, expires, err
		})
		s.credentials.Put(pair, value)
	}
	return value.Get(ctx)
}

// Prove returns the key of id under which a call signed for the root key caller
// is one by id. header is its Parley-Identity, if the signature covers one.
func (s *Service) Prove(ctx context.Context, id identity.AIP, caller keys.PublicKey, header string) (keys.PublicKey, error) {
	if header == "" {
		err := s.SpeaksFor(ctx, caller, id)
		if err != nil && !errors.Is(err, fault.AIPIdentityUnresolvable) {
			err = fault.AIPSignatureInvalid.Errorf("the token is for %s, and the call is signed by %s", id, caller.Thumbprint())
		}
		return caller, err
	}
	p, ok := s.proofs.Get(header)
	if !ok {
		var err error
		if p, err = s.readProof(ctx, id, header); err != nil {
			return keys.PublicKey{}, err
		}
		s.proofs.Put(strings.Clone(header), p)
	}
	if p.Issuer != id || p.Confirmation.JKT != caller.Thumbprint() || s.self.Now().Unix() >= p.Expires {
		return keys.PublicKey{}, fault.AIPSignatureInvalid.Errorf("the token is for %s, and Parley-Identity is expired or another's", id)
	}
	return p.key, s.SpeaksFor(ctx, p.key, id)
}

func (s *Service) readProof(ctx context.Context, id identity.AIP, header string) (*proof, error) {
	var p proof
	token, err := jws.Parse(header)
	if err != nil || len(header) > maxProofSize || token.Header.Typ != proofType || strictjson.Unmarshal(token.Claims, &p) != nil {
		return nil, fault.AIPSignatureInvalid.Errorf("the field Parley-Identity is malformed")
	}
	if p.Issuer != id {
		return nil, fault.AIPSignatureInvalid.Errorf("the token is for %s, and the call is by %s", id, p.Issuer)
	}
	for retry := true; ; retry = false {
		candidates, err := s.candidates(ctx, id)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(candidates, func(k keys.PublicKey) bool { return token.Verify(k) == nil }); i >= 0 {
			p.key = candidates[i]
			return &p, nil
		}
		if !retry || !s.refresh(ctx, id) {
			return nil, fault.AIPSignatureInvalid.Errorf("the caller claims to be %s, without that identity's signature", id)
		}
	}
}
