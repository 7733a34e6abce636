package fanout

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/contain"
)

const (
	// DefaultBatchDelay is about the best trade of latency for CPU on a busy server.
	DefaultBatchDelay = 110 * time.Millisecond
	// A writer with few viewers sends at once. With more, it waits between
	// sweeps for this much per viewer, since the number of sends decides the cost.
	fewViewers     = 64
	delayPerViewer = 300 * time.Microsecond
)

// Pool is the writers that all broadcasts share, one for each core. A writer has a goroutine only while it has viewers.
type Pool struct {
	writers    []*writer
	batchDelay atomic.Int64
	publishers atomic.Int64
	started    time.Time
	running    sync.WaitGroup
}

// NewPool returns one with the default delay.
func NewPool() *Pool {
	p := &Pool{started: time.Now()}
	p.SetBatchDelay(DefaultBatchDelay)
	for range runtime.GOMAXPROCS(0) {
		p.writers = append(p.writers, &writer{pool: p, wake: make(chan struct{}, 1)})
	}
	return p
}

// SetBatchDelay sets the longest that media waits for more to send with it.
func (p *Pool) SetBatchDelay(d time.Duration) { p.batchDelay.Store(int64(d)) }

// Wait returns once the pool has no goroutine left. Every viewer must have been stopped, and none may join.
func (p *Pool) Wait() { p.running.Wait() }

func (p *Pool) leastBusy() (least int) {
	for i, w := range p.writers {
		if w.viewers.Load() < p.writers[least].viewers.Load() {
			least = i
		}
	}
	return least
}

type writer struct {
	pool    *Pool
	viewers atomic.Int64
	wake    chan struct{}
	batch   batch // scratch

	mu      sync.Mutex // guards the rest, and each shard's queued
	dirty   []*shard
	running bool
}

// count starts the writer for its first viewer, and has it stop after its last.
func (w *writer) count(change int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.viewers.Add(change) == 0 {
		w.signal()
	} else if !w.running {
		w.running = true
		contain.Task.GoIn(&w.pool.running, func() { contain.Task.Keep(context.Background(), w.run) })
	}
}

func (w *writer) enqueue(s *shard) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !s.queued && w.running {
		s.queued = true
		w.dirty = append(w.dirty, s)
		w.signal()
	}
}

func (w *writer) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// take swaps an empty list for the shards that have new bytes, and reports whether the writer goes on.
func (w *writer) take(empty []*shard) (dirty []*shard, goesOn bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	dirty, w.dirty = w.dirty, empty
	for _, s := range dirty {
		s.queued = false
	}
	w.running = w.viewers.Load() > 0
	return dirty, w.running
}

func (w *writer) run() {
	var shards []*shard
	pause := time.NewTimer(0)
	for range w.wake {
		delay := w.delay()
		if delay > 0 {
			pause.Reset(w.pool.untilTick(delay, delay/4)) // once the publishers have been read
		}
		var goesOn bool
		if shards, goesOn = w.take(shards[:0]); !goesOn {
			return
		}
		for _, s := range shards {
			s.sweep()
		}
		clear(shards)
		if delay > 0 {
			<-pause.C
		}
	}
}

func (w *writer) delay() time.Duration {
	n := w.viewers.Load()
	if n <= fewViewers {
		return 0
	}
	return min(time.Duration(n)*delayPerViewer, time.Duration(w.pool.batchDelay.Load()))
}
