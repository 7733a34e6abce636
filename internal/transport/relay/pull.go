package relay

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/internal/transport"
)

const (
	// minLinger keeps a pull after its last viewer, or request for HLS.
	minLinger = 8 * time.Second
	// youth is how long a first request for HLS may be held, waiting for segments.
	youth    = 30 * time.Second
	missLife = 2 * time.Second
	poll     = 250 * time.Millisecond

	maxPulls  = 4096
	maxMisses = 65536
)

var (
	// ErrLoop refuses a node that would feed itself.
	ErrLoop = errors.New("the origins form a loop")

	errUnwanted = errors.New("no viewer is left")
)

// Puller is the hub's [stream.Puller].
type Puller struct {
	Hub *stream.Hub
	Log *slog.Logger
	// MayPull must be quick. Origins may ask the cluster.
	MayPull  func(path string) bool
	Origins  func(ctx context.Context, path string) []Origin
	AlwaysOn func() []string

	ctx      context.Context
	running  sync.WaitGroup
	failures failures

	// settings is held for writing while they change, and comes before mu and the streams' locks.
	settings sync.RWMutex
	version  uint64 // counts those changes

	mu     sync.Mutex // guards the two below
	pulls  map[string]*pull
	misses map[demand]time.Time
}

// demand tells viewers from nodes. Anyone can pose as a node and forge a
// route that the origin refuses, which must not keep viewers from the stream.
type demand struct {
	path     string
	fromNode bool
}

// pull keeps one path supplied for as long as it is wanted.
type pull struct {
	demand
	began    time.Time
	wantedAt atomic.Pointer[time.Time]
	waiting  atomic.Int64  // requests that came in its youth and are still open
	tried    chan struct{} // closed after the first success, or round of failures
	// connection is nil between two. The pull's goroutine sets it, with the puller's settings lock held for reading.
	connection *connection

	// The rest belongs to the pull's goroutine.
	via        []string // of the request that started it, until that is answered
	settled    bool
	lastOrigin string
}

func (pl *pull) touch() {
	now := time.Now()
	pl.wantedAt.Store(&now)
}

// settle answers those who wait. From then on the pull is this node's own, and
// may come to ask the very node that started it.
func (pl *pull) settle() {
	if !pl.settled {
		pl.settled, pl.via = true, nil
		close(pl.tried)
	}
}

// Start must come before any stream is opened. The pulls end with ctx.
func (p *Puller) Start(ctx context.Context) {
	p.ctx, p.pulls, p.misses = ctx, map[string]*pull{}, map[demand]time.Time{}
	contain.Task.GoIn(&p.running, func() {
		for ok := true; ok; ok = transport.Wait(ctx, time.Second) {
			_ = contain.Task.Run(p.tick)
		}
	})
}

func (p *Puller) wantAlwaysOn() {
	for _, path := range p.AlwaysOn() {
		p.Want(path)
	}
}

func (p *Puller) tick() {
	p.wantAlwaysOn()
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.misses, func(_ demand, at time.Time) bool { return time.Since(at) > missLife })
}

// Stop waits for the pulls.
func (p *Puller) Stop() { p.running.Wait() }

// Want starts a pull, or keeps one going.
func (p *Puller) Want(path string) { p.want(path, nil) }

// Await refuses only a node whose request has looped.
func (p *Puller) Await(ctx context.Context, path string, via []string) error {
	if slices.Contains(via, p.Hub.Node) || len(via) >= maxHops {
		p.Log.Warn("a pull was refused", "stream", path, "cause", ErrLoop)
		return ErrLoop
	}
	if pl := p.await(ctx, path, via); pl != nil && pl.fromNode && via == nil && p.lacks(path) {
		p.await(ctx, path, nil) // it may have failed only for its route
	}
	return nil
}

// lacks reports whether no stream is going on at the path.
func (p *Puller) lacks(path string) bool {
	s := p.Hub.Find(path)
	return s == nil || s.Ended()
}

// await returns once the stream is here, or the origins have been tried.
func (p *Puller) await(ctx context.Context, path string, via []string) *pull {
	pl := p.want(path, via)
	if pl == nil {
		return nil
	}
	if time.Since(pl.began) < youth {
		pl.waiting.Add(1)
		contain.Viewer.OnDone(ctx, func() { pl.waiting.Add(-1) })
	}
	if p.lacks(path) {
		select {
		case <-pl.tried:
		case <-ctx.Done():
		}
	}
	return pl
}

// want starts a pull or prolongs it. It returns nil if there can be none for now.
func (p *Puller) want(path string, via []string) *pull {
	if !p.MayPull(path) {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if pl := p.pulls[path]; pl != nil {
		pl.touch()
		return pl
	}
	asked := demand{path, via != nil}
	missed := time.Since(p.misses[asked]) < missLife || time.Since(p.misses[demand{path: path}]) < missLife
	if missed || len(p.pulls) >= maxPulls || p.ctx.Err() != nil {
		return nil
	}
	asked.path = strings.Clone(path) // which may be part of a long request
	pl := &pull{demand: asked, began: time.Now(), via: via, tried: make(chan struct{})}
	pl.touch()
	p.pulls[pl.path] = pl
	contain.Source.Of(pl.path).GoIn(&p.running, func() { p.run(pl) })
	return pl
}

func (p *Puller) wanted(pl *pull) bool {
	linger := minLinger
	if s := p.Hub.Find(pl.path); s != nil {
		usage := s.Usage()
		if usage.Readers > 0 || pl.waiting.Load() > 0 && time.Since(pl.began) < youth {
			pl.touch()
		}
		linger = max(linger, 2*usage.PollInterval)
	}
	return time.Since(*pl.wantedAt.Load()) < linger
}

func (p *Puller) run(pl *pull) {
	missed := true
	_ = contain.Source.Of(pl.path).Run(func() { missed = p.supply(pl) })
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.pulls, pl.path)
	if missed && len(p.misses) < maxMisses {
		p.misses[pl.demand] = time.Now()
	}
	pl.settle()
}

// supply pulls until the stream is unwanted or over. It reports whether origins
// were asked in vain. Asking the cluster is cheap, so that is neither
// remembered nor backed off from: a new owner must be found at once.
func (p *Puller) supply(pl *pull) (missed bool) {
	retry := transport.Backoff{First: poll, Limit: 2 * time.Second}
	for p.wanted(pl) && p.ctx.Err() == nil {
		if s := p.Hub.Find(pl.path); s != nil && s.HasPublisher() {
			retry.Reset()
		} else {
			began := time.Now()
			plan := p.plan(pl.path)
			outside := len(plan.origins) > 0 && plan.origins[0].Node == nil
			gave, outdated := p.round(pl, plan)
			if outdated || gave && time.Since(began) > time.Second {
				retry.Reset()
				continue
			}
			if p.lacks(pl.path) {
				return outside
			}
			if !outside {
				retry.Reset()
			}
		}
		pl.settle()
		retry.Wait(p.ctx)
	}
	return false
}
