package outbound

import (
	"context"
	"net/http"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// reattestEvery spaces the handshakes that refusals of our tier can cause.
const reattestEvery = 10 * time.Second

// reattest reports whether a call that was refused for our tier is worth making
// again, because a handshake has since shown the peer our attestation. before
// is the session from before the call, if there was one.
func (l *link) reattest(ctx context.Context, resp *http.Response, before *Session) bool {
	if resp.StatusCode != http.StatusForbidden || resp.Header.Get(problem.Header) != string(fault.AttributionRequired) ||
		l.peer.AID.IsZero() || l.client.self.Current().Present() == "" {
		return false
	}
	if session, _ := l.session.Peek(); session == before {
		l.session.Renew(ctx, reattestEvery)
	}
	session, ok := l.session.Peek()
	return ok && session != before
}
