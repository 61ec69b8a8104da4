package resolve

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

const (
	archiveVersion = 1
	maxIdentities  = 4096
	maxKeysEach    = 64
)

// An Archive is a directory that tells which keys an identity had, and when. It
// lets a token be audited offline, after its keys have been rotated away.
type Archive string

// A PastKey is a key that an identity's document has listed.
type PastKey struct {
	Key        keys.PublicKey `json:"key"`
	ValidFrom  time.Time      `json:"valid_from"`
	ValidUntil time.Time      `json:"valid_until"`
	// RemovedAt is when we first saw a document without it.
	RemovedAt time.Time `json:"removed_at,omitzero"`
}

// ValidAt reports whether the key was valid for its identity at t, as far as we saw.
func (k PastKey) ValidAt(t time.Time) bool {
	return !t.Before(k.ValidFrom) && !t.After(k.ValidUntil) && (k.RemovedAt.IsZero() || t.Before(k.RemovedAt))
}

type history struct {
	Version int          `json:"version"`
	ID      identity.AIP `json:"id"`
	Keys    []PastKey    `json:"keys"`
}

func (a Archive) path(id identity.AIP) string {
	sum := sha256.Sum256([]byte(id.String()))
	return filepath.Join(string(a), hex.EncodeToString(sum[:16])+".json")
}

// Keys returns the keys that we have seen for an identity, oldest first.
func (a Archive) Keys(id identity.AIP) ([]PastKey, error) { return readHistory(a.path(id)) }

// CheckVersions fails if a history is of a newer format.
func (a Archive) CheckVersions() error {
	files, _ := os.ReadDir(string(a)) // it need not exist
	for _, file := range files {
		if _, err := readHistory(filepath.Join(string(a), file.Name())); errors.Is(err, fault.StateTooNew) {
			return err
		}
	}
	return nil
}

func readHistory(path string) ([]PastKey, error) {
	data, err := os.ReadFile(path) //nolint:gosec // a file of the archive
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var h history
	if err == nil {
		err = strictjson.Unmarshal(data, &h)
	}
	if err != nil && h.Version <= archiveVersion {
		return nil, fault.StateDamaged.Errorf("%s: %w", path, err)
	}
	return h.Keys, statefile.CheckVersion(path, h.Version, archiveVersion)
}

// Note updates an identity's history from its verified document.
func (a Archive) Note(document *manifest.IdentityDocument, now time.Time) error {
	past, err := a.Keys(document.ID)
	if err != nil {
		return err
	}
	before, _ := strictjson.Marshal(history{archiveVersion, document.ID, past})
	after, err := strictjson.Marshal(history{archiveVersion, document.ID, merge(past, document.Keys, now)})
	if err != nil || bytes.Equal(before, after) {
		return err
	}
	if err := os.MkdirAll(string(a), 0o700); err != nil {
		return err
	}
	if past == nil {
		if files, _ := os.ReadDir(string(a)); len(files) >= maxIdentities {
			return fmt.Errorf("the archive holds %d identities", maxIdentities)
		}
	}
	return statefile.Write(a.path(document.ID), after)
}

func merge(past []PastKey, listed []manifest.DocumentKey, now time.Time) []PastKey {
	for i, k := range past {
		if k.RemovedAt.IsZero() {
			past[i].RemovedAt = now.UTC()
		}
	}
	for _, k := range listed {
		current := PastKey{Key: k.Key, ValidFrom: k.ValidFrom.UTC(), ValidUntil: k.ValidUntil.UTC()}
		if i := slices.IndexFunc(past, func(p PastKey) bool { return p.Key == k.Key }); i >= 0 {
			past[i] = current
		} else {
			past = append(past, current)
		}
	}
	return past[max(0, len(past)-maxKeysEach):]
}
