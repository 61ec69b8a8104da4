package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/parley-agents/parley/internal/net/connlimit"
)

// minGarbage is how much garbage may gather between collections, however small the live heap is.
const minGarbage = 10 << 20

// While unauthenticated connections are being evicted, and for floodCooldown afterwards, garbage is
// limited to floodPercent of the live heap. Go's default would double the memory that a flood
// takes.
const floodPercent, floodCooldown = 25, 10 * time.Second

// tuneGC adjusts the GC percentage after each collection. A busy daemon has a small live heap, and
// would otherwise collect every few hundred calls. A large heap may grow by half. If GOGC is set,
// it applies instead.
func tuneGC() {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	var evictions uint64
	var flooded time.Time
	var afterCollection func(struct{})
	afterCollection = func(struct{}) {
		metrics.Read(live)
		// Go treats a heap below 4 MiB as 4 MiB.
		percent := max(50, int(100*minGarbage/max(live[0].Value.Uint64(), 4<<20))) //nolint:gosec // at most 250
		if n := connlimit.Evictions(); n != evictions {
			evictions, flooded = n, time.Now()
		}
		if time.Since(flooded) < floodCooldown {
			percent = floodPercent
		}
		debug.SetGCPercent(percent)
		runtime.AddCleanup(new([64]byte), afterCollection, struct{}{})
	}
	debug.FreeOSMemory() // release the garbage of starting up
	afterCollection(struct{}{})
}
