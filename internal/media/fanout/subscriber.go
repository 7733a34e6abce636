package fanout

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/remux"
	"spillway/rtmp/amf"
)

// subscriber is a [stream.Joinable] that writes one feed, and those that have been split from it.
type subscriber struct {
	subscription *stream.Subscription
	feeds        []*feed      // that have not ended; only the stream's calls use it
	unretired    atomic.Int64 // feeds; at 0 the subscription is cancelled
}

// each makes a change with each feed's lock held, and then wakes its viewers.
func (s *subscriber) each(change func(*feed)) {
	for _, f := range s.feeds { // which a change may add to
		f.update(change)
	}
	s.feeds = slices.DeleteFunc(s.feeds, func(f *feed) bool { return f.done })
}

func (*subscriber) OnAir(stream.SourceInfo) {}

func (s *subscriber) Begin(tracks []*remux.Track) { s.each(func(f *feed) { f.begin(tracks) }) }

func (s *subscriber) BeginMidway(tracks []*remux.Track) {
	s.Begin(tracks)
	s.each(func(f *feed) { f.opening = false })
}

func (s *subscriber) WriteFrame(frame *remux.Frame) { s.each(func(f *feed) { f.write(frame) }) }

func (s *subscriber) Enter(leadIn []*remux.Frame, next time.Duration) {
	s.each(func(f *feed) { f.enterWith(leadIn, next) })
}

func (s *subscriber) Describe(metadata amf.Object) {
	s.each(func(f *feed) {
		f.metadata = metadata
		f.renewMetadata()
	})
}

func (s *subscriber) Interrupt(cause error) {
	s.each(func(f *feed) {
		if errors.Is(cause, stream.ErrBehind) { // its first viewer's encoding was slower than the stream
			f.log.ended = ErrTooManyFormats
		} else if notifier, ok := f.muxer.(Notifier); ok {
			f.log.append(notifier.AppendInterruption(nil))
		}
	})
}

// End lets each viewer finish first.
func (s *subscriber) End(cause error) {
	if _, failed := errors.AsType[*contain.Panic](cause); !failed {
		cause = ErrEnded
	}
	s.each(func(f *feed) { f.log.ended = cause })
}
