package segments

import (
	"slices"
	"time"

	"spillway/remux"
)

const (
	// MaxTarget is the longest target duration that keyframes can bring about.
	MaxTarget = 10 * time.Second
	// overhang is how far a segment may pass the target and still round to it.
	overhang = 450 * time.Millisecond

	maxSegmentBytes = 128 << 20
	maxHeldBytes    = 768 << 20
	maxHeldSegments = 4096
	// maxPausedWindow bounds how long a keyframe stays listed while the video stands still.
	maxPausedWindow = 5 * time.Minute
	// leastLinger is how long a window on demand stays whole after its last request.
	leastLinger = time.Minute
)

// cost is the memory that a frame takes.
func cost(f *remux.Frame) int {
	const besidesData = 96
	return len(f.Data) + besidesData
}

// Period is the time between two discontinuities. It never changes.
type Period struct {
	// Number rises by one at each discontinuity.
	Number int64
	// Tracks start with the lead, by whose clock the cuts are made.
	Tracks []*remux.Track
}

// Part is the unit of low-latency delivery. It holds all tracks, and never changes.
type Part struct {
	Number   uint32
	Duration time.Duration
	Frames   []*remux.Frame
	// Next is the DTS that follows, for each of the period's tracks.
	Next []time.Duration
	// Resumes says that it is the first after a change of source.
	Resumes bool
}

// Segment only gains parts, until it is closed. Its date may still move until [Index.Promise].
type Segment struct {
	Sequence int64
	Period   *Period
	// Start is on the frames' timeline, and Date by the clock.
	Start    time.Duration
	Date     time.Time
	Duration time.Duration
	Parts    []*Part
	Closed   bool
	// HasCues says that it or an earlier one has timed metadata.
	HasCues bool
	// Ad is the break that it lies in, and AdEnded the one that ended where it starts. Either may be nil.
	Ad, AdEnded *AdBreak

	bytes  int
	hasKey bool
	paused bool // it starts with no keyframe, as the video has stood still
}

// Window holds the segments: first those that have left the manifests but may still be asked for, then the listed
// ones, then the open one. A slice that it returns is valid until its index is next written to.
type Window struct {
	options      Options
	target       time.Duration // 0 until a manifest has promised one
	segments     []*Segment
	unlisted     int
	slidFrom     int64 // the first listed segment before the last one was closed
	bytes        int
	nextSequence int64

	short    bool            // memory is scarce
	asked    bool            // since the last slide
	wantedTo time.Time       // when it counts as unwatched again
	spared   []time.Duration // of the segments that a whole window would still list
}

// Length adds up durations.
func Length(segments []*Segment) (total time.Duration) {
	for _, s := range segments {
		total += s.Duration
	}
	return total
}

// Open returns the segment that is being filled, or nil.
func (w *Window) Open() *Segment {
	if n := len(w.segments); n > 0 && !w.segments[n-1].Closed {
		return w.segments[n-1]
	}
	return nil
}

// Listed returns the closed segments that a manifest lists.
func (w *Window) Listed() []*Segment {
	if w.Open() != nil {
		return w.segments[w.unlisted : len(w.segments)-1]
	}
	return w.segments[w.unlisted:]
}

// ListedBefore returns what Listed did while s, the last of them, was open.
func (w *Window) ListedBefore(s *Segment) []*Segment {
	oldest := w.segments[0].Sequence
	return w.segments[max(w.slidFrom-oldest, 0) : s.Sequence-oldest]
}

// Held returns all segments that may be asked for, oldest first.
func (w *Window) Held() []*Segment { return w.segments }

// Bytes is the memory that their frames take.
func (w *Window) Bytes() int { return w.bytes }

// NextSequence is the number that the next segment will have.
func (w *Window) NextSequence() int64 { return w.nextSequence }

// Touch notes a request, which keeps a window on demand whole for a while.
func (w *Window) Touch() { w.asked = true }

// Shrink keeps as little as players at the live edge need, from the next segment on, or the usual window again.
func (w *Window) Shrink(short bool) { w.short = short }

// Find returns nil for a segment that is not held.
func (w *Window) Find(sequence int64) *Segment {
	if i := sequence - (w.nextSequence - int64(len(w.segments))); i >= 0 && i < int64(len(w.segments)) {
		return w.segments[i]
	}
	return nil
}

// Edge returns the segment and the index of the part that comes next.
func (w *Window) Edge() (sequence int64, part int) {
	if s := w.Open(); s != nil {
		return s.Sequence, len(s.Parts)
	}
	return w.nextSequence, 0
}

// TargetDuration is the one that has been promised, or else the one that would be.
func (w *Window) TargetDuration() time.Duration {
	if w.target > 0 {
		return w.target
	}
	longest := w.options.Segment
	for _, s := range w.segments[w.unlisted:] {
		longest = max(longest, s.Duration)
	}
	for _, duration := range w.spared {
		longest = max(longest, duration)
	}
	return max(time.Second, (longest - overhang + time.Second - 1).Truncate(time.Second))
}

// longest is the most that the open segment may last.
func (w *Window) longest() time.Duration {
	if w.target > 0 {
		return w.target + overhang
	}
	return max(MaxTarget, w.options.Segment.Round(time.Second)) + overhang
}

// PausedEntry returns the segment that a viewer must start from to have any video during a pause, or nil.
func (w *Window) PausedEntry() *Segment {
	listed := w.Listed()
	if len(listed) == 0 || !listed[len(listed)-1].paused {
		return nil
	}
	for _, s := range slices.Backward(listed) {
		if s.hasKey {
			return s
		}
	}
	return nil
}

// watched reports whether a player may know of the segments. It takes note of the latest requests.
func (w *Window) watched() bool {
	now := time.Now()
	if w.asked {
		w.asked, w.wantedTo = false, now.Add(max(leastLinger, 2*w.options.Window))
	}
	return now.Before(w.wantedTo)
}

// spare remembers the durations that were unlisted early, so that the target duration does not depend on that.
func (w *Window) spare(unlisted []*Segment, listed time.Duration) {
	for _, s := range unlisted {
		w.spared = append(w.spared, s.Duration)
	}
	i := len(w.spared)
	for ; i > 0 && listed < w.options.Window; i-- {
		listed += w.spared[i-1]
	}
	w.spared = slices.Delete(w.spared, 0, i)
}

// slide unlists old segments, and forgets them a manifest's length later. With
// nobody watching or with little memory, it may do both sooner.
func (w *Window) slide() {
	target := w.TargetDuration()
	idle := !w.watched() && (w.options.OnDemand || w.short)
	keep, before := 3*target, w.unlisted
	if !idle && !w.short {
		keep = max(keep, w.options.Window)
	}
	listed := w.Listed()
	total := Length(listed)
	w.slidFrom = listed[0].Sequence
	entry := w.PausedEntry()
	for ; total-listed[0].Duration >= keep && (listed[0] != entry || total > maxPausedWindow); listed = listed[1:] {
		total -= listed[0].Duration
		w.unlisted++
	}
	w.spare(w.segments[before:w.unlisted], total)
	if w.short {
		total = target // as much as a player at the live edge can lag
	}
	for len(w.segments) > 1 {
		overdue := w.unlisted > 0 && (idle || Length(w.segments[1:w.unlisted]) > total)
		if !overdue && w.bytes <= maxHeldBytes && len(w.segments) <= maxHeldSegments {
			return
		}
		w.bytes -= w.segments[0].bytes
		w.segments, w.unlisted = slices.Delete(w.segments, 0, 1), max(w.unlisted-1, 0)
	}
}
