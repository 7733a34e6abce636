package main

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// The heap is mostly media, which the collector need not scan. So collecting
// often is cheap, and Go's default of doubling the heap would only waste memory.
const (
	leastHeadroom = 12 // percent of the live heap
	// leastCycle keeps collections apart when requests make much garbage.
	leastCycle = time.Second
)

// tuneCollector runs for the life of the process, unless GOGC is set.
func tuneCollector() {
	const interval = time.Second
	if os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	var allocated uint64
	for percent := 0; ; time.Sleep(interval) {
		metrics.Read(samples)
		live, total := samples[0].Value.Uint64(), samples[1].Value.Uint64()
		perCycle := (total - allocated) / uint64(interval/leastCycle)
		wanted := max(leastHeadroom, int(min(100*perCycle/max(live, 4<<20), 200)))
		if wanted != percent {
			debug.SetGCPercent(wanted)
		}
		if wanted == leastHeadroom && percent > wanted {
			debug.FreeOSMemory() // the garbage of a crowd that has just joined
		}
		allocated, percent = total, wanted
	}
}
