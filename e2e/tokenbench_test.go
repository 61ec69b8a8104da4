package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/fetch"
	"github.com/parley-agents/parley/internal/outbound"
	"github.com/parley-agents/parley/internal/self"
	"github.com/parley-agents/parley/internal/store"
	"github.com/parley-agents/parley/internal/tokens"
	"github.com/parley-agents/parley/internal/trust"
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

			dir, snapshot := c.carol.opts.Home, must(daemon.Stopped(c.carol.opts).Snapshot())
			db := must(store.Open(dir.StoreFile(), time.Now))
			defer db.Close()
			me := must(self.New(must(dir.Identity()), holder.public, trust.NewCurrent(snapshot), db, time.Now))
			service := must(tokens.New(me, dir, db, fetch.Network{}))
			client := outbound.NewClient(me, service, nil, string(dir))
			defer client.Close()
			service.Peers = client

			key, message := holder.root.Public(), make([]byte, 512)
			signature, verifier := must(holder.root.Sign(message)), key.Verifier()
			must(service.Check(ctx, snapshot, token, key))
			var judging, checking time.Duration
			for b.Loop() {
				text, start := strings.Clone(token), time.Now() // equal strings compare at once if they share their bytes
				authority := must(service.Check(ctx, snapshot, text, key))
				must(service.Prove(ctx, authority.Holder(), key, ""))
				grants := authority.Grants(start)
				err := authority.Allows(delegation.Request{Capability: "tool:search", Time: start})
				judged := time.Now()
				valid := verifier.Verify(message, signature)
				judging, checking = judging+judged.Sub(start), checking+time.Since(judged)
				require.True(b, valid && err == nil && len(grants) > 0)
			}
			b.ReportMetric(float64(judging.Nanoseconds())/float64(b.N), "ns/op")
			b.ReportMetric(float64(judging)/float64(checking), "x-signature-check")
		})
	}
}
