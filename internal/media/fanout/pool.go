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

// Pool is the writers that all broadcasts share, one for each core.
type Pool struct {
	writers    []*writer
	batchDelay atomic.Int64
	publishers atomic.Int64
	started    time.Time
	closing    chan struct{}
	running    sync.WaitGroup
}

// NewPool starts the writers.
func NewPool() *Pool {
	p := &Pool{started: time.Now(), closing: make(chan struct{})}
	p.SetBatchDelay(DefaultBatchDelay)
	for range runtime.GOMAXPROCS(0) {
		w := &writer{pool: p, wake: make(chan struct{}, 1)}
		p.writers = append(p.writers, w)
		contain.Task.GoIn(&p.running, func() { contain.Task.Keep(context.Background(), w.run) })
	}
	return p
}

// SetBatchDelay sets the longest that media waits for more to send with it.
func (p *Pool) SetBatchDelay(d time.Duration) { p.batchDelay.Store(int64(d)) }

// Close stops the writers. Every viewer must have been stopped.
func (p *Pool) Close() {
	close(p.closing)
	p.running.Wait()
}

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

	mu    sync.Mutex // guards dirty, and each shard's queued
	dirty []*shard
}

func (w *writer) enqueue(s *shard) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !s.queued {
		s.queued, w.dirty = true, append(w.dirty, s)
		select {
		case w.wake <- struct{}{}:
		default:
		}
	}
}

func (w *writer) run() {
	var shards []*shard
	pause := time.NewTimer(0)
	for {
		select {
		case <-w.wake:
		case <-w.pool.closing:
			return
		}
		delay := w.delay()
		if delay > 0 {
			pause.Reset(w.pool.untilTick(delay, delay/4)) // once the publishers have been read
		}
		w.mu.Lock()
		shards, w.dirty = w.dirty, shards[:0]
		for _, s := range shards {
			s.queued = false
		}
		w.mu.Unlock()
		for _, s := range shards {
			s.sweep()
		}
		clear(shards)
		if delay > 0 {
			select {
			case <-pause.C:
			case <-w.pool.closing:
			}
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
