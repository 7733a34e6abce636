package rtsp

import (
	"slices"
	"time"

	"spillway/internal/media/elementary"
	"spillway/remux"
)

const (
	// maxStep is how far a track's time may go back, or ahead of real time, from one frame to the next.
	maxStep = time.Second
	// slowestStep is about the longest that a camera is expected to wait between its first two pictures.
	slowestStep = 40 * time.Second
	// Sender reports are believed if they put the tracks within maxDoubt of how they arrive,
	// and within maxLatency if they are consistent.
	maxDoubt, maxLatency = 500 * time.Millisecond, 3 * time.Second
	// Video is left alone within closeEnough, and beyond hopeless, where one of the clocks has the wrong rate.
	closeEnough, hopeless = 40 * time.Millisecond, 5 * time.Second
	transitSpan           = 2 * time.Second
	// A track whose transit changes by more than maxJitter is held up, or is catching up.
	maxJitter = 150 * time.Millisecond
)

// timeline joins the tracks' clocks, which each start anywhere and may drift.
//
// RTCP is meant to relate them, but it comes late or never, and jumps when a camera sets its time. So tracks are
// lined up as they arrive, and sender reports only refine that. Any correction is made by running the video
// a little fast or slow, which cannot be seen, where a change to the audio would be heard.
type timeline struct {
	onJump func()

	video, audio, latest *clock
	shift                time.Duration // of the video
	shiftedAt            time.Duration
	trustsReports        bool
}

// clock is a track's.
type clock struct {
	timeline *timeline
	rate     int

	started bool
	stamp   uint32
	ticks   int64         // since the anchor
	anchor  time.Duration // on the timeline
	step    time.Duration // between the last two frames
	heardAt time.Duration
	// lead is the most that its time has been ahead of its arrival. It sinks slowly, as the clock may be slow.
	lead   time.Duration
	behind time.Duration // the video, at the last frame
	mute   mute

	transits [2]time.Duration // the least arrival less time, in this span and the last
	spanEnd  time.Duration
	measured int // spans

	report senderReport // the last, or zero
}

// mute is the guess that audio which returns behind the video has a clock that stood still while it was muted.
// If it then gains on real time, it was only held up, and the guess is taken back.
type mute struct {
	moved    time.Duration // how far the clock was moved on, or 0
	lead     time.Duration // just after that
	until    time.Duration // when the guess is final
	replaced bool          // frames are dropped, since others have taken their times
	resumeAt time.Duration
}

func (t *timeline) add(kind remux.Kind, rate int) *clock {
	c := &clock{timeline: t, rate: rate}
	if kind == remux.Video {
		t.video = c
		c.step = slowestStep
	} else if t.audio == nil {
		t.audio = c
	}
	return c
}

// open follows the start of the clocks, and applies the sender reports that have come already.
func (t *timeline) open() {
	if v, a := t.video, t.audio; v != nil && a != nil && v.started && a.started {
		if reported, ok := t.reportedShift(0); ok {
			v.start(v.stamp, v.anchor+reported, v.heardAt)
		}
	}
}

// start puts a timestamp at a time.
func (c *clock) start(stamp uint32, at, now time.Duration) {
	c.started = true
	c.stamp = stamp
	c.anchor = at
	c.ticks = 0
	c.heardAt = now
	c.lead = at - now
	c.transits = [2]time.Duration{now - at, now - at}
	c.measured = 0
}

func (c *clock) timeOf(stamp uint32) time.Duration {
	return c.anchor + elementary.Duration(c.ticks+int64(int32(stamp-c.stamp)), c.rate)
}

// present is where the track would be by now.
func (c *clock) present(now time.Duration) time.Duration { return c.timeOf(c.stamp) + now - c.heardAt }

// place returns the time of a frame, unless that is to be dropped.
func (c *clock) place(stamp uint32, now time.Duration) (at time.Duration, wanted bool) {
	t := c.timeline
	last := c.timeOf(c.stamp)
	now = max(now, c.heardAt)
	switch at = c.timeOf(stamp); {
	case !c.started && t.latest != nil:
		c.start(stamp, t.latest.present(now), now)
	case !c.started:
		c.start(stamp, 0, now)
	case at < last-maxStep || at > max(c.present(now), now+c.lead, last+c.step)+maxStep:
		c.start(stamp, max(c.present(now), last+time.Millisecond), now)
		c.mute = mute{}
		c.report = senderReport{}
		t.trustsReports = false
		t.onJump()
	default:
		c.ticks += int64(int32(stamp - c.stamp))
		if stamp != c.stamp {
			c.step = at - last
		}
	}
	c.stamp = stamp
	wanted = c == t.video || c.checkMute(last, now)
	at = c.timeOf(stamp)
	c.lead = max(c.lead-(now-c.heardAt)/100, at-now)
	c.heardAt = now
	if wanted {
		t.latest = c
		c.behind = c.behindVideo(at)
	}
	return at, wanted
}

