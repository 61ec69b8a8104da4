package aip

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// At most maxCached tokens are remembered as verified, each of at most maxCachedSize bytes.
const maxCached, maxCachedSize = 2048, 8 << 10

// Documents finds the documents of aip:web identities. [resolve.Resolver] is one.
type Documents interface {
	Document(context.Context, identity.AIP) (*manifest.IdentityDocument, error)
	// Refresh fetches a document ahead of time, and reports whether a new copy came.
	Refresh(context.Context, identity.AIP) bool
}

// A Verifier checks who signed a token, and who presents it. It is safe for concurrent use.
type Verifier struct {
	own       *Identity
	documents Documents
	chains    *cache.Cache[string, *delegation.Chain]
	proofs    *cache.Cache[string, *proof]
}

// NewVerifier returns a Verifier that looks up every identity but our own in documents.
func NewVerifier(own *Identity, documents Documents) *Verifier {
	return &Verifier{own, documents, cache.New[string, *delegation.Chain](maxCached), cache.New[string, *proof](maxCached)}
}

// Sweep forgets the tokens that have expired.
func (v *Verifier) Sweep() {
	now := v.own.now()
	v.chains.Drop(func(_ string, c *delegation.Chain) bool { return now.After(c.Last().Expires) })
}

var errCompleted = fault.AIPTokenMalformed.Errorf("the token is completed, so it is a record and grants nothing").
	WithRemedy("Read it with `parley token show`.")

// Verify checks the signatures of a token that came with a call, unless they are
// cached. It first asks accept about the issuer, so that no key is fetched for
// an issuer that we do not trust. Whether the token allows anything is for package policy to say.
func (v *Verifier) Verify(ctx context.Context, text string, accept func(issuer identity.AIP) (delegation.VerifyOptions, error)) (*delegation.Chain, error) {
	if chain, ok := v.chains.Get(text); ok {
		if _, err := accept(chain.Issuer()); err != nil {
			return nil, err
		}
		if chain.Completion != nil { // Read caches these too
			return nil, errCompleted
		}
		return chain, nil
	}
	token, err := delegation.Parse(text)
	if err != nil {
		return nil, err
	}
	options, err := accept(token.Issuer())
	if err != nil {
		return nil, err
	}
	if token.Completed() {
		return nil, errCompleted
	}
	return v.verify(ctx, text, token, options)
}

func (v *Verifier) verify(ctx context.Context, text string, token *delegation.Token, options delegation.VerifyOptions) (*delegation.Chain, error) {
	var asked identity.AIP
	options.Keys = func(id identity.AIP) ([]keys.PublicKey, error) {
		asked = id
		return v.candidates(ctx, id)
	}
	chain, err := token.Verify(options)
	// Several signers may have a key that is newer than our copy of their document.
	for tried := map[identity.AIP]bool{}; errors.Is(err, fault.AIPSignatureInvalid) && !tried[asked] && v.refresh(ctx, asked); {
		tried[asked] = true
		chain, err = token.Verify(options)
	}
	if err == nil && len(text) <= maxCachedSize {
		v.chains.Put(strings.Clone(text), chain)
	}
	return chain, err
}

// checkSigners checks each hop against its delegator's current document.
func (v *Verifier) checkSigners(ctx context.Context, chain *delegation.Chain) error {
	for i, hop := range chain.Hops {
		if _, selfCertifying := hop.Delegator.Key(); selfCertifying {
			continue
		}
		if hop.Signed {
			if err := v.CheckKey(ctx, hop.Key, hop.Delegator); err != nil {
				return err
			}
		}
		// A hop need not say that it is ephemeral, so every aip:key delegate counts as one.
		if _, toKey := hop.Delegate.Key(); toKey && hop.Signed && (i > 0 || hop.Ephemeral) {
			if document, err := v.Resolve(ctx, hop.Delegator); err != nil {
				return err
			} else if document.ForbidEphemeralGrants {
				return fault.AIPScopeInsufficient.Errorf("%s allows no grant to an aip:key identity", hop.Delegator)
			}
		}
	}
	return nil
}

// Read verifies a token that the agent holds, whoever issued it. The result says
// who signed the token, and does not mean that this daemon would honour it.
func (v *Verifier) Read(ctx context.Context, text string) (*delegation.Chain, error) {
	if chain, ok := v.chains.Get(text); ok {
		return chain, nil
	}
	token, err := delegation.Parse(text)
	if err != nil {
		return nil, err
	}
	return v.verify(ctx, text, token, delegation.VerifyOptions{UnsafeUnsignedHops: true, Advanced: true})
}

// Resolve returns the document of an aip:web identity. Ours needs no fetch.
func (v *Verifier) Resolve(ctx context.Context, id identity.AIP) (*manifest.IdentityDocument, error) {
	if id == v.own.id {
		return v.own.describe(), nil
	}
	return v.documents.Document(ctx, id)
}

// CheckKey reports why key may not sign for id at this moment.
func (v *Verifier) CheckKey(ctx context.Context, key keys.PublicKey, id identity.AIP) error {
	if own, ok := id.Key(); ok && own == key {
		return nil
	} else if ok {
		return fault.AIPSignatureInvalid.Errorf("the key is not %s", id)
	}
	document, err := v.Resolve(ctx, id)
	if err != nil {
		return err
	}
	now := v.own.now()
	if !slices.ContainsFunc(document.Keys, func(k manifest.DocumentKey) bool { return k.Key == key && k.ValidAt(now) }) {
		return fault.AIPKeyRevoked.Errorf("key %s of %s is removed, or outside its dates", key.Thumbprint(), id)
	}
	return nil
}

// candidates returns every key that may have signed for id. It includes removed keys,
// so that their signatures are refused as revoked and not as forged.
func (v *Verifier) candidates(ctx context.Context, id identity.AIP) ([]keys.PublicKey, error) {
	if key, ok := id.Key(); ok {
		return []keys.PublicKey{key}, nil
	}
	document, err := v.Resolve(ctx, id)
	if err != nil {
		return nil, err
	}
	var list []keys.PublicKey
	for _, k := range document.Keys {
		list = append(list, k.Key)
	}
	past, _ := v.own.archive.Keys(id) // without the archive, only the code of a refusal differs
	for _, k := range slices.Backward(past) {
		// The archive learns of a new key a moment before the cache does, so take only the keys that it marks as removed.
		if !k.RemovedAt.IsZero() && !slices.Contains(list, k.Key) && len(list) < maxListed {
			list = append(list, k.Key)
		}
	}
	return list, nil
}

// refresh fetches an identity's document again, and reports whether a new copy came.
func (v *Verifier) refresh(ctx context.Context, id identity.AIP) bool {
	return id != v.own.id && id.DocumentURL() != "" && v.documents.Refresh(ctx, id)
}
