package paths

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/transport"
)

// A Set is all the paths to one peer. Add them before its first use.
type Set struct {
	entries []*entry
	working atomic.Int32
}

type entry struct {
	Path
	origin origin.Origin
}

// Add adds a path whose requests are addressed to o.
func (s *Set) Add(o origin.Origin, p Path) { s.entries = append(s.entries, &entry{Path: p, origin: o}) }

// AddEndpoint adds the paths to an http or https endpoint.
func (s *Set) AddEndpoint(o origin.Origin, proof transport.Trust) {
	s.Add(o, tcp{transport.NewRoundTripper(proof)})
}

type tcp struct{ *http.Transport }

func (tcp) Connect(context.Context) (string, time.Duration, error) { return HTTPS, 0, nil }

// RoundTrip sends the request that build makes for the chosen path's origin.
func (s *Set) RoundTrip(ctx context.Context, build func(origin.Origin) (*http.Request, error)) (*http.Response, origin.Origin, error) {
	var first error
	start := int(s.working.Load())
	for i := range s.entries {
		index := (start + i) % len(s.entries)
		e := s.entries[index]
		req, err := build(e.origin)
		if err != nil {
			return nil, e.origin, err
		}
		var resp *http.Response
		if _, _, err = e.Connect(ctx); err == nil {
			resp, err = e.RoundTrip(req)
		}
		if !errors.Is(err, fault.Unreachable) && !errors.Is(err, fault.ServerUnverified) {
			s.working.Store(int32(index))
			return resp, e.origin, err
		}
		if _, ok := errors.AsType[*transport.VoucherError](err); first == nil || ok {
			first = err
		}
	}
	return nil, s.entries[start].origin, first
}

// Shun puts the endpoint that other uses behind the rest.
func (s *Set) Shun(other *Set) { s.working.Store((other.working.Load() + 1) % int32(len(s.entries))) }

// CloseIdleConnections does so on every path.
func (s *Set) CloseIdleConnections() {
	for _, e := range s.entries {
		e.CloseIdleConnections()
	}
}
