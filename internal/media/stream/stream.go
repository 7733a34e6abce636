package stream

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"spillway/hls"
	"spillway/internal/contain"
	"spillway/internal/media/fanout"
	"spillway/remux"
)

const (
	firstMediaTimeout = 20 * time.Second
	// Video alone may rightly pause for long, as screen capture does.
	idleMediaTimeout, idleVideoTimeout = 10 * time.Second, time.Minute
	// suspicion is the silence after which a newcomer waits rather than is refused.
	suspicion = 500 * time.Millisecond
)

// ErrReplaced ends a silent source whose place a newcomer has taken.
var ErrReplaced = errors.New("replaced by a new publisher")

// Stream is one path's timeline and outputs.
type Stream struct {
	Path string
	Live *fanout.Broadcast

	hub      *Hub
	log      *slog.Logger
	settings Settings
	outputs  []Output
	ended    atomic.Bool
	packager atomic.Pointer[hls.Packager]
	names    atomic.Pointer[[]string]

	mu        sync.Mutex // guards the rest, and every source
	sources   [2]*Source // the primary and the backup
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
	settings := h.Settings(path)
	s := &Stream{
		Path: path, Live: fanout.NewBroadcast(h.Pool),
		hub: h, log: h.Log.With("stream", path), settings: settings, leftAt: time.Now(),
	}
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name == path })
	s.names.Store(&names)
	if h.Outputs != nil {
		s.outputs = h.Outputs(path)
	}
	s.packager.Store(hls.NewPackager(settings.HLS))
	s.timeline.scope = contain.Stream.Of(path)
	s.timeline.firstConfigs = map[uint8][]byte{}
	s.timeline.sinks = []remux.Sink{s.HLS(), s.Live}
	for _, o := range s.outputs {
		s.timeline.sinks = append(s.timeline.sinks, o)
	}
	return s
}

// HLS returns the stream's packager.
func (s *Stream) HLS() *hls.Packager { return s.packager.Load() }

// Ended reports whether the stream is over. Its playlists are served a while longer.
func (s *Stream) Ended() bool { return s.ended.Load() }

// attach returns neither a source nor an error if the caller should try again after a wait.
func (s *Stream) attach(info SourceInfo) (_ *Source, wait time.Duration, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Ended() {
		return nil, 0, nil
	}
	if old := s.sources[info.Role.slot()]; old != nil {
		switch quiet := time.Since(old.lastMedia); {
		case old.info.Yields:
		case info.Yields || quiet < suspicion:
			return nil, 0, ErrBusy
		case quiet < silentAfter:
			return nil, min(silentAfter-quiet, suspicion/2), nil
		}
		defer s.expel(old, ErrReplaced) // once the newcomer is in, so the stream cannot end between them
	}
	if !s.carry(info.Names) {
		return nil, 0, nil
	}
	source := newSource(s, info)
	s.sources[info.Role.slot()] = source
	s.promiseAudio(source)
	source.log.Info("source connected", "protocol", info.Protocol, "agent", info.Agent)
	return source, 0, nil
}

// promiseAudio keeps the viewers' audio track through an encoder that has none. A pull gets what its origin
// has promised.
func (s *Stream) promiseAudio(source *Source) {
	i := slices.IndexFunc(s.timeline.lanes, func(l lane) bool { return l.track.Kind == remux.Audio })
	if i >= 0 && source != s.onAir && source.info.Via == nil {
		source.normaliser.Expect(s.timeline.lanes[i].track)
	}
}

func (s *Stream) expel(source *Source, cause error) {
	if source.gone {
		return
	}
	s.detach(source, cause)
	if source.info.Disconnect != nil {
		source.info.Disconnect(cause)
	}
}

func (s *Stream) detach(source *Source, cause error) {
	_ = contain.Source.Of(s.Path).Run(source.normaliser.Flush) // it is leaving anyway
	source.gone = true
	if s.sources[source.info.Role.slot()] == source {
		s.sources[source.info.Role.slot()] = nil
	}
	why := "closed"
	if cause != nil {
		why = cause.Error()
	}
	source.leaveLog().Info("source left", "cause", why)
	if source.meter.frames > 0 {
		s.leftAt = time.Now()
	}
	if s.onAir == source {
		s.onAir, s.whyOffAir = nil, fmt.Sprintf("the %s left: %s", source.info.Role, why)
		s.timeline.finish()
		s.HLS().Flush()
		s.Live.Flush()
		for _, o := range s.outputs {
			o.Flush()
		}
		s.reconsider()
	}
	s.endIfAbandoned()
}

func (s *Stream) tick() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.contain(s.keepTime)
}

func (s *Stream) keepTime() {
	if s.Ended() {
		if time.Now().After(s.removeAt) {
			s.hub.remove(s)
		}
		return
	}
	for _, source := range s.sources {
		if source == nil {
			continue
		}
		s.promiseAudio(source)
		switch quiet := time.Since(source.lastMedia); {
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
	s.HLS().Shrink(s.hub.Shrunk())
	s.reconsider()
	s.sample()
	s.verifyMetadata()
	s.endIfAbandoned()
}

func (s *Stream) endIfAbandoned() {
	switch {
	case s.Ended() || s.sources != [2]*Source{}:
	case time.Now().Before(s.keptUntil):
	case s.startedAt.IsZero():
		s.end("no media came", false)
	case time.Since(s.leftAt) >= s.settings.Grace:
		s.end("no source came back within the grace period", !s.hub.Draining())
	}
}

// Drop ends the stream at once, without telling HLS players that it is over.
func (s *Stream) Drop(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drop(cause)
}

func (s *Stream) drop(cause error) {
	s.end(cause.Error(), false)
	s.expelAll(cause)
}

// Expel gets rid of the sources. The viewers wait for another.
func (s *Stream) Expel(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expelAll(cause)
}

func (s *Stream) expelAll(cause error) {
	for _, source := range s.sources {
		if source != nil {
			s.expel(source, cause)
		}
	}
}

// end writes EXT-X-ENDLIST if it is final, and then keeps the playlists for one more window.
func (s *Stream) end(cause string, final bool) {
	if s.ended.Swap(true) {
		return
	}
	s.onAir = nil
	if final {
		s.HLS().End()
		s.removeAt = time.Now().Add(max(s.HLS().Stats().Window, s.settings.HLS.Window, 10*time.Second))
	} else {
		s.HLS().Close()
		s.hub.remove(s)
	}
	s.Live.End()
	for _, o := range s.outputs {
		o.End()
	}
	if !s.startedAt.IsZero() {
		s.log.Info("stream stopped", "cause", cause)
		s.announce(Event{
			Type: Stopped, Cause: cause, Source: SourceInfo{Client: s.last.Client, Mirrors: s.last.Mirrors},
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

// HasPublisher reports whether a source that does not yield is connected.
func (s *Stream) HasPublisher() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.sources[:], func(source *Source) bool { return source != nil && !source.info.Yields })
}

// Mirrors reports whether the stream is a copy of another node's.
func (s *Stream) Mirrors() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.last.Mirrors
}

// Started reports whether a source has been on air.
func (s *Stream) Started() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.startedAt.IsZero()
}
