package relay

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/logs"
	"spillway/internal/stream"
	"spillway/remux/flv"
)

const (
	// signWait is how long an origin has to show that it has a stream, and
	// silenceWait how long it may then send nothing.
	signWait    = 2 * time.Second
	silenceWait = 3 * time.Second
	// linger keeps a pull after its last viewer. HLS viewers ask at least this often.
	linger   = 12 * time.Second
	missLife = 2 * time.Second
	poll     = 250 * time.Millisecond

	maxPulls  = 4096
	maxMisses = 65536
)

var (
	// ErrAbsent means that neither this server nor an origin has the stream.
	ErrAbsent = errors.New("there is no such stream")
	// ErrLoop refuses a node that would feed itself.
	ErrLoop = errors.New("the origins form a loop")

	errUnwanted = errors.New("no viewer is left")
)

// Puller finds streams for viewers, and pulls those that are not published here.
type Puller struct {
	Hub *stream.Hub
	Log *slog.Logger
	// Self is this node's id.
	Self string
	// MayPull must be quick. Origins may ask the cluster.
	MayPull  func(path string) bool
	Origins  func(ctx context.Context, path string) []Origin
	AlwaysOn func() []string

	mu      sync.Mutex // guards the three below
	ctx     context.Context
	pulls   map[string]*pull
	misses  map[string]time.Time
	running sync.WaitGroup
}

// pull keeps one path supplied for as long as it is wanted.
type pull struct {
	path       string
	via        []string
	wantedAt   atomic.Int64
	tried      chan struct{} // closed after the first success, or round of failures
	settle     func()
	lastOrigin string
}

// Start must come before Open. Stop waits for the pulls, which end with ctx.
func (p *Puller) Start(ctx context.Context) {
	p.ctx, p.pulls, p.misses = ctx, map[string]*pull{}, map[string]time.Time{}
	p.running.Go(func() {
		for ok := true; ok; ok = sleep(ctx, time.Second) {
			for _, path := range p.AlwaysOn() {
				p.want(path, nil)
			}
			p.mu.Lock()
			maps.DeleteFunc(p.misses, func(_ string, at time.Time) bool { return time.Since(at) > missLife })
			p.mu.Unlock()
		}
	})
}

// Stop waits for the pulls.
func (p *Puller) Stop() { p.running.Wait() }

// Open returns a stream for a viewer, which may have ended lately. The via is
// that of a request from another node.
func (p *Puller) Open(ctx context.Context, path string, via []string) (*stream.Stream, error) {
	if slices.Contains(via, p.Self) || len(via) >= maxHops {
		p.Log.Warn("a pull was refused", "stream", path, "cause", ErrLoop)
		return nil, ErrLoop
	}
	s := p.Hub.Find(path)
	if p.MayPull(path) {
		if pl := p.want(path, via); pl != nil && (s == nil || s.Ended()) {
			select {
			case <-pl.tried:
			case <-ctx.Done():
			}
			s = p.Hub.Find(path)
		}
	}
	// Another node would replay the last pictures of a stream that is off air.
	if s == nil || via != nil && !slices.Contains([]stream.State{stream.Live, stream.Starting}, s.Status().State) {
		return nil, ErrAbsent
	}
	return s, nil
}

// Via returns what a node that pulls the stream is told.
func (p *Puller) Via(s *stream.Stream) []string { return append(slices.Clone(s.Status().Via), p.Self) }

func (p *Puller) want(path string, via []string) *pull {
	p.mu.Lock()
	defer p.mu.Unlock()
	pl := p.pulls[path]
	if pl == nil {
		if time.Since(p.misses[path]) < missLife || len(p.pulls) >= maxPulls || p.ctx.Err() != nil {
			return nil
		}
		pl = &pull{path: path, via: append(slices.Clone(via), p.Self), tried: make(chan struct{})}
		pl.settle = sync.OnceFunc(func() { close(pl.tried) })
		p.pulls[path] = pl
		defer p.running.Go(func() { p.run(pl) })
	}
	pl.wantedAt.Store(time.Now().UnixNano())
	return pl
}

