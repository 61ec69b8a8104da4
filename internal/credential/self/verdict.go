package self

import (
	"context"
	"crypto/sha256"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/wire/attest"
)

// maxVerdicts bounds those that are remembered for agent tokens.
const maxVerdicts = 4096

type verdictKey struct {
	verifier *attest.Verifier
	envelope [32]byte
	binding  attest.Binding
}

// Verdict judges the envelope of an agent token, once for as long as the verdict
// holds. It returns nil if ctx ends first.
func (s *Self) Verdict(ctx context.Context, envelope []byte, b attest.Binding) *attest.Result {
	key := verdictKey{s.attested.current.Load(), sha256.Sum256(envelope), b}
	value, ok := s.verdicts.Get(key)
	if !ok {
		value = cache.NewExpiring(s.Now, func(time.Time) (*attest.Result, time.Time, error) {
			ctx, cancel := context.WithTimeout(context.Background(), maxVerdictWait)
			defer cancel()
			result := key.verifier.Verify(ctx, envelope, b)
			return &result, result.Until, nil
		})
		s.verdicts.Put(key, value)
	}
	result, _ := value.Get(ctx)
	return result
}
