package inbound

import (
	"context"
	"io"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/spool"
)

// These limit the bodies of all unauthenticated callers together. A known caller's body is not counted.
const (
	maxUnknownMemory = 16 << 20
	// maxUnknownDisk is a multiple of the largest body that is allowed.
	maxUnknownDisk = 4
	// maxUnknownMessage is for a body that is parsed, and so must be in memory whole.
	maxUnknownMessage = 4 << 20
	maxUnknownBodies  = 65536
)

// bodyLimits counts unauthenticated callers' bodies, from their first byte to the end of their calls.
type bodyLimits struct{ memory, disk *connlimit.Limiter }

func newBodyLimits() bodyLimits {
	return bodyLimits{connlimit.New(maxUnknownBodies, "strangers' bodies in memory"), connlimit.New(maxUnknownBodies, "strangers' bodies on disk")}
}

// A limitedBody counts itself against the limits as it is read.
type limitedBody struct {
	io.Reader
	// ctx ends if the body is evicted, with the refusal as its cause.
	ctx context.Context
	end context.CancelCauseFunc

	memory, disk    *connlimit.Slot
	size, diskLimit int64
	parsed          bool
}

// limit replaces req's body with a limitedBody. Call arrived when reading is over.
func (r bodyLimits) limit(ctx context.Context, req *prove.Request, limit int64) (l *limitedBody, arrived func()) {
	l = &limitedBody{Reader: req.Body, diskLimit: maxUnknownDisk * limit, parsed: req.Route.Protocol != ""}
	l.ctx, l.end = context.WithCancelCause(ctx)
	evict := func(limit string) { l.end(fault.RateLimited.Errorf("%w", fault.Limitf("the limit is %s", limit))) }
	l.memory, l.disk = r.memory.Acquire(req.Source, evict), r.disk.Acquire(req.Source, evict)
	req.Body = l

	body, fromNetwork := l.Reader.(*prove.NetworkBody)
	if !fromNetwork {
		return l, func() {}
	}
	// The returned function waits for the interruption, which must not run after an HTTP/2 handler returns.
	done := make(chan struct{})
	stop := context.AfterFunc(l.ctx, func() {
		defer close(done)
		body.Interrupt()
	})
	return l, func() {
		if !stop() {
			<-done
		}
	}
}

func (l *limitedBody) Read(p []byte) (int, error) {
	if l.ctx.Err() != nil {
		return 0, l.ctx.Err()
	}
	n, err := l.Reader.Read(p)
	l.size += int64(n)
	if l.parsed && l.size > maxUnknownMessage {
		l.end(fault.BodyTooLarge.Errorf("a stranger's message is larger than %d bytes", maxUnknownMessage).
			WithRemedy("Send at most %d bytes, or call as a peer.", maxUnknownMessage))
		return 0, l.ctx.Err()
	}
	held := 2 * l.size // a buffer doubles, and a message is copied
	if l.size > spool.InMemory {
		l.disk.Hold(l.size, l.diskLimit)
		if !l.parsed {
			held = 0
		}
	}
	l.memory.Hold(held, maxUnknownMemory)
	return n, err
}

// release stops counting the body. It does nothing on nil.
func (l *limitedBody) release() {
	if l != nil {
		l.memory.Release()
		l.disk.Release()
		l.end(nil)
	}
}
