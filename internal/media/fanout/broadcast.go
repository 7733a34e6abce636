// Package fanout sends one stream to many viewers, as FLV tags or as fragmented MP4.
//
// Each format is encoded once, only while someone wants it, into shared bytes
// that include the framing. A viewer is a socket and an offset into those bytes.
// A few writers sweep the viewers that keep up with one non-blocking send each;
// any other viewer gets a goroutine until it has caught up.
package fanout

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"spillway/internal/contain"
	"spillway/internal/media/gop"
	"spillway/remux"
)

const maxFormats = 64

var (
	// ErrEnded means that the stream is over, and the viewer has had all of it.
	ErrEnded = errors.New("the stream has ended")
	// ErrChanged is like ErrEnded, but the viewer may join again at once.
	ErrChanged = errors.New("the stream's tracks have changed")
	// ErrNoTrack means that the format takes none of the stream's tracks.
	ErrNoTrack = errors.New("the stream has no such track, or none in a codec that this player takes")
	// ErrTooManyFormats means that viewers ask for too many different things.
	ErrTooManyFormats = fmt.Errorf("more than %d formats of one stream", maxFormats)
)

// Broadcast is a [remux.Sink] that viewers can join. It never waits for them.
type Broadcast struct {
	pool          *Pool
	sent, viewers atomic.Int64

	mu       sync.Mutex // guards the rest, and every feed
	cache    gop.Cache
	feeds    []*feed
	metadata []Field
	still    *remux.Frame // the first video track's newest keyframe, which may have left the cache
	ended    bool
}

// NewBroadcast returns a broadcast whose viewers the pool serves.
func NewBroadcast(pool *Pool) *Broadcast { return &Broadcast{pool: pool} }

// Begin ends the viewers that cannot follow the change.
func (b *Broadcast) Begin(tracks []*remux.Track) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.cache.Begin(tracks)
	b.eachFeed(func(f *feed) { f.begin(tracks) })
}

// WriteFrame encodes the frame in each format that has viewers.
func (b *Broadcast) WriteFrame(frame *remux.Frame) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.cache.Condense(frame) {
		b.eachFeed(func(f *feed) { f.enterWith(b.cache.Frames(), frame.DTS) })
	}
	b.cache.WriteFrame(frame)
	if b.cache.Key() == frame && frame.Track.Kind == remux.Video {
		b.still = frame
	}
	b.eachFeed(func(f *feed) { f.write(frame) })
}

// Flush tells the viewers that can be told that the source has gone.
func (b *Broadcast) Flush() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.eachFeed(func(f *feed) { f.log.append(f.muxer.appendSilence(nil)) })
}

// End lets each viewer finish, and then ends it with [ErrEnded].
func (b *Broadcast) End() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ended, b.cache, b.still = true, gop.Cache{}, nil
	b.eachFeed(func(f *feed) { f.log.ended = ErrEnded })
}

// eachFeed wakes the viewers after the change, and forgets feeds that are done.
func (b *Broadcast) eachFeed(change func(*feed)) {
	kept := b.feeds[:0]
	for _, f := range b.feeds {
		before := f.log.end
		if err := contain.Viewer.Run(func() { change(f) }); err != nil {
			f.log.ended = err // for the viewers of this format alone
		}
		if f.log.end != before || f.log.ended != nil {
			f.wake()
		}
		if f.log.ended == nil && !f.abandoned() {
			kept = append(kept, f)
		}
	}
	clear(b.feeds[len(kept):])
	b.feeds = kept
}

// Keyframe returns the newest of the first video track, or nil.
func (b *Broadcast) Keyframe() *remux.Frame {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.still
}

// SentBytes returns how much all viewers have been sent.
func (b *Broadcast) SentBytes() int64 { return b.sent.Load() }

// Join prepares a viewer, which gets nothing before [Viewer.Start] and must be started.
func (b *Broadcast) Join(format Format) (_ *Viewer, err error) {
	defer contain.Viewer.Catch(&err)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ended {
		return nil, ErrEnded
	}
	f, err := b.feedFor(format)
	if err != nil {
		return nil, err
	}
	s := f.shards[b.pool.leastBusy()]
	s.count(1)
	return &Viewer{shard: s, seeking: true, first: f.ticket(false), slot: -1}, nil
}

func (b *Broadcast) feedFor(format Format) (*feed, error) {
	for _, f := range b.feeds {
		if f.format == format {
			return f, nil
		}
	}
	if len(b.feeds) == maxFormats {
		b.feeds = slices.DeleteFunc(b.feeds, (*feed).idle)
	}
	if len(b.feeds) == maxFormats {
		return nil, ErrTooManyFormats
	}
	f := newFeed(b, format)
	if tracks := b.cache.Tracks(); tracks != nil {
		f.begin(tracks)
		if f.log.ended != nil {
			return nil, f.log.ended
		}
		f.opening = b.cache.Opening()
		for _, frame := range b.cache.Frames() {
			f.write(frame)
		}
	}
	b.feeds = append(b.feeds, f)
	return f, nil
}

// Viewers returns how many have joined and not finished.
func (b *Broadcast) Viewers() int { return int(b.viewers.Load()) }
