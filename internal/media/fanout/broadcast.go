// Package fanout sends one stream to many viewers, in any [Container].
//
// Each format is encoded once, only while someone wants it, into a feed: shared bytes that include the framing.
// A viewer is a socket and an offset into those bytes. A writer for each core sweeps the viewers that keep up, with
// one non-blocking send each, whether that is plain, TLS or an HTTP/2 stream. Any other viewer, and every viewer on a
// system other than Linux, gets a goroutine until it has caught up.
//
// Locks are taken in this order: a shard's, a socket's, a feed's, and then a writer's or the broadcast's. The source's
// goroutine takes only the last three, and nobody holds those while sending.
package fanout

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
)

// maxFormats is how many feeds a stream may have before unusual formats are refused. The usual ones are few, and
// always have room.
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

// Broadcast is the [stream.Output] that viewers join. It costs nothing while it has none, and never waits for them.
type Broadcast struct {
	frames        *stream.Distributor
	pool          *Pool
	sent, viewers atomic.Int64

	// starting is held while a new feed catches up, so that viewers who want the same one wait for it.
	starting sync.Mutex
	changing sync.Mutex              // is held to replace feeds
	feeds    atomic.Pointer[[]*feed] // whose list is never changed
}

// NewBroadcast returns one of the frames, whose viewers the pool serves.
func NewBroadcast(frames *stream.Distributor, pool *Pool) *Broadcast {
	b := &Broadcast{frames: frames, pool: pool}
	b.feeds.Store(new([]*feed))
	return b
}

// Of returns a stream's.
func Of(s *stream.Stream) *Broadcast { return stream.OutputOf[*Broadcast](s) }

// Frames returns what it broadcasts.
func (b *Broadcast) Frames() *stream.Distributor { return b.frames }

// Reconcile changes nothing.
func (*Broadcast) Reconcile(*stream.SourceInfo) {}

// Usage counts the viewers that have joined and not finished.
func (b *Broadcast) Usage() stream.Usage {
	usage := stream.Usage{Readers: int(b.viewers.Load()), SentBytes: b.sent.Load()}
	for _, f := range *b.feeds.Load() {
		l := f.snapshot()
		usage.EncodedBytes += l.size()
	}
	return usage
}

// Join prepares a viewer, which gets nothing before [Viewer.Start] and must be started or discarded. The first viewer
// of a format encodes the frames since the last keyframe, with none of the stream's locks held.
func (b *Broadcast) Join(format Format) (*Viewer, error) {
	v, err := b.join(format)
	if err == nil {
		b.viewers.Add(1)
	}
	return v, err
}

func (b *Broadcast) join(format Format) (*Viewer, error) {
	if v := b.joinRunning(format); v != nil {
		return v, nil
	}
	b.starting.Lock()
	defer b.starting.Unlock()
	if v := b.joinRunning(format); v != nil {
		return v, nil
	}
	if !b.hasRoomFor(format) {
		for _, f := range *b.feeds.Load() {
			f.retireIfIdle()
		}
	}
	if !b.hasRoomFor(format) {
		return nil, ErrTooManyFormats
	}
	return b.start(format)
}

func (b *Broadcast) hasRoomFor(format Format) bool {
	return !format.isUnusual() || len(*b.feeds.Load()) < maxFormats
}

func (b *Broadcast) joinRunning(format Format) *Viewer {
	for _, f := range *b.feeds.Load() {
		if v := f.join(format); v != nil {
			return v
		}
	}
	return nil
}

func (b *Broadcast) start(format Format) (*Viewer, error) {
	s := new(subscriber)
	encoding, _ := format.resolve(nil)
	f := newFeed(b, s, encoding)
	s.feeds = []*feed{f}
	v := f.join(format)
	s.subscription = b.frames.Subscribe(s, stream.FromKeyframe, contain.Viewer)
	b.change(func(feeds []*feed) []*feed { return append(feeds, f) })
	switch err := f.snapshot().ended; {
	case err == nil:
		v.restart(false) // at the newest entry point, and not at the first that the feed has had
	case v.first.Load() == nil || !errors.Is(err, ErrEnded) && !errors.Is(err, ErrChanged):
		v.leave()
		return nil, err
	}
	return v, nil
}

func (b *Broadcast) change(edit func([]*feed) []*feed) {
	b.changing.Lock()
	defer b.changing.Unlock()
	b.feeds.Store(new(edit(slices.Clone(*b.feeds.Load()))))
}
