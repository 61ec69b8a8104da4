package trust

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	reachTimeout = 10 * time.Second
	reachAtOnce  = 32
)

// Reach calls tell for each peer that has an endpoint, and returns their names
// by whether it succeeded in time.
func (s *Snapshot) Reach(ctx context.Context, tell func(ctx context.Context, peer string) error) (told, unreached []string) {
	ctx, cancel := context.WithTimeout(ctx, reachTimeout)
	defer cancel()
	var group errgroup.Group
	group.SetLimit(reachAtOnce)
	peers := s.Peers()
	reached := make([]bool, len(peers))
	for i, peer := range peers {
		group.Go(func() error {
			reached[i] = len(peer.Entry.Endpoints) > 0 && ctx.Err() == nil && tell(ctx, peer.Entry.Name) == nil
			return nil
		})
	}
	_ = group.Wait()
	told, unreached = []string{}, []string{}
	for i, peer := range peers {
		if reached[i] {
			told = append(told, peer.Entry.Name)
		} else if len(peer.Entry.Endpoints) > 0 {
			unreached = append(unreached, peer.Entry.Name)
		}
	}
	return told, unreached
}
