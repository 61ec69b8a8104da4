package aip

import (
	"crypto/rand"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

const (
	// keyHorizon is how far ahead a key without a successor is published as valid.
	keyHorizon = 90 * 24 * time.Hour
	// backdate covers a verifier whose clock is behind.
	backdate = 5 * time.Minute
	// maxListed is the most keys that a document holds.
	maxListed = 16
)

// firstKeyValidFrom is before any identity was made.
var firstKeyValidFrom = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)

// A keyring is the keys of our AIP identity.
type keyring struct {
	dir home.Dir
	id  *keystore.Identity

	mu   sync.RWMutex
	keys []ringKey // oldest first
}

type ringKey struct {
	keystore.AIPKey
	signer *keys.PrivateKey
}

// A KeyInfo describes one of our AIP keys.
type KeyInfo struct {
	manifest.DocumentKey
	SignsFrom time.Time
	Signing   bool
}

func openKeyring(dir home.Dir, id *keystore.Identity) (*keyring, error) {
	stored, err := keystore.In(dir).AIPKeys()
	if err != nil {
		return nil, err
	}
	if stored == nil && hasRotated(dir, id) {
		return nil, fault.StateDamaged.Errorf("aip-keys.json is missing from a home whose key has been rotated").
			WithRemedy("Restore it from a backup. Without it the first key would be published again, even if it was removed.")
	}
	if _, selfCertifying := id.AIP.Key(); stored == nil || selfCertifying {
		stored = []keystore.AIPKey{{ID: "key-1", Thumbprint: id.Companion.Public().Thumbprint(), ValidFrom: firstKeyValidFrom, SignsFrom: firstKeyValidFrom}}
	}
	r := &keyring{dir: dir, id: id}
	for _, k := range stored {
		signer, err := id.Derive(k.Salt)
		if err != nil || signer.Public().Thumbprint() != k.Thumbprint {
			return nil, fault.StateDamaged.Errorf("%s in aip-keys.json does not belong to this identity", k.ID)
		}
		r.keys = append(r.keys, ringKey{k, signer})
	}
	return r, nil
}

// hasRotated reports whether the archive has seen a successor to the first key.
func hasRotated(dir home.Dir, id *keystore.Identity) bool {
	past, _ := resolve.Archive(dir.ArchiveDir()).Keys(id.AIP) // damage is reported when it is next written
	return len(past) > 1 && past[0].Key == id.Companion.Public()
}

// signer returns the newest key that may sign now, or else the one that may sign soonest.
func (r *keyring) signer(now time.Time) *keys.PrivateKey {
	r.mu.RLock()
	defer r.mu.RUnlock()
	var chosen *keys.PrivateKey
	for _, k := range r.keys {
		usable := !k.Removed && (k.ValidUntil.IsZero() || now.Before(k.ValidUntil))
		if usable && (chosen == nil || !now.Before(k.SignsFrom)) {
			chosen = k.signer
		}
	}
	return chosen
}

// holding returns the key whose public half is key, or else the one that signs now.
func (r *keyring) holding(key keys.PublicKey, now time.Time) *keys.PrivateKey {
	signer := r.signer(now)
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, k := range r.keys {
		if k.signer.Public() == key && !k.Removed {
			signer = k.signer
		}
	}
	return signer
}

// list returns the keys to publish. A retired key stays, with its dates, so
// that what it signed while it was valid can still be verified.
func (r *keyring) list(now time.Time) []KeyInfo {
	signing := r.signer(now)
	r.mu.RLock()
	defer r.mu.RUnlock()
	var list []KeyInfo
	for _, k := range r.keys {
		until := k.ValidUntil
		if until.IsZero() {
			until = now.UTC().Truncate(24 * time.Hour).Add(keyHorizon)
		}
		if !k.Removed {
			key := manifest.DocumentKey{ID: k.ID, Key: k.signer.Public(), ValidFrom: k.ValidFrom, ValidUntil: until}
			list = append(list, KeyInfo{key, k.SignsFrom, k.signer == signing})
		}
	}
	return list[max(0, len(list)-maxListed):]
}

func (r *keyring) rotate(now time.Time, after, overlap time.Duration) error {
	salt := make([]byte, 32)
	rand.Read(salt)
	signer, err := r.id.Derive(salt)
	if err != nil {
		return err
	}
	now = now.UTC().Truncate(time.Second) // as a document states it
	return r.change(func(ring []ringKey) ([]ringKey, error) {
		listed := slices.DeleteFunc(slices.Clone(ring), func(k ringKey) bool { return k.Removed })
		if oldest := len(listed) - maxListed; oldest >= 0 && now.Before(listed[oldest].ValidUntil) {
			return nil, fault.RequestInvalid.Errorf("a document lists %d keys at most", maxListed).WithRemedy("Remove %s first.", listed[oldest].ID)
		}
		next := keystore.AIPKey{
			ID: fmt.Sprint("key-", len(ring)+1), Salt: salt, Thumbprint: signer.Public().Thumbprint(),
			ValidFrom: now.Add(-backdate), SignsFrom: now.Add(after),
		}
		// If an earlier rotation is pending, the key that signs is not the last.
		until := next.SignsFrom.Add(overlap)
		for i, k := range slices.Backward(ring) {
			if k.ValidUntil.IsZero() || k.ValidUntil.After(until) {
				ring[i].ValidUntil = until
			}
			if !k.Removed && !now.Before(k.SignsFrom) {
				break
			}
		}
		return append(ring, ringKey{next, signer}), nil
	})
}

func (r *keyring) remove(id string) error {
	return r.change(func(ring []ringKey) ([]ringKey, error) {
		switch i := slices.IndexFunc(ring, func(k ringKey) bool { return k.ID == id && !k.Removed }); i {
		case -1:
			return nil, fault.NotFound.Errorf("no key is named %.32q", id).WithRemedy("See `parley key list`.")
		case len(ring) - 1:
			return nil, fault.RequestInvalid.Errorf("%s has no successor", id).WithRemedy("Run `parley key rotate --aip --after 0s` first.")
		default:
			ring[i].Removed = true
			return ring, nil
		}
	})
}

func (r *keyring) change(edit func([]ringKey) ([]ringKey, error)) error {
	if _, selfCertifying := r.id.AIP.Key(); selfCertifying {
		return fault.RequestInvalid.Errorf("an aip:key identity is its key, so it has no other").
			WithRemedy("Set `aip: aip:web:DOMAIN/PATH` for an identity that outlasts its keys.")
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	ring, err := edit(slices.Clone(r.keys))
	if err != nil {
		return err
	}
	var stored []keystore.AIPKey
	for _, k := range ring {
		stored = append(stored, k.AIPKey)
	}
	if err := keystore.In(r.dir).SetAIPKeys(stored); err != nil {
		return err
	}
	r.keys = ring
	return nil
}
