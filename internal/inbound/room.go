package inbound

import (
	"context"
	"io"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/spool"
)

// What the bodies of all strangers may take. A trusted caller's count for nothing here.
const (
	strangersMemory = 16 << 20
	// strangersDisk is in bodies of the largest size.
	strangersDisk = 4
	// maxStrangersMessage is for a body that is parsed, and so must be in memory whole.
	maxStrangersMessage = 4 << 20
	maxStrangersBodies  = 65536
)

// A room holds strangers' bodies from their first byte to the end of their calls.
type room struct{ memory, disk *connlimit.Limiter }

func newRoom() room {
	return room{connlimit.New(maxStrangersBodies, "strangers' bodies in memory"), connlimit.New(maxStrangersBodies, "strangers' bodies on disk")}
}

// A lodger is a body that counts itself as it is read.
type lodger struct {
	io.Reader
	// ctx ends if the body has to make room, with the refusal as its cause.
	ctx context.Context
	end context.CancelCauseFunc

	memory, disk    *connlimit.Slot
	size, diskLimit int64
	parsed          bool
}

// lodge puts a lodger in the place of req's body. Call arrived when reading is over.
func (r room) lodge(ctx context.Context, req *Request, limit int64) (l *lodger, arrived func()) {
	l = &lodger{Reader: req.Body, diskLimit: strangersDisk * limit, parsed: req.route.Protocol != ""}
	l.ctx, l.end = context.WithCancelCause(ctx)
	evict := func(limit string) { l.end(fault.RateLimited.Errorf("%w", fault.Limitf("the limit is %s", limit))) }
	l.memory, l.disk = r.memory.Acquire(req.Source, evict), r.disk.Acquire(req.Source, evict)
	req.Body = l

	body, fromNetwork := l.Reader.(*moving)
	if !fromNetwork {
		return l, func() {}
	}
	// An HTTP/2 response must not be touched after its handler, so arrived waits.
	done := make(chan struct{})
	stop := context.AfterFunc(l.ctx, func() {
		defer close(done)
		_ = body.control.SetReadDeadline(time.Unix(1, 0))
	})
	return l, func() {
		if !stop() {
			<-done
		}
	}
}

func (l *lodger) Read(p []byte) (int, error) {
	if l.ctx.Err() != nil {
		return 0, l.ctx.Err()
	}
	n, err := l.Reader.Read(p)
	if l.size += int64(n); l.parsed && l.size > maxStrangersMessage {
		l.end(fault.BodyTooLarge.Errorf("a stranger's message is larger than %d bytes", maxStrangersMessage).
			WithRemedy("Send at most %d bytes, or call as a peer.", maxStrangersMessage))
		return 0, l.ctx.Err()
	}
	held := 2 * l.size // a buffer doubles, and a message is copied
	if l.size > spool.InMemory {
		if l.disk.Hold(l.size, l.diskLimit); !l.parsed {
			held = 0
		}
	}
	l.memory.Hold(held, strangersMemory)
	return n, err
}

// leave is safe on nil.
func (l *lodger) leave() {
	if l != nil {
		l.memory.Release()
		l.disk.Release()
		l.end(nil)
	}
}
