package segments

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
	queues        []trackQueue // the first is the lead
	queued, bytes int
	front, passed time.Duration
	patience      time.Duration
	draining      bool // no more will come than is queued
}

// trackQueue holds the frames of one track that wait for their turn.
type trackQueue struct {
	track    *remux.Track
	frames   []*remux.Frame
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
		v.queues = append(v.queues, trackQueue{track: t})
	}
}

// order lines up renditions that reorder their frames by different amounts.
func (v *interleaver) order(i int, f *remux.Frame) time.Duration {
	if i == 0 || f.Track.Kind != remux.Video {
		return f.DTS
	}
	return f.DTS + v.queues[i].delay - v.queues[0].delay + leadBias
}

// headStart is how far audio that is heard with a video frame lies ahead of that
// frame's DTS. A period's last segment must not count it: hls.js adds the
// duration to the time of display, and would leave a hole before the next period.
func (v *interleaver) headStart(t *remux.Track) time.Duration {
	if t.Kind != remux.Audio {
		return 0
	}
	return v.queues[0].delay
}

func (v *interleaver) push(f *remux.Frame) {
	i := slices.IndexFunc(v.queues, func(q trackQueue) bool { return q.track.Is(f.Track) })
	if i < 0 {
		return
	}
	q := &v.queues[i]
	if !q.started {
		q.started, q.delay = true, f.PTS-f.DTS
	}
	q.end = f.DTS + f.Duration
	at := v.order(i, f)
	late := v.passed - at
	if f.Track.Kind == remux.Audio {
		late -= minPatience / 2 // audio may cross a cut, but video may not
	}
	if late > 0 && q.popped {
		v.patience = min(max(v.patience, v.front-at+minPatience/2), maxPatience)
	}
	q.frames, v.front = append(q.frames, f), max(v.front, at)
	v.queued, v.bytes = v.queued+1, v.bytes+cost(f)
}

func (v *interleaver) earliest() (queue int, at time.Duration) {
	queue = -1
	for i := range v.queues {
		if q := v.queues[i].frames; len(q) > 0 && (queue < 0 || v.order(i, q[0]) < at) {
			queue, at = i, v.order(i, q[0])
		}
	}
	return queue, at
}

func (v *interleaver) ready() bool {
	if v.queued == 0 {
		return false
	}
	_, at := v.earliest()
	for i := range v.queues {
		q := &v.queues[i]
		patience := v.patience
		if !q.started {
			patience = maxPatience / 2
		}
		if len(q.frames) == 0 && v.front-at <= patience && v.bytes <= maxQueuedBytes {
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
	f := v.queues[0].frames[0]
	if reordered := f.PTS - f.DTS; f.Key && reordered > 0 && reordered <= minPatience && v.front <= f.PTS {
		return f
	}
	return nil
}

func (v *interleaver) pop() (f *remux.Frame, at time.Duration, lead bool) {
	i, at := v.earliest()
	q := &v.queues[i]
	f = q.frames[0]
	q.frames = slices.Delete(q.frames, 0, 1)
	v.queued, v.bytes, v.passed = v.queued-1, v.bytes-cost(f), max(v.passed, at)
	return f, at, i == 0
}

// takeVideoFrom removes the queued video frames that are decoded at a time or later, and returns them.
func (v *interleaver) takeVideoFrom(at time.Duration) (taken []*remux.Frame) {
	for i := range v.queues {
		q := &v.queues[i]
		if from := slices.IndexFunc(q.frames, func(f *remux.Frame) bool { return f.DTS >= at }); from >= 0 &&
			q.track.Kind == remux.Video {
			taken = append(taken, q.frames[from:]...)
			q.frames = q.frames[:from]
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
	for i := range v.queues {
		q := &v.queues[i]
		end := min(shownTo, q.end+minPatience)
		for f := q.track.Silence(); f != nil && q.started && q.end+f.Duration/2 < end; f = q.track.Silence() {
			f.DTS, f.PTS = q.end, q.end
			v.push(f)
		}
	}
}

// note records that a frame has been put in a part.
func (v *interleaver) note(f *remux.Frame) {
	for i := range v.queues {
		if q := &v.queues[i]; q.track.Is(f.Track) {
			if q.popped {
				q.interval = f.DTS - q.last
			}
			q.last, q.popped = f.DTS, true
		}
	}
}

// next returns the DTS that follows in each track, where coming is the frame
// that has been popped but not placed. An overdue frame is guessed to be very
// late, since browsers drop frames that follow a hole, and forgive an overlap.
func (v *interleaver) next(coming *remux.Frame, end time.Duration) []time.Duration {
	next := make([]time.Duration, len(v.queues))
	for i, q := range v.queues {
		switch {
		case coming != nil && q.track.Is(coming.Track):
			next[i] = coming.DTS
		case len(q.frames) > 0:
			next[i] = q.frames[0].DTS
		case coming == nil || v.draining:
			next[i] = q.last + q.step()
		default:
			next[i] = max(q.last+2*q.interval, end+time.Second)
		}
	}
	return next
}

func (q *trackQueue) step() time.Duration {
	if q.interval <= 0 {
		return time.Second / 30
	}
	return q.interval
}
