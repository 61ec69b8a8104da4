package daemon

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"
)

// A lifecycle tracks what a daemon has started, so that it can be stopped in order.
type lifecycle struct {
	// stopping ends when the daemon stops taking calls, and calls ends when open calls must end too.
	stopping, calls     context.Context
	beginStop, endCalls context.CancelFunc
	background          sync.WaitGroup
	// Handlers hold a read lock on serving, because net/http may start one even after Close.
	serving sync.RWMutex
	closers []func()
	errs    error
}

func newLifecycle() *lifecycle {
	l := &lifecycle{}
	l.stopping, l.beginStop = context.WithCancel(context.Background())
	l.calls, l.endCalls = context.WithCancel(context.Background())
	return l
}

// onStop and closeOnStop add work that close does, in reverse order.
func (l *lifecycle) onStop(f func()) { l.closers = append(l.closers, f) }

func (l *lifecycle) closeOnStop(c io.Closer) {
	l.onStop(func() {
		if err := c.Close(); !errors.Is(err, net.ErrClosed) { // a server closes its own listener
			l.errs = errors.Join(l.errs, err)
		}
	})
}

// every runs task in the background at an interval, until the daemon stops. n counts from 1.
func (l *lifecycle) every(interval time.Duration, task func(n int)) {
	l.background.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for n := 1; ; n++ {
			select {
			case <-l.stopping.Done():
				return
			case <-ticker.C:
				task(n)
			}
		}
	})
}

// close ends the open calls, waits for all work to finish, and closes everything.
func (l *lifecycle) close() error {
	l.beginStop()
	l.endCalls()
	l.background.Wait()
	l.serving.Lock()
	defer l.serving.Unlock()
	for _, closer := range slices.Backward(l.closers) {
		closer()
	}
	err := l.errs
	l.closers, l.errs = nil, nil
	return err
}
