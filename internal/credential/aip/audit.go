package aip

import (
	"fmt"
	"slices"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// An Audit is a token whose signatures and attenuation were checked as of a time.
type Audit struct {
	*delegation.Chain
	At time.Time
	// Doubts are what a reviewer should know about its keys.
	Doubts []string
}

// AuditOffline verifies a token without the network, whoever issued it. The keys
// of aip:web identities come from the archive, or else from documents, and must
// have been valid at the time at. A zero at means now, or for an expired token
// its last second.
func AuditOffline(text string, archive resolve.Archive, documents [][]byte, at, now time.Time) (*Audit, error) {
	token, err := delegation.Parse(text)
	if err != nil {
		return nil, err
	}
	given, err := readDocuments(documents, at, now)
	if err != nil {
		return nil, err
	}
	archived := keyHistory{}
	chain, err := token.Verify(delegation.VerifyOptions{
		UnsafeUnsignedHops: true, Advanced: true,
		Keys: func(id identity.AIP) (list []keys.PublicKey, err error) {
			archived[id], err = archive.Keys(id)
			if err == nil && len(archived[id])+len(given[id]) == 0 {
				err = fault.AIPIdentityUnresolvable.Errorf("no document of %s is at hand", id).
					WithRemedy("Save %s, and give it with --document.", id.DocumentURL())
			}
			for _, k := range slices.Backward(slices.Concat(archived[id], given[id])) {
				list = append(list, k.Key)
			}
			return list, err
		},
	})
	if err != nil {
		return nil, err
	}
	audit := &Audit{Chain: chain, At: at}
	if at.IsZero() {
		audit.At = slices.MinFunc([]time.Time{now, chain.Last().Expires.Add(-time.Second)}, time.Time.Compare)
	}
	return audit, audit.checkKeys(archived, given)
}

type keyHistory map[identity.AIP][]resolve.PastKey

func (h keyHistory) find(s signature) (key resolve.PastKey, ok bool) {
	i := slices.IndexFunc(h[s.by], func(k resolve.PastKey) bool { return k.Key == s.key })
	if i < 0 {
		return key, false
	}
	return h[s.by][i], true
}

func readDocuments(documents [][]byte, at, now time.Time) (keyHistory, error) {
	given := keyHistory{}
	for _, data := range documents {
		document, err := manifest.VerifyIdentityDocument(data, now)
		if err != nil && !at.IsZero() {
			document, err = manifest.VerifyIdentityDocument(data, at)
		}
		if err != nil {
			return nil, fault.From(err).WithRemedy("For a document that has since expired, state a time within its life with --at.")
		}
		for _, k := range document.Keys {
			given[document.ID] = append(given[document.ID], resolve.PastKey{Key: k.Key, ValidFrom: k.ValidFrom, ValidUntil: k.ValidUntil})
		}
	}
	return given, nil
}

// checkKeys prefers the archive to a given document. Anyone can write such a document
// for any identity, and it cannot show that its key was later removed.
func (a *Audit) checkKeys(archived, given keyHistory) error {
	for i, signature := range a.signatures() {
		key, seen := archived.find(signature)
		stated, isGiven := given.find(signature)
		if !seen && !isGiven {
			continue // an aip:key identity, or an unsigned hop
		}
		// The archive may lack a newer key, but a removal that it has seen always counts.
		if isGiven && key.RemovedAt.IsZero() && !key.ValidAt(a.At) {
			key = stated
			if len(archived[signature.by]) > 0 {
				a.Doubts = append(a.Doubts, fmt.Sprintf("only the given document vouches for the key of block %d; those fetched from %s do not", i, signature.by.DocumentURL()))
			}
		}
		at := a.At
		if closing := i >= len(a.Hops); closing && key.ValidFrom.After(at) {
			at = key.ValidFrom // work may be reviewed long after its token has expired
		}
		if !key.ValidAt(at) {
			return fault.AIPKeyRevoked.Errorf("the key of %s in block %d was not valid at %s", signature.by, i, a.At.UTC().Format(time.RFC3339)).
				WithRemedy("State the time of the work with --at.")
		}
		if !key.RemovedAt.IsZero() {
			a.Doubts = append(a.Doubts, fmt.Sprintf("the key that signed block %d was later removed from its document; a token has no timestamp, so whoever has that key could have made it since", i))
		}
	}
	return nil
}

type signature struct {
	by  identity.AIP
	key keys.PublicKey
}

// signatures lists who signed each block.
func (a *Audit) signatures() (list []signature) {
	for _, hop := range a.Hops {
		list = append(list, signature{hop.Delegator, hop.Key})
	}
	if c := a.Completion; c != nil {
		list = append(list, signature{c.Executor, c.Key})
	}
	if c := a.Countersignature; c != nil {
		list = append(list, signature{c.Reviewer, c.Key})
	}
	for _, review := range a.Attestations {
		list = append(list, signature{review.Reviewer, review.Key})
	}
	return list
}
