package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/parley-agents/parley/internal/net/connlimit"
)

// heapRoom is the garbage that may gather between collections, however little is live.
const heapRoom = 10 << 20

// While strangers are being evicted, and for floodEcho after, garbage may be
// floodPercent of what is live. Go's default would double all that they hold.
const floodPercent, floodEcho = 25, 10 * time.Second

// paceCollector spares a busy daemon, whose live heap is small, a collection
// every few hundred calls. A large heap may grow by half, and GOGC wins.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	var evictions uint64
	var flooded time.Time
	var afterCollection func(struct{})
	afterCollection = func(struct{}) {
		metrics.Read(live)
		// Go counts no heap as smaller than this.
		percent := max(50, int(100*heapRoom/max(live[0].Value.Uint64(), 4<<20))) //nolint:gosec // at most 250
		if n := connlimit.Evictions(); n != evictions {
			evictions, flooded = n, time.Now()
		}
		if time.Since(flooded) < floodEcho {
			percent = floodPercent
		}
		debug.SetGCPercent(percent)
		runtime.AddCleanup(new([64]byte), afterCollection, struct{}{})
	}
	debug.FreeOSMemory() // what the start left behind
	afterCollection(struct{}{})
}