func (p *Puller) wanted(pl *pull) bool {
	if s := p.Hub.Find(pl.path); s != nil && s.Live.Viewers() > 0 {
		pl.wantedAt.Store(time.Now().UnixNano())
	}
	return time.Since(time.Unix(0, pl.wantedAt.Load())) < linger
}

func (p *Puller) run(pl *pull) {
	absent := false
	for retry := (backoff{first: poll, limit: 2 * time.Second}); p.wanted(pl) && p.ctx.Err() == nil; {
		if s := p.Hub.Find(pl.path); s != nil && s.HasPublisher() {
			pl.settle()
			retry.reset()
		} else if started := time.Now(); p.round(pl, &retry) && time.Since(started) > time.Second {
			retry.reset()
			continue
		} else if s := p.Hub.Find(pl.path); s == nil || s.Ended() {
			absent = true
			break
		}
		pl.settle()
		retry.wait(p.ctx)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if delete(p.pulls, pl.path); absent && len(p.misses) < maxMisses {
		p.misses[pl.path] = time.Now()
	}
	pl.settle()
}

// round tries the origins in turn, and reports whether one gave media. The one
// that has just failed goes last.
func (p *Puller) round(pl *pull, retry *backoff) bool {
	origins := p.Origins(p.ctx, pl.path)
	if i := slices.IndexFunc(origins, func(o Origin) bool { return o.URL == pl.lastOrigin }); i >= 0 {
		origins = slices.Concat(origins[i+1:], origins[:i+1])
	}
	if len(origins) == 0 || origins[0].Node != nil {
		retry.reset() // a new owner must be found at once, and asking is cheap
	}
	for _, origin := range origins {
		played, err := p.pullFrom(pl, origin)
		if played {
			pl.lastOrigin = origin.URL
			return true
		}
		if p.ctx.Err() == nil && origin.Node == nil {
			p.Log.Warn("an origin did not give the stream", "stream", pl.path, "origin", logs.Host(origin.URL), "cause", err)
		}
	}
	return false
}

func (p *Puller) pullFrom(pl *pull, origin Origin) (played bool, _ error) {
	ctx, cancel := context.WithCancelCause(p.ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(2*signWait, func() { cancel(errors.New("it sent nothing in time")) })
	defer watchdog.Stop()
	up, err := p.dial(ctx, origin, pl.path, pl.via)
	if err != nil {
		return false, describeEnd(ctx, err)
	}
	if up.via == nil { // a Spillway has said that it has the stream
		watchdog.Reset(signWait)
	}
	tag, err := up.awaitSign(p.Self)
	if err != nil {
		return false, describeEnd(ctx, err)
	}
	source, err := p.Hub.Publish(ctx, pl.path, stream.SourceInfo{
		Role: stream.Primary, Protocol: up.protocol, Address: logs.Host(origin.URL), Via: up.via,
		Yields: true, Mirrors: origin.Node != nil, Disconnect: cancel,
	})
	if err != nil {
		return false, err
	}
	pl.settle()
	for gate, checked := newVideoGate(tag), (time.Time{}); err == nil; tag, err = up.next() {
		if gate.passes(tag) {
			source.WriteTag(tag)
		}
		if time.Since(checked) < poll {
			continue
		}
		if checked = time.Now(); !p.wanted(pl) {
			source.Close(errUnwanted)
			if s := source.Stream(); !s.HasPublisher() {
				s.Drop(errUnwanted)
			}
			return true, nil
		}
		watchdog.Reset(silenceWait + poll)
		if up.via == nil && tag.Type == flv.TagScript {
			watchdog.Reset(linger) // after its metadata, nginx-rtmp waits for a keyframe
		}
	}
	source.Close(fmt.Errorf("the pull ended: %w", describeEnd(ctx, err)))
	return true, nil
}
