package self

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/tier"
	"github.com/parley-agents/parley/keys"
)

const (
	// maxVerdictWait bounds how long a call waits for a CA's revocation data.
	maxVerdictWait = 8 * time.Second
	// HandshakeVerdictWait is that bound where a tier is only reported.
	HandshakeVerdictWait = time.Second
)

// attested holds the attestation from each peer's latest handshake. One stays
// for as long as its key is a peer's, since an open call may outlive its TCT.
type attested struct {
	// recording orders the changes, which wait for the disk.
	recording sync.Mutex
	config    *config.Config
	verifier  *attest.Verifier
	// current is verifier, for those who hold no lock.
	current atomic.Pointer[attest.Verifier]

	mu    sync.RWMutex
	byKey map[keys.PublicKey]standing
}

// A standing is an attestation, and the verdict on it under one configuration.
type standing struct {
	record  TCTRecord
	verdict *cache.Expiring[attest.Result]
	last    *atomic.Pointer[attest.Result]
}

func (a *attested) get(key keys.PublicKey) (standing, bool) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	st, ok := a.byKey[key]
	return st, ok
}

func (a *attested) all() []standing {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return slices.Collect(maps.Values(a.byKey))
}

// put forgets the key's attestation if st has none.
func (a *attested) put(st standing) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if key := st.record.Subject.Key(); st.record.Attestation == nil {
		delete(a.byKey, key)
	} else {
		a.byKey[key] = st
	}
}

// loadAttested leaves the verdicts to [Self.rejudge].
func (s *Self) loadAttested() {
	s.attested.byKey = map[keys.PublicKey]standing{}
	for _, r := range s.issued.Live() {
		if r.Attestation != nil && !s.IsRevoked(r.ID) {
			s.attested.put(standing{record: r})
		}
	}
}

// record stores a TCT. The peer's attestation moves to it from the one before,
// so that each peer takes the room of one, however often it shakes hands.
func (s *Self) record(r TCTRecord) error {
	a := &s.attested
	a.recording.Lock()
	defer a.recording.Unlock()
	st, had := a.get(r.Subject.Key())
	rows := []TCTRecord{r}
	if before, stored := s.issued.Get(st.record.ID); had && stored {
		before.Attestation = nil
		rows = []TCTRecord{before, r}
	}
	if err := s.issued.Put(rows...); err != nil {
		return err
	}
	s.stand(st, r)
	return nil
}

// stand puts r in the place of st, whose verdict stays if the attestation does.
func (s *Self) stand(st standing, r TCTRecord) {
	if r.Attestation != nil && (r.Subject != st.record.Subject || !bytes.Equal(r.Attestation, st.record.Attestation)) {
		st = s.judge(r)
	}
	st.record = r
	s.attested.put(st)
}

// rejudge drops the attestations of former peers and, if the settings have
// changed, every verdict and all revocation data. Other reloads keep them, so
// that adding a peer while a CA is down costs nobody a tier.
func (s *Self) rejudge() {
	a := &s.attested
	a.recording.Lock()
	defer a.recording.Unlock()
	snapshot := s.Trust.Load()
	cfg := snapshot.Config
	changed := a.config == nil || !cfg.AttestsLike(a.config)
	if changed {
		a.config, a.verifier = cfg, attest.NewVerifier(cfg.Attestation.Policy(), s.Now, func(url string, ocspRequest []byte) ([]byte, error) {
			return s.FetchRevocation(cfg, url, ocspRequest)
		})
		a.current.Store(a.verifier)
	}
	for _, st := range a.all() {
		if s.Holder(snapshot, st.record.ID, st.record.Subject) == nil {
			st.record.Attestation = nil
		} else if changed {
			st = s.judge(st.record)
		}
		a.put(st)
	}
}

// judge verifies nothing until the verdict is asked for.
func (s *Self) judge(r TCTRecord) standing {
	verifier, last := s.attested.verifier, new(atomic.Pointer[attest.Result])
	return standing{r, cache.NewExpiring(s.Now, func(time.Time) (attest.Result, time.Time, error) {
		result := verifier.Verify(context.Background(), r.Attestation, attest.Binding{Key: r.Subject.Key(), Issuer: r.Subject.String()})
		if was := last.Swap(&result); was == nil || was.Outcome != result.Outcome || was.Revocation != result.Revocation {
			s.Judged(r.Subject, result)
		}
		return result, result.Until, nil
	}), last}
}

// TierOf returns the tier of a peer that has proved its root key. It waits only
// if that may be hardware and no verdict is current, and reports whether it got one.
func (s *Self) TierOf(ctx context.Context, key keys.PublicKey) (_ string, decided bool) {
	st, ok := s.attested.get(key)
	if !ok {
		return tier.OperatorAttested, true
	}
	result, err := st.verdict.Get(cache.NoWaiting)
	if last := st.last.Load(); err != nil && (last == nil || last.Outcome == attest.Verified) {
		ctx, cancel := context.WithTimeout(ctx, maxVerdictWait)
		defer cancel()
		if result, err = st.verdict.Get(ctx); err != nil {
			return tier.OperatorAttested, false
		}
	}
	if result.Outcome != attest.Verified {
		return tier.OperatorAttested, true
	}
	return tier.Hardware, true
}

// RenewVerdicts begins the checks that are due for peers which hold a TCT, so
// that no call waits for one.
func (s *Self) RenewVerdicts() {
	for _, st := range s.attested.all() {
		if s.Now().Before(st.record.ExpiresAt) {
			_, _ = st.verdict.Get(cache.NoWaiting)
		}
	}
}
