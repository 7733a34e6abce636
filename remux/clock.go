package remux

import (
	"cmp"
	"time"

	"spillway/remux/internal/codec"
)

const (
	// maxStepBack is the most that a timestamp may go back and still be jitter.
	maxStepBack = 500 * time.Millisecond
	// A longer hole in all tracks at once is closed. Video may really be that
	// sparse, as with a slide show.
	maxHole      = time.Second
	maxVideoHole = 10 * time.Second
	// maxSkew is how far apart tracks may be and still count as on one clock.
	maxSkew = 4 * time.Second
	// leastGain is how much nearer a track that is behind must come, to count as catching up.
	leastGain = 50 * time.Millisecond
)

// clock maps the timestamps of all of a source's tracks onto one timeline.
type clock struct {
	tracks   []*trackClock
	latest   *trackClock   // the one that was last used
	front    time.Duration // the highest time given out
	hasAudio bool
	// idle is how long the source has sent nothing, if it is one that may pause.
	idle time.Duration
}

// trackClock is one track's view of the clock.
type trackClock struct {
	shared *clock
	kind   Kind
	report func(Repair)

	started bool
	stamp   uint32        // the last timestamp
	at      time.Duration // where that stamp lies on the timeline
	before  time.Duration // and where the one before it does
	step    time.Duration // between the last two stamps that rose
	stuck   int           // how often the stamp has just repeated
	last    time.Duration // the last time given out

	ownShift    time.Duration // the last correction, which a return from a spike undoes
	owedShift   time.Duration // corrections of other tracks, which this one may need too
	owedUntil   time.Duration
	justRebased bool
	behind      bool
	behindSince time.Duration
	behindBy    time.Duration // at that time
	credit      time.Duration // how far it was moved past repeated frames, which its next gap pays back

	video videoClock
	audio audioClock
}

func (c *clock) add(t *trackClock, kind Kind, report func(Repair)) {
	t.shared, t.kind, t.report = c, kind, report
	c.tracks = append(c.tracks, t)
}

// near places a timestamp by the track that was last used, if it fits there.
func (c *clock) near(stamp uint32) (at time.Duration, fits bool) {
	if c.latest == nil {
		return 0, true
	}
	at = c.latest.at + codec.Elapsed(c.latest.stamp, stamp)
	if (at - c.front).Abs() > maxSkew {
		return c.front, false
	}
	return at, true
}

// placeEvent puts data that is stamped 0, or with nonsense, at the present.
func (c *clock) placeEvent(stamp uint32) time.Duration {
	if stamp == 0 {
		return c.front
	}
	at, _ := c.near(stamp)
	return at
}

// place returns the believed time of a timestamp, which may jitter backwards.
func (t *trackClock) place(stamp uint32) time.Duration {
	c := t.shared
	if t.started {
		t.advance(codec.Elapsed(t.stamp, stamp))
	} else {
		at, fits := c.near(stamp)
		t.before, t.at = at, at
		if !fits {
			t.report(RepairTrackOffset)
		}
	}
	t.stamp = stamp
	c.latest = t
	c.idle = 0
	c.hasAudio = c.hasAudio || t.kind == Audio
	return t.at
}

// give records the time that a frame got in the end.
func (t *trackClock) give(at time.Duration) {
	t.started, t.last, t.shared.front = true, at, max(t.shared.front, at)
}

func (t *trackClock) advance(delta time.Duration) {
	t.stuck++
	if delta != 0 {
		t.stuck = 0
	}
	if t.at > t.owedUntil {
		t.owedShift = 0
	}
	if repaid := min(t.credit, delta-t.step); repaid > 0 && delta > 4*t.step {
		t.credit, delta = t.credit-repaid, delta-repaid
	}
	at, expected, rebased := t.at+delta, max(t.at, t.last)+t.step, false
	switch owed := at + t.owedShift; {
	case t.owedShift != 0 && t.plausible(owed) && (owed-expected).Abs() < (at-expected).Abs():
		at, t.ownShift, t.owedShift = owed, t.owedShift, 0
	case t.justRebased && (at-t.ownShift-expected).Abs() < min(t.ownShift.Abs()/2, maxStepBack):
		at = t.shift(at, -t.ownShift) // the jump was a spike
	case delta < 0 && at >= t.before:
		t.step = cmp.Or((at-t.before)/2, t.step) // the last stamp was a spike, too low to be seen as one
	case !t.plausible(at):
		at, rebased = t.rebase(at, expected), true
	case delta > 0:
		t.step = delta
	}
	t.before, t.at, t.justRebased = t.at, at, rebased
	t.catchUp()
}

func (t *trackClock) plausible(at time.Duration) bool {
	hole := maxHole
	if t.kind == Video && (t.step == 0 || !t.shared.hasAudio) {
		hole = maxVideoHole
	} else if t.kind == Video {
		hole = min(max(hole, 3*t.step), maxVideoHole)
	}
	hasWaited := t.kind == Video && at <= t.at+t.shared.idle+maxHole // so the hole is real, however long
	return at >= t.at-maxStepBack && (at <= t.shared.front+hole || hasWaited)
}

// rebase repairs a jump. It tries first whether that only undoes the last one.
func (t *trackClock) rebase(at, expected time.Duration) time.Duration {
	t.report(RepairTimeJump)
	c, shift := t.shared, -t.ownShift
	if !t.plausible(at + shift) {
		if expected < c.front-maxSkew {
			expected = c.front
		}
		shift = min(expected, c.front+cmp.Or(min(t.step, maxHole), time.Millisecond)) - at
	}
	return t.shift(at, shift)
}

// shift offers the same correction to the other tracks, so that a jump which
// they share keeps them in sync.
func (t *trackClock) shift(at, by time.Duration) time.Duration {
	t.ownShift = by
	for _, other := range t.shared.tracks {
		if other != t && other.started {
			other.owedShift, other.owedUntil = other.owedShift+by, t.shared.front+maxSkew
		}
	}
	return at + by
}

// catchUp moves a track that stays far behind while the others go on. One that
// is merely sent in bursts, or has a backlog, catches up by itself.
func (t *trackClock) catchUp() {
	const timeout = 2 * time.Second
	front := t.shared.front
	switch by := front - max(t.at, t.last); {
	case by <= maxSkew:
		t.behind = false
	case !t.behind || by < t.behindBy-leastGain:
		t.behind = true
		t.behindSince = front
		t.behindBy = by
	case front-t.behindSince > timeout:
		t.at, t.behind = front, false
		t.report(RepairTrackOffset)
	}
}
