package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// heapRoom is the garbage that may gather between collections, however little is live.
const heapRoom = 10 << 20

// paceCollector spares a busy daemon, whose live heap is small, a collection
// every few hundred calls. A large heap keeps Go's default, and GOGC wins.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	var afterCollection func(struct{})
	afterCollection = func(struct{}) {
		metrics.Read(live)
		// Go counts no heap as smaller than this.
		debug.SetGCPercent(max(100, int(100*heapRoom/max(live[0].Value.Uint64(), 4<<20)))) //nolint:gosec // at most 250
		runtime.AddCleanup(new([64]byte), afterCollection, struct{}{})
	}
	debug.FreeOSMemory() // what the start left behind
	afterCollection(struct{}{})
}
