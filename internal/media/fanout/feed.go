package fanout

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"spillway/remux"
	"spillway/rtmp/amf"
)

// Epoch keeps times small in a stream that lasts for weeks: a feed counts them from a multiple of it.
const Epoch = 1 << 30 * time.Millisecond

// feed is a stream in one encoding.
type feed struct {
	broadcast  *Broadcast
	subscriber *subscriber
	shards     []*shard     // one for each of the pool's writers
	loans      atomic.Int64 // of the log's bytes
	done       bool         // its log has ended, as its subscriber last saw it

	mu       sync.Mutex // guards the rest
	log      log
	groups   []*group
	idle     *time.Timer // started by the last viewer to leave
	retired  bool
	encoding encoding
	muxer    Muxer
	traits   Traits
	easer    Easer // or nil

	offered  []*remux.Track // all of the stream's
	tracks   []*remux.Track // as viewers last had them described; replaced, never changed
	states   []trackState   // one for each
	metadata amf.Object
	opening  bool        // what precedes the first keyframe belongs with it
	pending  *entryPoint // at the opening, until that keyframe comes
	base     time.Duration

	framed []byte             // scratch
	insert func(*remux.Frame) // append, made once
}

type trackState struct {
	keyed   bool
	changed bool           // its configuration goes out with its next frame
	ahead   []*remux.Frame // of a further video track, from a keyframe that has come before the first track's
}

func newFeed(b *Broadcast, s *subscriber, e encoding) *feed {
	f := &feed{broadcast: b, subscriber: s, encoding: e, base: -1}
	f.log.loans = &f.loans
	f.insert = f.append
	f.setMuxer(e.container)
	for i, w := range b.pool.writers {
		f.shards = append(f.shards, &shard{feed: f, writer: w, index: i})
	}
	s.unretired.Add(1)
	return f
}

func (f *feed) setMuxer(c Container) {
	f.muxer = c.NewMuxer()
	f.traits = f.muxer.Traits()
	f.easer, _ = f.muxer.(Easer)
}

// borrow returns a copy of the log whose bytes may be read until giveBack.
func (f *feed) borrow() log {
	f.loans.Add(1)
	return f.snapshot()
}

func (f *feed) giveBack() { f.loans.Add(-1) }

func (f *feed) snapshot() log {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log
}

// update makes a change to a feed that has not ended, and wakes the viewers if they have more to do.
func (f *feed) update(change func(*feed)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if before := f.log.end; f.log.ended == nil {
		if change(f); f.log.end != before || f.log.ended != nil {
			f.wake()
		}
	}
	f.done = f.log.ended != nil
}

func (f *feed) wake() {
	for _, s := range f.shards {
		if s.members.Load() > 0 {
			s.writer.enqueue(s)
		}
	}
}

func (f *feed) setTracks(tracks []*remux.Track) {
	states := make([]trackState, len(tracks))
	allChange := f.traits.OneConfig && f.tracks != nil && !slices.EqualFunc(tracks, f.tracks, SameConfig)
	for i, t := range tracks {
		before := slices.IndexFunc(f.tracks, t.Is)
		if before < 0 {
			states[i].changed = f.tracks != nil // a viewer's first configurations come with its entry point
			continue
		}
		states[i].keyed = f.states[before].keyed
		states[i].changed = f.states[before].changed || allChange || !SameConfig(t, f.tracks[before])
	}
	f.tracks, f.states = tracks, states
	f.opening = true
	f.pending = nil
	f.log.entry = nil
}

func (f *feed) write(frame *remux.Frame) {
	i := slices.IndexFunc(f.tracks, frame.Track.Is)
	if !f.wants(i, frame) {
		return
	}
	if f.base < 0 {
		f.base = max(0, frame.DTS-time.Minute).Truncate(Epoch)
	}
	if f.traits.MaxTime > 0 && frame.DTS-f.base > f.traits.MaxTime {
		f.log.ended = ErrChanged
		return
	}
	if i >= 0 {
		state := &f.states[i]
		if f.easer != nil {
			frame, state.changed = f.easer.Ease(frame, !state.keyed, state.changed, f.insert)
		}
		state.keyed = true
		f.describe(i, frame)
		f.markEntry(i, frame)
	}
	f.append(frame)
}

func (f *feed) append(frame *remux.Frame) {
	f.framed = f.muxer.AppendFrame(f.framed[:0], f.rebase(frame), f.tracks)
	f.log.append(f.framed)
	f.log.time = frame.DTS - f.base
}

// rebase returns a frame as the muxer takes it.
func (f *feed) rebase(frame *remux.Frame) remux.Frame {
	moved := *frame
	moved.DTS -= f.base
	moved.PTS -= f.base
	return moved
}

// wants takes the index of the frame's track, or -1.
func (f *feed) wants(i int, frame *remux.Frame) bool {
	switch {
	case f.tracks == nil || frame.Stranded && f.encoding.forBrowser:
		return false
	case i < 0:
		return frame.Track.Kind == remux.Data
	}
	return f.states[i].keyed || frame.Key
}

// describe sends a configuration only when it has changed.
func (f *feed) describe(i int, frame *remux.Frame) {
	t := frame.Track
	changed := f.states[i].changed || !SameConfig(t, f.tracks[i])
	if t != f.tracks[i] {
		f.tracks = slices.Clone(f.tracks)
		f.tracks[i] = t
	}
	if changed {
		f.renewMetadata()
		f.log.append(f.muxer.AppendChange(nil, frame.DTS-f.base, t, f.tracks))
		f.states[i].changed = false
		f.log.describedAt = f.log.end
	}
}

func (f *feed) renewMetadata() {
	if notifier, ok := f.muxer.(Notifier); ok && f.base >= 0 {
		f.log.append(notifier.AppendMetadata(nil, Entry{At: f.log.time, Tracks: f.tracks, Metadata: f.metadata}))
	}
}
