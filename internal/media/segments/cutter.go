package segments

import (
	"bytes"
	"slices"
	"time"

	"spillway/remux"
)

const (
	// MinSegment is the least that a segment which ends at a keyframe lasts.
	MinSegment = 500 * time.Millisecond
	// lastCutLead bounds how early a segment is cut, lest its next frame come too late.
	lastCutLead = 180 * time.Millisecond
	// jitter lets a keyframe that is a little early still end a segment.
	jitter = 50 * time.Millisecond
)

// PartTarget is the most that a part lasts. It leaves room for timestamps that are rounded.
func (w *Window) PartTarget() time.Duration {
	return w.options.Part.Round(time.Millisecond) + 10*time.Millisecond
}

func (w *Window) minPart() time.Duration { return w.PartTarget()*85/100 + time.Millisecond }

// cutter decides where parts and segments end, by the lead track's clock.
type cutter struct {
	window  Window
	sources *interleaver
	cues    cueList

	seed       int64
	tracks     []*remux.Track // of the next period, if period is nil
	period     *Period
	lastPeriod *Period
	resuming   bool // the open part is the first after a discontinuity
	forcedCuts int
	captions   bool

	start, partStart time.Duration // of the open segment and its open part
	startPTS         time.Duration
	frames           []*remux.Frame // of the open part
	openBytes        int
	parts            uint32
	keyed            bool // the open segment began with a keyframe
	lastKey          time.Duration
	moved            time.Duration // the lead's last frame that was no filler
	stoodStill       bool          // it has paused since its last keyframe
	dates            calendar
}

func (c *cutter) begin(tracks []*remux.Track) {
	c.tracks = tracks
	c.period = nil
}

func (c *cutter) add(f *remux.Frame, at time.Duration, lead bool) {
	at = at.Round(time.Millisecond) // as manifests state it, so that rounding does not add up
	if c.window.Open() != nil {
		c.cutBefore(f, at, lead)
	}
	if c.window.Open() == nil {
		c.openSegment(f, at, lead)
	}
	if lead {
		if !c.sources.queues[0].popped {
			c.keyed = f.Key // audio came a little before the first video frame
		}
		if f.Key {
			c.lastKey = at
			c.window.Open().hasKey = true
		}
		if !f.Filler {
			c.stoodStill, c.moved = !f.Key && c.paused(at), at
		}
		c.dates.observe(at - c.start)
	}
	c.sources.note(f)
	c.keep(f)
	c.captions = c.captions || f.Captions
}

func (c *cutter) keep(f *remux.Frame) {
	c.frames, c.openBytes = append(c.frames, f), c.openBytes+cost(f)
}

func (c *cutter) cutBefore(f *remux.Frame, at time.Duration, lead bool) {
	elapsed, longest := at-c.start, c.window.longest()
	step, partTarget, minPart := c.sources.queues[0].step(), c.window.PartTarget(), c.window.minPart()
	lastChance := elapsed+jitter > longest || lead && elapsed+min(2*step, minPart, lastCutLead) > longest
	switch {
	case elapsed > longest: // a hole, which the segment cannot span
		end := c.start + longest
		c.closeSegment(f, end)
		if at-end > longest/2 {
			c.period = nil
		} else {
			c.openSegment(f, end, lead)
		}
	case c.window.Open().bytes+c.openBytes > maxSegmentBytes: // even if time stands still
		c.closeSegment(f, max(at, c.partStart+time.Millisecond))
	case at <= c.partStart: // too late to cut at
	case lastChance, lead && f.Key && c.endsAtKey(f, at), lead && c.endsInPause(f, at):
		c.closeSegment(f, at)
	default:
		c.fillParts(f, at)
		if inPart := at - c.partStart; lead && inPart >= minPart && inPart+step > partTarget {
			c.closePart(f, at, false)
		}
	}
}

func (c *cutter) endsAtKey(f *remux.Frame, at time.Duration) bool {
	elapsed, wanted := at-c.start, c.window.options.Segment
	if !c.sources.queues[0].popped {
		return elapsed >= MinSegment
	}
	if c.cues.due(f.PTS) || elapsed >= wanted-jitter {
		return true
	}
	nextKeyIsLate := elapsed+at-c.lastKey > min(wanted+overhang, c.window.longest())
	return elapsed >= MinSegment && (nextKeyIsLate || !c.keyed)
}

// endsInPause keeps a pause from raising a target duration that is not fixed yet.
func (c *cutter) endsInPause(f *remux.Frame, at time.Duration) bool {
	w := &c.window
	return (f.Filler || w.Open().paused) && c.paused(at) && at-c.start >= w.TargetDuration()
}

