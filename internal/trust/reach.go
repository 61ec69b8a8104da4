package trust

import (
	"context"
	"sync"
	"time"
)

const (
	// reachTimeout is for each peer.
	reachTimeout = 10 * time.Second
	// Attempts begin reachAtOnce at a time. One that takes longer than reachHeadStart
	// goes on, and the next begins beside it. So at most 64 begin in each 100 ms,
	// and in the 10 s that each may take, at most 6,400 are under way.
	reachAtOnce    = 64
	reachHeadStart = 100 * time.Millisecond
)

// Reachable returns the names of the peers that have an endpoint, sorted.
func (s *Snapshot) Reachable() (names []string) {
	for _, peer := range s.Peers() {
		if len(peer.Entry.Endpoints) > 0 {
			names = append(names, peer.Entry.Name)
		}
	}
	return names
}

// Reach calls tell for each of the peers, and returns their names by whether it
// succeeded in time. A peer that does not answer takes no time from another.
func Reach(ctx context.Context, peers []string, tell func(ctx context.Context, peer string) error) (told, unreached []string) {
	var attempts sync.WaitGroup
	starting, errs := make(chan struct{}, reachAtOnce), make([]error, len(peers))
	for i, peer := range peers {
		starting <- struct{}{}
		attempts.Go(func() {
			makeRoom := sync.OnceFunc(func() { <-starting })
			defer makeRoom()
			defer time.AfterFunc(reachHeadStart, makeRoom).Stop()
			ctx, cancel := context.WithTimeout(ctx, reachTimeout)
			defer cancel()
			errs[i] = tell(ctx, peer)
		})
	}
	attempts.Wait()
	told, unreached = []string{}, []string{}
	for i, peer := range peers {
		if errs[i] == nil {
			told = append(told, peer)
		} else {
			unreached = append(unreached, peer)
		}
	}
	return told, unreached
}
