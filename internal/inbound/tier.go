package inbound

import (
	"context"
	"errors"
	"net/http"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/fresh"
	"github.com/parley-agents/parley/internal/mcp"
	"github.com/parley-agents/parley/internal/tier"
)

// rank gives a peer, once it has proved its key, the tier of its attestation.
func (g *Gate) rank(ctx context.Context, c *Caller) {
	if c.peer != nil {
		c.Tier, _ = g.self.TierOf(ctx, c.Key)
	}
}

// rerank is rank for an open call, which keeps its tier while a check is under way.
func (g *Gate) rerank(c, admitted *Caller) {
	if c.peer == nil {
		return
	}
	var decided bool
	if c.Tier, decided = g.self.TierOf(fresh.NoWaiting, c.Key); !decided {
		c.Tier = admitted.Tier
	}
}

// named believes a name, since it earns no grant.
func (c *Caller) named(client string) {
	if c.Client = client; client != "" && c.Tier == tier.Anonymous {
		c.Tier = tier.UnverifiedClient
	}
}

func clientIn(h http.Header) string {
	return mcp.Client(h.Get("X-Client-Name"), h.Get("X-Client-Version"))
}

// nameMayBeInBody reports whether a call that lacks only a name gets its body
// read all the same, since MCP carries the name there.
func nameMayBeInBody(route *config.Route, refusal error) bool {
	return route.Protocol == config.ProtocolMCP && route.Access == config.AccessOpen &&
		route.MinTier == tier.UnverifiedClient && errors.Is(refusal, fault.AttributionRequired)
}
