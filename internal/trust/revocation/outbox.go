package revocation

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/state/store"
)

// The wait before a peer is tried again doubles from firstRetry up to lastRetry.
const firstRetry, lastRetry = time.Second, 30 * time.Second

// An Outbox remembers which of our notices each peer has yet to get, until the
// peer has them or their tokens expire. It keeps one serial for each peer, so
// its size does not depend on how many tokens are revoked. It is safe for concurrent use.
type Outbox struct {
	list  *List
	table *store.Table[outboxRow]

	mu sync.Mutex
	// from has the serial of the first notice that each peer lacks.
	from    map[string]int64
	retries map[string]retry
	unsaved bool
}

// outboxRow is the table's only row.
type outboxRow struct {
	store.Lasting
	From map[string]int64 `json:"from"`
}

func (outboxRow) Key() string { return "outbox" }

type retry struct {
	at      time.Time
	wait    time.Duration
	sending bool
}

// OpenOutbox reads what this daemon still has to send. Replicas do not share it.
func OpenOutbox(db *store.DB, list *List) (*Outbox, error) {
	table, err := store.OpenLocalTable[outboxRow](db, "unsent_notices")
	if err != nil {
		return nil, err
	}
	o := &Outbox{list: list, table: table, from: map[string]int64{}, retries: map[string]retry{}}
	row, _ := table.Get(outboxRow{}.Key())
	maps.Copy(o.from, row.From)
	return o, nil
}

// Add stores that the peers have yet to get the notice of a hop that we revoked.
func (o *Outbox) Add(hop string, peers []string) error {
	r, _ := o.list.table.Get(key(o.list.self, o.list.self, hop))
	o.mu.Lock()
	for _, peer := range peers {
		o.from[peer], o.unsaved = min(cmp.Or(o.from[peer], r.Serial), r.Serial), true
		if _, known := o.retries[peer]; !known {
			o.retries[peer] = retry{sending: true} // The caller of Add makes the first attempt.
		}
	}
	o.mu.Unlock()
	return o.Save()
}

// Due returns the peers to try again now. A peer that is not reachable keeps its
// place until its notices expire, since it may be added again or get an endpoint.
// Call [Outbox.Send] for each peer that Due returns.
func (o *Outbox) Due(reachable func(peer string) bool) (peers []string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := o.list.now()
	for peer, from := range o.from {
		next := o.retries[peer]
		clockSetBack := next.at.Sub(now) > lastRetry
		if !reachable(peer) {
			if _, pending := o.list.ownFrom(from); !pending {
				o.forget(peer)
			}
		} else if !next.sending && (!now.Before(next.at) || clockSetBack) {
			next.sending = true
			o.retries[peer], peers = next, append(peers, peer)
		}
	}
	return peers
}

// Send posts every notice that a peer lacks, oldest first, and stops at the first failure.
func (o *Outbox) Send(ctx context.Context, peer string, post func(ctx context.Context, notice []byte) error) error {
	for {
		r, from, ok := o.next(peer)
		if !ok {
			return nil
		}
		notice, err := strictjson.Marshal(Notice{ID: r.ID, Issuer: r.Issuer, ExpiresAt: r.ExpiresAt})
		if err == nil {
			err = post(ctx, notice)
		}
		o.note(peer, from, r.Serial, err)
		if err != nil {
			return err
		}
	}
}

// next returns the first notice that a peer lacks, and where the search for it began.
func (o *Outbox) next(peer string) (r record, from int64, ok bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if from, ok = o.from[peer]; ok {
		r, ok = o.list.ownFrom(from)
	}
	if !ok {
		o.forget(peer)
	}
	return r, from, ok
}

// note records the outcome of posting the notice with a serial.
func (o *Outbox) note(peer string, from, serial int64, failure error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch current, pending := o.from[peer]; {
	case !pending:
	case failure != nil:
		wait := min(max(2*o.retries[peer].wait, firstRetry), lastRetry)
		o.retries[peer] = retry{at: o.list.now().Add(wait), wait: wait}
	case current == from: // otherwise an earlier notice was added meanwhile, or another Send has moved on
		o.from[peer], o.unsaved = serial+1, true
	}
}

// forget needs o.mu.
func (o *Outbox) forget(peer string) {
	if _, pending := o.from[peer]; pending {
		o.unsaved = true
	}
	delete(o.from, peer)
	delete(o.retries, peer)
}

// Save stores the progress. If that is lost, some notices are sent twice, which does no harm.
func (o *Outbox) Save() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.unsaved {
		return nil
	}
	err := o.table.Put(outboxRow{From: maps.Clone(o.from)})
	o.unsaved = err != nil
	return err
}

// ownFrom returns the first of our own revocations that has at least this serial
// and whose token has not expired.
func (l *List) ownFrom(serial int64) (record, bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	start, _ := slices.BinarySearchFunc(l.published, record{Serial: serial}, bySerial)
	for _, r := range l.published[start:] {
		if r.By == l.self && !r.Issuer.IsZero() && l.now().Before(r.ExpiresAt) {
			return r, true
		}
	}
	return record{}, false
}
