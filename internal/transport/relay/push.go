package relay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/media/stream"
)

const (
	maxAddedPushes = 1024

	fromConfig, fromAPI = "config", "api"
)

// PushStatus describes a push without its URL's path and query, where keys are.
type PushStatus struct {
	ID     uint64 `json:"id"`
	Path   string `json:"path"`
	Target string `json:"target"`
	// Name is unique among the pushes of a path.
	Name string `json:"name"`
	// From is "config" or "api".
	From string `json:"from"`
	// State is "idle" (no stream), "connecting", "live", "retrying" or "stopped" (a loop).
	State     string `json:"state"`
	Error     string `json:"error,omitempty"`
	SentBytes int64  `json:"sent_bytes"`
	// Behind means that the link is slower than the stream.
	Behind       bool    `json:"behind"`
	Lag          float64 `json:"lag_seconds"`
	DroppedBytes int64   `json:"dropped_bytes"`
}

type push struct {
	id               uint64
	path, name, from string
	target           config.Target
	sender           *sender // nil while idle
}

func (x *push) status() PushStatus {
	status := PushStatus{
		ID: x.id, Path: x.path, Target: x.target.Site() + "/…", Name: x.name, From: x.from, State: "idle",
	}
	if x.sender != nil {
		x.sender.describe(&status)
	}
	return status
}

// Pusher keeps a push going for each target of each live stream.
type Pusher struct {
	Hub    *stream.Hub
	Config func() *config.Config
	Log    *slog.Logger

	mu      sync.Mutex // guards the two below, and every push
	pushes  []*push
	lastID  uint64
	running sync.WaitGroup
}

// Run follows the streams and the settings until ctx ends.
func (p *Pusher) Run(ctx context.Context, changed <-chan struct{}) {
	for tick := time.Tick(time.Second); ctx.Err() == nil; {
		p.reconcile(ctx)
		select {
		case <-tick:
		case <-changed:
		case <-ctx.Done():
		}
	}
	p.running.Wait()
}

func (p *Pusher) reconcile(ctx context.Context) {
	settings := p.Config()
	started, configured := map[string]*stream.Stream{}, map[string][]config.Target{}
	for _, s := range p.Hub.Streams() {
		if s.State() == stream.Starting {
			continue
		}
		started[s.Path] = s
		if kind := s.Kind(); kind.IsOwned() { // every node of a cluster has the same settings
			configured[s.Path] = targetsOf(settings, s.Path, kind)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pushes = slices.DeleteFunc(p.pushes, func(x *push) bool {
		obsolete := x.from == fromConfig && !slices.Contains(configured[x.path], x.target)
		if obsolete {
			x.sender.stop()
		}
		return obsolete
	})
	for path, targets := range configured {
		for _, target := range targets {
			if !p.has(path, target) {
				p.add(path, target, fromConfig)
			}
		}
	}
	for _, x := range p.pushes {
		if x.from == fromAPI {
			p.Hub.Want(x.path) // as any viewer does
		}
		p.follow(ctx, x, started[x.path])
	}
}

// follow has a push send the stream, or nothing if that is nil.
func (p *Pusher) follow(ctx context.Context, x *push, s *stream.Stream) {
	if x.sender != nil && x.sender.stream != s {
		x.sender.stop()
		x.sender = nil
	}
	if x.sender == nil && s != nil {
		ctx, cancel := context.WithCancel(ctx)
		log := p.Log.With("stream", s.Path, "target", x.target.Site(), "name", x.name)
		next := &sender{stream: s, target: x.target, log: log, cancel: cancel}
		x.sender = next
		contain.Restream.Of(s.Path).GoIn(&p.running, func() { next.run(ctx) })
	}
	if x.sender != nil {
		x.sender.measure()
	}
}

func (p *Pusher) has(path string, target config.Target) bool {
	wanted := destinationOf(target, path)
	return slices.ContainsFunc(p.pushes, func(x *push) bool {
		return x.path == path && destinationOf(x.target, path) == wanted
	})
}

func (p *Pusher) add(path string, target config.Target, from string) *push {
	_, host, _ := strings.Cut(target.Site(), "://")
	p.lastID++
	x := &push{id: p.lastID, path: path, name: cmp.Or(target.Name, host), target: target, from: from}
	isNamesake := func(other *push) bool { return other.path == path && other.name == x.name }
	for first, n := x.name, 2; slices.ContainsFunc(p.pushes, isNamesake); n++ {
		x.name = fmt.Sprintf("%s (%d)", first, n)
	}
	p.pushes = append(p.pushes, x)
	return x
}

// Add pushes a path whenever it is live, until it is removed or the server stops.
func (p *Pusher) Add(path string, target config.Target) (PushStatus, error) {
	if err := target.Check(); err != nil {
		return PushStatus{}, fmt.Errorf("url: %w", err)
	}
	if err := stream.CheckPath(path); err != nil {
		return PushStatus{}, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.pushes) >= maxAddedPushes {
		return PushStatus{}, fmt.Errorf("there are %d pushes already", maxAddedPushes)
	}
	if p.has(path, target) {
		return PushStatus{}, errors.New("the stream is pushed there already")
	}
	return p.add(path, target, fromAPI).status(), nil
}

// ErrNoPush is the error for an unknown id.
var ErrNoPush = errors.New("there is no such push")

// Remove ends a push that Add made.
func (p *Pusher) Remove(id uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.pushes, func(x *push) bool { return x.id == id })
	if i < 0 {
		return ErrNoPush
	}
	if p.pushes[i].from != fromAPI {
		return errors.New("this push is in the settings, so remove it there")
	}
	p.pushes[i].sender.stop()
	p.pushes = slices.Delete(p.pushes, i, i+1)
	return nil
}

// List returns the pushes, oldest first.
func (p *Pusher) List() []PushStatus {
	p.mu.Lock()
	defer p.mu.Unlock()
	list := []PushStatus{}
	for _, x := range p.pushes {
		list = append(list, x.status())
	}
	return list
}
