package stream

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/contain"
	"spillway/remux"
)

const (
	firstMediaTimeout = 20 * time.Second
	// Video alone may rightly pause for long, as screen capture does.
	idleMediaTimeout, idleVideoTimeout = 10 * time.Second, time.Minute
)

// Stream is one path's timeline, with the sources that feed it and the outputs that it feeds.
type Stream struct {
	Path string
	// Log has the path on each line.
	Log *slog.Logger

	hub     *Hub
	outputs []Output // never changed
	ended   atomic.Bool
	names   atomic.Pointer[[]string]

	mu        sync.Mutex // guards the rest, and every source
	settings  Settings
	sources   []*Source // for each role, at most its holder, a new publisher and a new pull
	onAir     *Source
	pinned    Role
	timeline  timeline
	startedAt time.Time // zero until the first frame
	lastMedia time.Time // from a source on air
	leftAt    time.Time // when the last source that had media left
	keptUntil time.Time // see Yield
	whyOffAir string
	last      SourceInfo // of the source that was last on air
	removeAt  time.Time
	counts    counts
}

func newStream(h *Hub, path string, names []string) *Stream {
	s := &Stream{Path: path, Log: h.Log.With("stream", path), hub: h, settings: h.Settings(path), leftAt: time.Now()}
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name == path })
	s.names.Store(&names)
	s.timeline.firstConfigs = map[uint8][]byte{}
	if h.Outputs != nil {
		s.outputs = h.Outputs(s)
	}
	return s
}

// locked runs a step with the stream's lock held, unless the stream has ended. A panic in it drops the stream.
func (s *Stream) locked(step func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.Ended() {
		s.contain(step)
	}
}

func (s *Stream) contain(step func()) {
	scope := contain.Stream.Of(s.Path)
	if err := scope.Run(step); err != nil {
		_ = scope.Run(func() { s.drop(err) })
	}
}

// Ended reports whether the stream is over. Its outputs may be served a while longer.
func (s *Stream) Ended() bool { return s.ended.Load() }

func (s *Stream) tick() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.Ended() {
		s.contain(s.keepTime)
	} else if time.Now().After(s.removeAt) {
		s.hub.remove(s)
	}
}

func (s *Stream) keepTime() {
	for _, source := range slices.Clone(s.sources) {
		s.promiseAudio(source)
		switch quiet := time.Since(source.lastMedia); {
		case source.gone:
		case (source.cache.Key() != nil || source.info.Kind.Yields()) && s.isOutranked(source):
			s.expel(source, ErrBusy)
		case !source.hasMedia && quiet >= firstMediaTimeout:
			s.expel(source, fmt.Errorf("no media within %v", firstMediaTimeout))
		case source.hasMedia && quiet >= source.timeout():
			s.expel(source, fmt.Errorf("no media for %v", source.timeout()))
		case source.meter.videoAlone():
			source.contain(func() { source.normaliser.Idle(quiet) })
		case quiet >= silentAfter:
			source.contain(source.normaliser.Flush)
		}
	}
	s.reconsider()
	s.sample()
	s.verifyMetadata()
	s.endIfAbandoned()
}

func (s *Stream) endIfAbandoned() {
	switch {
	case s.Ended() || len(s.sources) > 0:
	case time.Now().Before(s.keptUntil):
	case s.startedAt.IsZero():
		s.end(errors.New("no media came"), false)
	case time.Since(s.leftAt) >= s.settings.Grace:
		s.end(errors.New("no source came back within the grace period"), !s.hub.Draining())
	}
}

// Drop ends the stream at once, without telling players that it is over, as it may go on elsewhere.
func (s *Stream) Drop(cause error) { s.locked(func() { s.drop(cause) }) }

func (s *Stream) drop(cause error) {
	s.end(cause, false)
	s.expelAll(cause)
}

// end keeps the stream in the hub for its outputs' afterlife if it is final.
func (s *Stream) end(cause error, final bool) {
	if s.ended.Swap(true) {
		return
	}
	s.onAir = nil
	if final {
		s.Frames().End(ErrOver)
		s.removeAt = time.Now().Add(s.Usage().Afterlife)
	} else {
		s.Frames().End(cause)
		s.hub.remove(s)
	}
	if !s.startedAt.IsZero() {
		s.Log.Info("stream stopped", "cause", cause.Error())
		s.announce(Event{
			Type: Stopped, Cause: cause.Error(), Source: SourceInfo{Client: s.last.Client, Kind: s.last.Kind},
		})
	}
}

func (s *Stream) announce(e Event) {
	e.Stream = s
	if s.hub.OnEvent != nil {
		s.hub.OnEvent(e)
	}
}

// Insert puts timed data on the timeline, at the present.
func (s *Stream) Insert(p remux.Packet) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.onAir == nil {
		return errors.New("the stream has no source on air")
	}
	s.timeline.insert(p)
	return nil
}

// Kind returns that of the source that is on air, or was last.
func (s *Stream) Kind() Kind {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.last.Kind
}

// State says where the stream is in its life.
func (s *Stream) State() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state()
}

func (s *Stream) state() State {
	switch {
	case s.Ended():
		return Over
	case s.startedAt.IsZero():
		return Starting
	case s.onAir.sending(), s.onAir != nil && s.onAir.meter.videoAlone():
		return Live
	}
	return Waiting
}

// IsOffAir reports whether the stream has had frames, and has none at present.
func (s *Stream) IsOffAir() bool {
	state := s.State()
	return state == Waiting || state == Over
}
