// Package stream holds the live streams. A stream owns its timeline and its outputs, and a publisher is only its
// present source. Frames come in through a [Source], whose [Kind] says what it is, and go out to each [Subscriber].
//
// Locks are taken in this order: a stream's, its distributor's, a subscriber's, the hub's. A ladder is a subscriber
// that feeds another stream, so a rendition's locks come before its ladder's.
package stream

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const tickInterval = 250 * time.Millisecond

var (
	// ErrBusy refuses a publisher whose place is taken.
	ErrBusy = errors.New("the stream is already being published; add ?role=backup to stand by for it")
	// ErrDraining refuses a publisher during shutdown.
	ErrDraining = errors.New("the server is shutting down")
)

// Settings are read when a stream starts, and again at each [Hub.Reconcile].
type Settings struct {
	Grace time.Duration
	// PublisherTimeout is how long a source may send nothing. If it is 0, the tracks decide.
	PublisherTimeout time.Duration
}

// EventType names what happened to a stream.
type EventType string

// The events.
const (
	Started       EventType = "stream.started"
	SourceChanged EventType = "stream.source_changed"
	Stopped       EventType = "stream.stopped"
)

// Event is a change in a stream's life.
type Event struct {
	Type   EventType
	Stream *Stream
	Source SourceInfo
	Cause  string
}

// Hub finds streams by path. Set its fields, then call Run.
type Hub struct {
	Log      *slog.Logger
	Settings func(path string) Settings
	// Outputs, if set, makes those of a new stream. It is called with the hub's lock held.
	Outputs func(*Stream) []Output
	// Carriers are the formats that a stream's status names where they lack a track.
	Carriers []Carrier
	// Puller, if set, is asked for each stream that is opened.
	Puller Puller
	// Node is this server's id.
	Node string
	// AddsGuards, if set, reports whether a viewer of a path could be refused the media of another name.
	AddsGuards func(path, name string) bool
	// OnEvent, if set, is called with the stream's lock held, and must not wait.
	OnEvent func(Event)
	// OnIntake, if set, is told the size of each message before it is taken in, with no lock held.
	OnIntake func(bytes int)

	short atomic.Bool // see Shrink

	mu       sync.RWMutex // guards the rest
	streams  map[string]*Stream
	draining bool
	// returned holds the paths that have come and gone. It is nil except in the first returnPeriod of Run.
	returned map[string]bool
}

// Find returns a stream, which may have just ended, or nil.
func (h *Hub) Find(path string) *Stream {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.streams[path]
}

// Streams returns all that have not ended, by path.
func (h *Hub) Streams() []*Stream {
	live := slices.DeleteFunc(h.all(), (*Stream).Ended)
	slices.SortFunc(live, func(a, b *Stream) int { return cmp.Compare(a.Path, b.Path) })
	return live
}

func (h *Hub) all() []*Stream {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return slices.Collect(maps.Values(h.streams))
}

// Publish adds a source to a stream, which it creates if need be. If the
// source's place is held by one that seems to be dying, it waits to see.
func (h *Hub) Publish(ctx context.Context, path string, info SourceInfo) (*Source, error) {
	if info.Route.Passes(h.Node, path) {
		return nil, ErrLoop
	}
	for {
		s, err := h.findOrCreate(path, info.Names)
		if err != nil {
			return nil, err
		}
		source, wait, err := s.attach(info)
		if source != nil || err != nil {
			return source, err
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (h *Hub) findOrCreate(path string, names []string) (*Stream, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.draining {
		return nil, ErrDraining
	}
	if s := h.streams[path]; s == nil || s.Ended() {
		if h.streams == nil {
			h.streams = map[string]*Stream{}
		}
		h.streams[path] = newStream(h, path, names)
	}
	return h.streams[path], nil
}

// remove is called with the stream's lock held.
func (h *Hub) remove(s *Stream) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.streams[s.Path] == s {
		delete(h.streams, s.Path)
	}
	if h.returned != nil && !s.startedAt.IsZero() {
		h.returned[s.Path] = true
	}
}

// Drain refuses new publishers, and keeps EXT-X-ENDLIST off every playlist
// from now on, since the streams may go on elsewhere.
func (h *Hub) Drain() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.draining = true
}

// Draining reports whether Drain has been called.
func (h *Hub) Draining() bool {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.draining
}

// Run keeps the streams' time until ctx ends, and then closes them.
func (h *Hub) Run(ctx context.Context) {
	h.expectReturns(true)
	settled := time.After(returnPeriod)
	for tick := time.Tick(tickInterval); ctx.Err() == nil; {
		select {
		case <-settled:
			h.expectReturns(false)
		case <-tick:
			for _, s := range h.all() {
				s.tick()
			}
		case <-ctx.Done():
		}
	}
	h.expectReturns(false)
	h.Drain()
	for _, s := range h.all() {
		s.Drop(ErrDraining)
	}
}
