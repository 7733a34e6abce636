// Package livehls is a stream's output of HLS. It subscribes a packager, and measures how that is used.
package livehls

import (
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"spillway/hls"
	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/remux"
)

const (
	// recent is how many readings, a second apart, count as of late. Viewers are estimated from twice as many.
	recent = 10
	// leastAfterlife is how long the playlists of a stream that has ended are served.
	leastAfterlife = 10 * time.Second
)

// Output is a [stream.Output].
type Output struct {
	stream   *stream.Stream
	options  hls.Options
	packager atomic.Pointer[hls.Packager]
	// foreign says that another node has served the playlists since this packager began.
	foreign atomic.Bool

	renumbering  sync.Mutex // guards subscription, and comes before the stream's locks
	subscription *stream.Subscription

	mu           sync.Mutex // guards the rest
	readings     []reading
	warnedOfCuts bool
}

// reading is how much playing time a packager had served at a moment.
type reading struct {
	at     time.Time
	of     *hls.Packager
	served time.Duration
}

// New subscribes to a stream that has just been made. The options hold for its whole life, as players rely on them.
func New(s *stream.Stream, options hls.Options) *Output {
	o := &Output{stream: s, options: options}
	o.subscribe()
	return o
}

// Of returns a stream's.
func Of(s *stream.Stream) *Output { return stream.OutputOf[*Output](s) }

// Packager returns the one that serves the stream at present.
func (o *Output) Packager() *hls.Packager { return o.packager.Load() }

func (o *Output) subscribe() {
	to := &subscriber{output: o, packager: hls.NewPackager(o.options)}
	o.packager.Store(to.packager)
	o.subscription = o.stream.Frames().Subscribe(to, stream.FromNow, contain.Stream.Of(o.stream.Path))
}

// Renumber starts the playlists anew at the next keyframe. A new packager's sequence numbers come from the clock,
// and so lie past those of any other node.
func (o *Output) Renumber() {
	o.renumbering.Lock()
	defer o.renumbering.Unlock()
	if !o.stream.Ended() {
		o.subscription.Cancel()
		o.subscribe()
	}
}

// Yield is Renumber for when another node serves the playlists from now on.
func (o *Output) Yield() {
	o.Renumber()
	o.foreign.Store(true)
}

// Reconcile changes nothing.
func (*Output) Reconcile(*stream.SourceInfo) {}

// Usage estimates the viewers from how fast playing time is being fetched, since they all share their URLs.
func (o *Output) Usage() stream.Usage {
	const segmentsKept = 4 // three that are listed, and the open one
	packager := o.Packager()
	stats := packager.Stats()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.read(packager, stats)
	first, last := o.readings[0], o.readings[len(o.readings)-1]
	span := max(last.at.Sub(first.at), recent*time.Second) // a player fetches several segments as it joins
	return stream.Usage{
		Pollers:   int(math.Ceil(float64(last.served-first.served)/float64(span) - 0.35)),
		Polled:    stats.Served > o.readings[max(0, len(o.readings)-recent)].served,
		SentBytes: stats.SentBytes, FrameBytes: int64(stats.HeldBytes),
		Needs: segmentsKept * stats.TargetDuration, Filling: stats.Window < 3*stats.TargetDuration,
		PollInterval: stats.TargetDuration, Afterlife: max(stats.Window, o.options.Window, leastAfterlife),
	}
}

func (o *Output) read(packager *hls.Packager, stats hls.Stats) {
	const interval = 875 * time.Millisecond // under a second, so that no call of the stream's own is missed
	o.readings = slices.DeleteFunc(o.readings, func(r reading) bool { return r.of != packager })
	if n := len(o.readings); n == 0 || time.Since(o.readings[n-1].at) >= interval {
		o.readings = append(o.readings[max(0, n+1-2*recent):], reading{time.Now(), packager, stats.Served})
	}
	if stats.ForcedCuts > 0 && !o.warnedOfCuts {
		o.warnedOfCuts = true
		o.stream.Log.Warn("An HLS segment had to start without a keyframe, so joining viewers may wait for video. " +
			"Set a fixed keyframe interval of 2 s.")
	}
}

type subscriber struct {
	output   *Output
	packager *hls.Packager
	shrunk   bool
}

func (s *subscriber) OnAir(source stream.SourceInfo) {
	if owned := source.Kind.IsOwned(); s.output.foreign.Swap(!owned) && owned {
		s.packager.Close()
		*s = subscriber{output: s.output, packager: hls.NewPackager(s.output.options)}
		s.output.packager.Store(s.packager)
	}
}

func (s *subscriber) Begin(tracks []*remux.Track) { s.packager.Begin(tracks) }

func (s *subscriber) WriteFrame(f *remux.Frame) {
	if shrunk := s.output.stream.Shrunk(); shrunk != s.shrunk {
		s.shrunk = shrunk
		s.packager.Shrink(shrunk)
	}
	s.packager.WriteFrame(f)
}

func (s *subscriber) Interrupt(error) { s.packager.Flush() }

// End writes EXT-X-ENDLIST only for a stream that is over. A panic ends the stream, as nothing else would tell its
// encoder and its viewers that the playlists have stopped.
func (s *subscriber) End(cause error) {
	if errors.Is(cause, stream.ErrOver) {
		s.packager.End()
		return
	}
	if _, failed := errors.AsType[*contain.Panic](cause); failed {
		contain.Stream.Go(func() { s.output.stream.Drop(cause) }) // this goroutine holds its lock
	}
	s.packager.Close()
}