// checkMute makes the guess or takes it back, and reports whether the newest frame of audio is wanted.
func (c *clock) checkMute(last, now time.Duration) bool {
	const trialTime = 10 * time.Second
	m, at := &c.mute, c.timeOf(c.stamp)
	switch late := c.behindVideo(at) - c.behind; {
	case m.replaced:
	case late > maxStep && c.measured > 0:
		c.anchor += late
		c.report = senderReport{}
		*m = mute{moved: late, lead: at + late - now, until: now + trialTime}
	case m.moved > 0 && now < m.until && at-now > m.lead+2*maxJitter:
		c.anchor -= m.moved
		c.lead = m.lead
		*m = mute{replaced: true, resumeAt: last}
	}
	m.replaced = m.replaced && c.timeOf(c.stamp) <= m.resumeAt
	return !m.replaced
}

// behindVideo is how far audio of this time lies behind the video's last frame, if it does.
func (c *clock) behindVideo(at time.Duration) time.Duration {
	if v := c.timeline.video; v != nil && v != c && v.started {
		return max(v.timeOf(v.stamp)+c.timeline.shift-at, 0)
	}
	return 0
}

// measure follows place, with the time at which the frame is decoded.
func (c *clock) measure(at time.Duration) {
	if transit := c.heardAt - at; c.measured == 0 || c.heardAt >= c.spanEnd {
		c.transits = [2]time.Duration{transit, c.transits[0]}
		c.spanEnd = c.heardAt + transitSpan
		c.measured++
	} else {
		c.transits[0] = min(c.transits[0], transit)
	}
}

func (c *clock) transit() time.Duration { return slices.Min(c.transits[:]) }

// isSteady reports whether the track's arrival says anything of its clock.
func (c *clock) isSteady() bool {
	return c.measured >= len(c.transits) && (c.transits[0]-c.transits[1]).Abs() < maxJitter
}

// latency is how long the camera takes to send a frame, by its last report.
func (c *clock) latency() time.Duration {
	return c.transit() - c.report.arrival + c.timeOf(c.report.stamp)
}

// reportedShift returns the shift of the video that the sender reports ask for, if they are believed.
// They are consistent if both tell one wall clock, and no track arrives before it was captured.
func (t *timeline) reportedShift(byArrival time.Duration) (shift time.Duration, believed bool) {
	v, a := t.video, t.audio
	if v.report.wall.IsZero() || a.report.wall.IsZero() {
		return 0, false
	}
	between := v.report.wall.Sub(a.report.wall)
	if between.Abs() > time.Hour {
		return 0, false
	}
	if least := min(v.latency(), a.latency()); least > -maxJitter && least < maxDoubt &&
		(between-v.report.arrival+a.report.arrival).Abs() < maxJitter {
		t.trustsReports = true
	}
	shift = between - v.timeOf(v.report.stamp) + a.timeOf(a.report.stamp)
	doubt := (shift - byArrival).Abs()
	return shift, doubt < maxDoubt || t.trustsReports && doubt < maxLatency
}

// correction returns what to add to the times of the video frame that has just been measured.
func (t *timeline) correction() time.Duration {
	v, a := t.video, t.audio
	elapsed := min(v.heardAt-t.shiftedAt, 200*time.Millisecond)
	t.shiftedAt = v.heardAt
	if a == nil || !a.isSteady() || !v.isSteady() {
		return t.shift
	}
	wanted := v.transit() - a.transit()
	reported, believed := t.reportedShift(wanted)
	if believed {
		wanted = reported
	}
	off, pace := wanted-t.shift, elapsed/100
	if off.Abs() > maxDoubt || believed {
		pace = elapsed / 20
	}
	if off.Abs() > closeEnough && off.Abs() < hopeless {
		t.shift += min(max(off, -pace), pace)
	}
	return t.shift
}
