package rtsp

import (
	"sync/atomic"
	"time"
)

// A camera writes each packet by itself, and waking for each costs more than all the rest.
// So on Linux, a process that pulls many cameras reads them all on one tick.

const (
	// fewCameras are always read at once.
	fewCameras = 16
	// batchTime is the tick's period, and so the most latency that it adds.
	batchTime = 4 * time.Millisecond
)

// batcher decides whether connections are read on its tick.
type batcher struct {
	connections atomic.Int64
	disabled    atomic.Bool
	poller      poller
}

var batches batcher

// SetBatchDelay gives the most latency that the process may add to save CPU.
func SetBatchDelay(d time.Duration) { batches.disabled.Store(d < batchTime) }