// awaitsCue holds back a keyframe that only a cue would make a cut at. With
// B-frames, the cue for a frame comes a few frames after it.
func (c *cutter) awaitsCue() bool {
	f := c.sources.unshownKey()
	return f != nil && c.window.Open() != nil && !c.endsAtKey(f, f.DTS.Round(time.Millisecond))
}

// fillParts closes parts on a grid while the lead has no frame to cut at.
func (c *cutter) fillParts(coming *remux.Frame, at time.Duration) {
	for partTarget := c.window.PartTarget(); at-c.partStart > partTarget; {
		c.closePart(coming, c.partStart+partTarget, false)
	}
}

func (c *cutter) closePart(coming *remux.Frame, end time.Duration, endsSegment bool) {
	s := c.window.Open()
	if len(s.Parts) == 0 {
		s.Date = c.dates.fix()
		c.cues.dated(s)
	}
	c.parts++
	s.Parts = append(s.Parts, &Part{
		Number: c.parts, Duration: end - c.partStart, Frames: c.frames, Next: c.sources.next(coming, end),
		Resumes: c.resuming,
	})
	c.resuming = false
	s.Duration, s.bytes, s.Closed = end-c.start, s.bytes+c.openBytes, endsSegment
	c.window.bytes += c.openBytes
	c.partStart, c.frames, c.openBytes = end, make([]*remux.Frame, 0, len(c.frames)+2), 0
	if endsSegment {
		c.dates.advance(s.Duration)
		c.window.slide()
	}
	c.window.options.OnPart(endsSegment)
}

func (c *cutter) closeSegment(coming *remux.Frame, end time.Duration) {
	c.fillParts(coming, end)
	c.closePart(coming, end, true)
}

func (c *cutter) openSegment(f *remux.Frame, at time.Duration, lead bool) {
	c.keyed = lead && f.Key
	if c.period == nil && c.goesOn(f, at) {
		// So that durations add up.
		c.period, c.resuming, at = c.lastPeriod, true, max(c.partStart, at-c.window.minPart())
		c.dates.restart()
	} else if c.period == nil {
		c.period = &Period{Number: c.seed, Tracks: c.tracks}
		if c.lastPeriod != nil {
			c.period.Number, c.resuming = c.lastPeriod.Number+1, true
		}
		c.lastPeriod = c.period
		c.dates.restart()
	} else if !c.keyed && !c.paused(at) {
		c.forcedCuts++
	}
	w := &c.window
	s := &Segment{Sequence: w.nextSequence, Period: c.period, Start: at, paused: !c.keyed && c.paused(at)}
	w.segments, w.nextSequence = append(w.segments, s), w.nextSequence+1
	c.start, c.partStart, c.startPTS = at, at, f.PTS
	c.dates.observe(0)
	c.cues.enter(s, f.PTS, c.keyed)
	for _, cue := range c.cues.takeWaiting() {
		c.keep(cue)
	}
}

// goesOn reports whether players can take a new source for the last one. Some, such as VLC, stop at a discontinuity.
func (c *cutter) goesOn(f *remux.Frame, at time.Duration) bool {
	same := func(a, b *remux.Track) bool { return a.Continues(b) && bytes.Equal(a.Config, b.Config) }
	if c.lastPeriod == nil || !slices.EqualFunc(c.tracks, c.lastPeriod.Tracks, same) {
		return false
	}
	if gap := at - c.partStart; gap < -jitter || gap > time.Second {
		return false
	}
	return !slices.ContainsFunc(c.sources.queues, func(q trackQueue) bool {
		if q.track.Is(f.Track) {
			return !f.Key || f.OpenGOP
		}
		return len(q.frames) == 0 || !q.frames[0].Key || q.frames[0].OpenGOP
	})
}

// paused reports whether the video has stood still of late, which is no fault of its keyframe interval.
func (c *cutter) paused(at time.Duration) bool { return c.stoodStill || at-c.moved > time.Second }

// finish closes the open segment where its last frames end.
func (c *cutter) finish() {
	if c.window.Open() == nil {
		return
	}
	end := c.partStart + time.Millisecond
	for _, q := range c.sources.queues {
		if q.popped {
			end = max(end, (q.last + min(q.step(), time.Second) - c.sources.headStart(q.track)).Round(time.Millisecond))
		}
	}
	c.closeSegment(nil, max(min(end, c.start+c.window.longest()), c.partStart+time.Millisecond))
}

func (c *cutter) addCue(f *remux.Frame) {
	s := c.window.Open()
	if f.Cue.Ad != nil {
		c.cues.addAd(f)
		if s != nil && len(s.Parts) == 0 {
			c.cues.enter(s, c.startPTS, c.keyed) // its keyframe came just before it
		}
	}
	switch tag := ID3(f); {
	case tag == nil:
	case s == nil:
		c.cues.wait(tag)
	case c.openBytes < maxSegmentBytes/8:
		c.keep(tag)
		c.cues.seen, s.HasCues = true, true
	}
}
