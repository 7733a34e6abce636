package hls

import (
	"slices"
	"time"

	"spillway/remux"
)

const (
	minPatience    = 250 * time.Millisecond
	maxPatience    = 4 * time.Second
	maxQueuedBytes = 64 << 20
	// leadBias puts the lead's keyframe before those of other renditions that
	// are shown at the same time, give or take rounding. It is under a frame at 120 a second.
	leadBias = 4 * time.Millisecond
)

// interleaver puts the frames of all tracks in the order of time, so that one
// cut is right for them all. It waits for a track no longer than it has to.
type interleaver struct {
	lanes         []lane // the first is the lead
	queued, bytes int
	front, passed time.Duration
	patience      time.Duration
	draining      bool // no more will come than is queued
}

type lane struct {
	track    *remux.Track
	queue    []*remux.Frame
	started  bool
	delay    time.Duration // from decoding to display, of its first frame
	last     time.Duration // the DTS that was last popped
	interval time.Duration // the step before that
	popped   bool
	end      time.Duration // of the last audio frame that was pushed
}

func (v *interleaver) reset(tracks []*remux.Track) {
	*v = interleaver{patience: minPatience, front: -1, passed: -1}
	for _, t := range tracks {
		v.lanes = append(v.lanes, lane{track: t})
	}
}

// order lines up renditions that reorder their frames by different amounts.
func (v *interleaver) order(i int, f *remux.Frame) time.Duration {
	if i == 0 || f.Track.Kind != remux.Video {
		return f.DTS
	}
	return f.DTS + v.lanes[i].delay - v.lanes[0].delay + leadBias
}

// headStart is how far audio that is heard with a video frame lies ahead of that
// frame's DTS. A period's last segment must not count it: hls.js adds the
// duration to the time of display, and would leave a hole before the next period.
func (v *interleaver) headStart(t *remux.Track) time.Duration {
	if t.Kind != remux.Audio {
		return 0
	}
	return v.lanes[0].delay
}

func (v *interleaver) push(f *remux.Frame) {
	i := slices.IndexFunc(v.lanes, func(l lane) bool { return l.track.Is(f.Track) })
	if i < 0 {
		return
	}
	l := &v.lanes[i]
	if !l.started {
		l.started, l.delay = true, f.PTS-f.DTS
	}
	l.end = f.DTS + f.Duration
	at := v.order(i, f)
	late := v.passed - at
	if f.Track.Kind == remux.Audio {
		late -= minPatience / 2 // audio may cross a cut, but video may not
	}
	if late > 0 && l.popped {
		v.patience = min(max(v.patience, v.front-at+minPatience/2), maxPatience)
	}
	l.queue, v.front = append(l.queue, f), max(v.front, at)
	v.queued, v.bytes = v.queued+1, v.bytes+cost(f)
}

func (v *interleaver) earliest() (lane int, at time.Duration) {
	lane = -1
	for i := range v.lanes {
		if q := v.lanes[i].queue; len(q) > 0 && (lane < 0 || v.order(i, q[0]) < at) {
			lane, at = i, v.order(i, q[0])
		}
	}
	return lane, at
}

func (v *interleaver) ready() bool {
	if v.queued == 0 {
		return false
	}
	_, at := v.earliest()
	for i := range v.lanes {
		l := &v.lanes[i]
		patience := v.patience
		if !l.started {
			patience = maxPatience / 2
		}
		if len(l.queue) == 0 && v.front-at <= patience && v.bytes <= maxQueuedBytes {
			return false
		}
	}
	return true
}

// unshownKey returns the next frame if it is a keyframe of the lead, and the
// stream has not yet got past the time at which it is shown.
func (v *interleaver) unshownKey() *remux.Frame {
	if i, _ := v.earliest(); i != 0 || v.bytes > maxQueuedBytes {
		return nil
	}
	f := v.lanes[0].queue[0]
	if reordered := f.PTS - f.DTS; f.Key && reordered > 0 && reordered <= minPatience && v.front <= f.PTS {
		return f
	}
	return nil
}

func (v *interleaver) pop() (f *remux.Frame, at time.Duration, lead bool) {
	i, at := v.earliest()
	l := &v.lanes[i]
	f = l.queue[0]
	l.queue = slices.Delete(l.queue, 0, 1)
	v.queued, v.bytes, v.passed = v.queued-1, v.bytes-cost(f), max(v.passed, at)
	return f, at, i == 0
}

// takeVideoFrom removes the queued video frames that are decoded at a time or later, and returns them.
func (v *interleaver) takeVideoFrom(at time.Duration) (taken []*remux.Frame) {
	for i := range v.lanes {
		l := &v.lanes[i]
		if from := slices.IndexFunc(l.queue, func(f *remux.Frame) bool { return f.DTS >= at }); from >= 0 &&
			l.track.Kind == remux.Video {
			taken = append(taken, l.queue[from:]...)
			l.queue = l.queue[:from]
		}
	}
	for _, f := range taken {
		v.queued--
		v.bytes -= cost(f)
	}
	return taken
}

// coverReordering adds silence up to the time to which the video is shown. At a cut within a GOP that has B-frames,
// the audio would end sooner, and hls.js would stall at the hole.
func (v *interleaver) coverReordering(shownTo time.Duration) {
	for i := range v.lanes {
		l := &v.lanes[i]
		end := min(shownTo, l.end+minPatience)
		for f := l.track.Silence(); f != nil && l.started && l.end+f.Duration/2 < end; f = l.track.Silence() {
			f.DTS, f.PTS = l.end, l.end
			v.push(f)
		}
	}
}

// note records that a frame has been put in a part.
func (v *interleaver) note(f *remux.Frame) {
	for i := range v.lanes {
		if l := &v.lanes[i]; l.track.Is(f.Track) {
			if l.popped {
				l.interval = f.DTS - l.last
			}
			l.last, l.popped = f.DTS, true
		}
	}
}

// next returns the DTS that follows in each track, where coming is the frame
// that has been popped but not placed. An overdue frame is guessed to be very
// late, since browsers drop frames that follow a hole, and forgive an overlap.
func (v *interleaver) next(coming *remux.Frame, end time.Duration) []time.Duration {
	next := make([]time.Duration, len(v.lanes))
	for i, l := range v.lanes {
		switch {
		case coming != nil && l.track.Is(coming.Track):
			next[i] = coming.DTS
		case len(l.queue) > 0:
			next[i] = l.queue[0].DTS
		case coming == nil || v.draining:
			next[i] = l.last + l.step()
		default:
			next[i] = max(l.last+2*l.interval, end+time.Second)
		}
	}
	return next
}

func (l *lane) step() time.Duration {
	if l.interval <= 0 {
		return time.Second / 30
	}
	return l.interval
}
