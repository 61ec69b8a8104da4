package audit

import (
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// EventOmitted is a line that counts the entries which a flood kept out of the log.
const EventOmitted = "omitted"

const (
	// Unauthenticated callers may fill 1/quotaParts of the log at once, and as much again each day.
	quotaParts = 16
	quotaTime  = 24 * time.Hour
	// linkSize is about what the chain adds to a line.
	linkSize = 80
	// summaryEvery is also how often a source gets a line, once half the quota is used.
	summaryEvery = time.Minute
)

// A quota limits the entries that unauthenticated callers can cause, so that a flood
// cannot push real records out of the log.
type quota struct {
	size float64

	mu    sync.Mutex
	spent float64
	at    time.Time
	// heard has the sources that had a line since the last summary, and omitted counts those that had none.
	heard      map[string]bool
	omitted    int
	summarized time.Time
}

// admits reports whether e, whose JSON has that size, is to be written.
func (r *quota) admits(e *Entry, size int) bool {
	// Anyone who saw a peer's call can replay it.
	replayed := e.Direction == In && e.Code == string(fault.ReplayDetected)
	if !replayed && (!e.Stranger || e.Code == "" && !e.Inquiry) {
		return true
	}
	source, cost := origin.Source(e.Remote), float64(size+linkSize)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.spent, r.at = max(0, r.spent-r.size*max(0, e.Time.Sub(r.at).Seconds())/quotaTime.Seconds()), e.Time
	if r.spent+cost > r.size || r.spent > r.size/2 && r.heard[source] {
		r.omitted++
		return false
	}
	r.spent += cost
	if r.heard == nil {
		r.heard = map[string]bool{}
	}
	r.heard[source] = true
	return true
}

// summarize logs how many entries were left out, once a minute or when the log is closed.
func (l *Log) summarize(last bool) {
	r, now := &l.quota, l.now()
	r.mu.Lock()
	omitted := r.omitted
	due := last || now.Sub(r.summarized).Abs() >= summaryEvery
	if due {
		r.omitted, r.heard, r.summarized = 0, nil, now
	}
	r.mu.Unlock()
	if due && omitted > 0 {
		l.Record(Entry{Event: EventOmitted, Direction: In}, fault.RateLimited.Errorf("%d entries about strangers were left out", omitted))
	}
}
