// Package prove verifies the credentials of an incoming request. The result is a
// [Proof], which says who is calling. What that caller may do is for package policy to say.
//
// Start with [Prover.Prove]. Each kind of evidence has a file: signature.go, tct.go,
// challenge.go, token.go and tenant.go. docs/extend.md lists the steps to add a kind.
package prove

import (
	"context"
	"net/http"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/ratelimit"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

// A Proof is the credentials that a request has proved, with what it takes to look them up again.
type Proof struct {
	Caller policy.Caller
	// Signature is set if one verified.
	Signature *Signature
	// Origin is the one that a tenant called.
	Origin origin.Origin
	// presenterKey is the key by which the token's presenter authorised the call.
	presenterKey keys.PublicKey
}

// Failed returns the Proof of a request that goes on as if it were unsigned, because its signature failed.
func Failed(h http.Header, failure error) Proof {
	return Proof{Caller: policy.Caller{Failure: failure, Client: clientIn(h)}}
}

func clientIn(h http.Header) string {
	return mcp.Client(h.Get("X-Client-Name"), h.Get("X-Client-Version"))
}

// Options are what a Prover needs.
type Options struct {
	Keys       *keystore.Current
	Trust      *trust.Current
	Signatures *Signatures
	Challenges *Challenges
	Lookup     *Lookup
	// Dereference fetches a token that a call names by its URL.
	Dereference func(ctx context.Context, s *trust.Snapshot, url string) (string, error)
	Replicas    trust.Replicas
	// Shared says that there are other replicas.
	Shared bool
	Now    func() time.Time
}

// A Prover is safe for concurrent use.
type Prover struct {
	Options
	tcts          *cache.Cache[cache.Digest, *handshake.TCT] // without their Token
	referenceRate *ratelimit.Limiter
}

// New returns a Prover.
func New(opts Options) *Prover {
	return &Prover{opts, cache.New[cache.Digest, *handshake.TCT](maxTCTs), ratelimit.New(referencesPerSecond, referencesBurst, opts.Now)}
}

// Prove verifies every credential in a request's headers, and fails if any is invalid.
// If only the token is invalid, the Proof still has the key that signed.
func (p *Prover) Prove(ctx context.Context, s *trust.Snapshot, req *Request) (Proof, error) {
	if req.ForTenants() {
		return p.Signatures.verifier().proveTenant(s, req)
	}
	carried, err := aip.FromHeader(req.Header)
	if err != nil {
		return Proof{}, err
	}
	proof, err := p.ProveKey(s, req)
	if err != nil {
		return Proof{}, err
	}
	proof.Caller.Client = clientIn(req.Header)
	if carried.Value != "" {
		err = p.ProveToken(ctx, s, req, carried, &proof)
	}
	return proof, err
}

// ProveKey verifies a request's TCT and its signature, if it has them.
func (p *Prover) ProveKey(s *trust.Snapshot, req *Request) (proof Proof, err error) {
	if err := p.Signatures.checkReceiver(req.Header); err != nil {
		return proof, err
	}
	tct, err := p.presentedTCT(req.Header)
	switch {
	case err != nil:
		return proof, err
	case tct != nil:
		return p.proveTCT(s, req, tct)
	case !IsSigned(req.Header):
		return proof, nil
	}
	if proof.Signature, err = p.Signatures.verify(s, req, nil); err != nil {
		return proof, err
	}
	key := proof.Signature.Key
	proof.Caller.Signer = &policy.Signer{ID: key.ID, Key: key.Identity, Issuer: key.Issuer, Subject: key.Subject, Expires: key.Expires(s.Config)}
	return proof, nil
}
