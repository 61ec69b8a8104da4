package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

// BenchmarkTokenSeenBefore reports what a known token of three hops adds to a
// call, with its trust, expiry, revocation, holder and scope checked each time,
// as a multiple of one signature check. The target is 0.2.
func BenchmarkTokenSeenBefore(b *testing.B) {
	const standard = `safe("tool:search"); check if tool($t), safe($t);`
	for name, policy := range map[string]string{
		"simple": "", "standard": standard, "reads the time": standard + `check if time($t), $t > 2020-01-01T00:00:00Z`,
	} {
		b.Run(name, func(b *testing.B) {
			c, ctx := newTokenCast(b, keys.Ed25519, ""), b.Context()
			holder, other := c.carol.stranger(), c.alice.grants(c.bob.AIP, searchOnly)
			token := c.alice.grants(c.bob.AIP, localapi.Grant{Scope: []string{"tool:browse", "tool:search"}, Policy: policy})
			token = c.dave.passes(c.bob.passes(token, c.dave.AIP, localapi.Grant{}), c.bob.AIP, localapi.Grant{})
			token = c.bob.passes(token, holder.aipID(), localapi.Grant{})
			c.alice.revokes(other)
			c.carol.stop()

			gate := gateOf(b, c.carol, holder.public, nil)
			timed := func(req *request) time.Duration {
				start := time.Now()
				must(gate.Verify(ctx, &prove.Request{Method: req.method, Target: req.target, Header: req.header, Body: http.NoBody}))
				return time.Since(start)
			}
			withToken := func() *request {
				// Equal strings compare at once if they share their bytes.
				return holder.signed(http.MethodGet, "/search", "", coveredField(field.AIPToken, strings.Clone(token)))
			}

			message := make([]byte, 512)
			signature, verifier := must(holder.root.Sign(message)), holder.root.Public().Verifier()
			timed(withToken())
			var judging, checking time.Duration
			for b.Loop() {
				// The call without a token signs as many bytes.
				judging += timed(withToken()) - timed(holder.signed(http.MethodGet, "/public", "", coveredField("X-Filler", token)))
				start := time.Now()
				require.True(b, verifier.Verify(message, signature))
				checking += time.Since(start)
			}
			b.ReportMetric(float64(judging.Nanoseconds())/float64(b.N), "ns/op")
			b.ReportMetric(float64(judging)/float64(checking), "x-signature-check")
		})
	}
}
