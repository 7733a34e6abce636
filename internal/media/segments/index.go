// Package segments sorts a live stream's frames into numbered parts and segments, and keeps a window of them. It knows
// no manifest and no container: a format such as HLS lists what an [Index] holds, and encodes the frames on request.
package segments

import (
	"cmp"
	"time"

	"spillway/internal/media/gop"
	"spillway/remux"
)

// Options are an index's settings. The zero value suits most streams.
type Options struct {
	// Segment and Part are the lengths that they should have. The defaults are 2 seconds and 200 ms.
	Segment, Part time.Duration
	// TargetDuration, if set, is promised from the start.
	TargetDuration time.Duration
	// Window is how much is listed, if that is more than three target durations. The default is 16 seconds.
	Window time.Duration
	// OnDemand keeps only three target durations while there is no [Window.Touch].
	OnDemand bool
	// OnBegin, if set, is called when tracks take effect, which may be some frames after [Index.Begin].
	OnBegin func(tracks []*remux.Track)
	// OnPart, if set, is called when a part has been added to the window.
	OnPart func(endsSegment bool)
}

// Index is a [remux.Sink]. It has no lock: its owner guards it, with its window and its segments. Parts and periods
// never change, so they may be read without that lock.
type Index struct {
	interleaver interleaver
	cutter      cutter
	change      *change // or nil
}

// firstSequence gains four a second, more than segments can, so that the
// numbers never go back when a stream or the server starts again.
func firstSequence() int64 {
	elapsed := time.Since(time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)) // a late start keeps them in 31 bits
	if elapsed < 0 {
		elapsed = time.Since(time.Unix(0, 0)) // the clock has not been set
	}
	return 1 + int64(elapsed/(time.Second/4))
}

// New returns an index that waits for its first [Index.Begin].
func New(options Options) *Index {
	options.Segment = cmp.Or(options.Segment, 2*time.Second)
	options.Part = min(max(cmp.Or(options.Part, 200*time.Millisecond), 50*time.Millisecond), options.Segment)
	options.Window = cmp.Or(options.Window, 16*time.Second)
	if options.OnBegin == nil {
		options.OnBegin = func([]*remux.Track) {}
	}
	if options.OnPart == nil {
		options.OnPart = func(bool) {}
	}
	x := &Index{}
	seed := firstSequence()
	x.cutter = cutter{
		window:  Window{options: options, nextSequence: seed, target: options.TargetDuration.Round(time.Second)},
		seed:    seed,
		sources: &x.interleaver,
	}
	return x
}

// Window returns the segments so far.
func (x *Index) Window() *Window { return &x.cutter.window }

// Options returns those in use, with their defaults.
func (x *Index) Options() Options { return x.cutter.window.options }

// Tracks returns those that last took effect.
func (x *Index) Tracks() []*remux.Track { return x.cutter.tracks }

// NextPeriod is the number that the next period will have.
func (x *Index) NextPeriod() int64 {
	if last := x.cutter.lastPeriod; last != nil {
		return last.Number + 1
	}
	return x.cutter.seed
}

// HasCaptions reports whether any frame has carried closed captions.
func (x *Index) HasCaptions() bool { return x.cutter.captions }

// ForcedCuts counts the segments that had to start without a keyframe.
func (x *Index) ForcedCuts() int { return x.cutter.forcedCuts }

// Promise fixes the target duration and the dates, and must come before a manifest states them.
func (x *Index) Promise() {
	if x.cutter.dates.settled {
		return
	}
	w := x.Window()
	x.cutter.dates.settle(w)
	w.target = w.TargetDuration()
}

// Begin starts a new segment, and keeps the slice. The segment is in a new period, unless the tracks are as they were
// and their frames go on in time.
func (x *Index) Begin(tracks []*remux.Track) {
	x.settleChange()
	if x.cutter.window.Open() != nil && gop.SameVideo(x.cutter.tracks, tracks) {
		x.change = &change{tracks: tracks}
	} else {
		x.begin(tracks)
	}
}

func (x *Index) begin(tracks []*remux.Track) {
	x.Flush()
	x.interleaver.reset(tracks)
	x.cutter.begin(tracks)
	x.cutter.window.options.OnBegin(tracks)
}

// WriteFrame takes the next frame, and keeps it.
func (x *Index) WriteFrame(f *remux.Frame) {
	switch {
	case f.Track.Kind == remux.Data:
		if f.Cue != nil {
			x.cutter.addCue(f)
		}
	case f.Stranded: // a viewer may start at any segment
	case x.change != nil:
		x.follow(f)
	default:
		x.add(f)
	}
}

func (x *Index) add(f *remux.Frame) {
	x.interleaver.push(f)
	x.cut()
}

func (x *Index) cut() {
	for x.interleaver.ready() && !x.cutter.awaitsCue() {
		x.cutter.add(x.interleaver.pop())
	}
}

// Flush closes the open segment, for when the source has gone.
func (x *Index) Flush() {
	x.settleChange()
	x.interleaver.draining = true
	defer func() { x.interleaver.draining = false }()
	for x.interleaver.queued > 0 {
		f, at, lead := x.interleaver.pop()
		x.cutter.add(f, at-x.interleaver.headStart(f.Track), lead)
	}
	x.cutter.finish()
}
