package remux

import (
	"cmp"
	"time"

	"spillway/remux/internal/codec"
)

// Phones send no audio while muted, and screen capture no video while nothing
// moves. Players wait for both tracks, so this file keeps a paused one going.

const (
	// A track has paused once it is this much later than usual. Its fillers stay
	// fillLag behind the other tracks, which leaves room for its return.
	audioPause    = 200 * time.Millisecond
	minVideoPause = 300 * time.Millisecond
	maxVideoPause = 1250 * time.Millisecond
	fillLag       = 100 * time.Millisecond
	// idleWait tells a pause from a stall of the network, where there is no other track to go by.
	idleWait    = time.Second
	maxIdleWait = 2 * time.Second

	minFillerTime, maxRepeatStep = 10 * time.Millisecond, 200 * time.Millisecond
	maxFillerSize                = 64 << 10
	// These keep a few bytes with wild timestamps from causing much work.
	maxFillersOwed, fillersPerFrame = 4096, 64
)

// pause is what it takes to notice that a track has stopped, and to stand in for it.
type pause struct {
	at, step time.Duration // the believed time of its last frame, and how far that was from the one before
	heard    time.Duration // the same time, unless it may be a spike
	lag      time.Duration // how far behind the other tracks its frames have lately come

	format      *codec.Format
	last, shown []byte        // the frames that are decoded last, and shown last
	shownAt     time.Duration // and when

	filler  []byte // nil if none can be made
	samples int
	madeFor *Track // or nil, if the filler is out of date

	filled       bool // the last frame is a filler
	overlapping  bool // its own frames come with times that fillers have taken
	overlapSince time.Duration
	overlapLag   time.Duration // how far behind the other tracks it was then
	awaited      time.Duration // how much audio has been dropped while it waits for a keyframe
}

// note takes each of the track's own frames, and marks a repeat that another server has made.
func (p *pause) note(f *Frame, format *codec.Format) {
	const largestRepeat = 512
	f.Filler = f.Track.Kind == Video && !f.Key && len(f.Data) <= largestRepeat && format == p.format &&
		codec.IsRepeat(format, f.Data, p.shown, p.last)
	if f.PTS >= p.shownAt || f.Key {
		p.shown, p.shownAt = f.Data, f.PTS
	}
	p.format, p.last, p.madeFor, p.filled = format, f.Data, nil, false
}

// repeatStep keeps the frame rate, as players take a sudden change of it for a gap.
func (p *pause) repeatStep() time.Duration {
	return min(max(cmp.Or(p.step, time.Second/30), minFillerTime), maxRepeatStep)
}

// present is how far the tracks besides one have come.
func (n *Normaliser) present(except *input) (at time.Duration, known bool) {
	for _, in := range n.inputs {
		if in != except && in.frames > 0 && (!known || in.pause.heard > at) {
			at, known = in.pause.heard, true
		}
	}
	return at, known
}

// Idle says that a source which may pause, as one of video alone does, has
// sent nothing for so long. Its last frame is repeated, if the codec allows.
func (n *Normaliser) Idle(quiet time.Duration) {
	n.clock.idle = quiet
	wait := idleWait + n.stalledFor
	if quiet < wait {
		return
	}
	n.settle()
	n.fillersOwed = 0
	heard := time.Duration(0)
	for _, in := range n.inputs {
		heard = max(heard, in.pause.at)
	}
	for _, in := range n.inputs {
		if n.fill(in, heard+quiet-wait) {
			n.clock.front = max(n.clock.front, heard+quiet)
		}
	}
}

// fillPauses follows the frames of a track that goes on.
func (n *Normaliser) fillPauses(going *input) {
	for _, in := range n.inputs {
		if in == going || in.declared == nil {
			continue
		}
		p := &in.pause
		due := in.clock.audio.next() + audioPause
		if in.kind == Video {
			due = p.shownAt + min(max(2*cmp.Or(p.step, maxVideoPause), minVideoPause), maxVideoPause)
		}
		if present, known := n.present(in); known && (p.filled || present > due+p.lag+p.lag/4) {
			n.fill(in, present-p.lag-fillLag)
		}
	}
}

// fill carries a declared track on to a time, and reports whether it is being filled.
func (n *Normaliser) fill(in *input, until time.Duration) bool {
	p := &in.pause
	if in.declared == nil || p.overlapping {
		return false
	}
	if was := p.filled; n.writeFillers(in, in.declared, until) && !was {
		n.report(map[Kind]Repair{Audio: RepairAudioPause, Video: RepairVideoPause}[in.kind])
	}
	return p.filled
}

// writeFillers reports whether it wrote any.
func (n *Normaliser) writeFillers(in *input, t *Track, until time.Duration) (wrote bool) {
	p, c := &in.pause, &in.clock
	if len(in.waiting) > 0 || !in.prepareFiller(t) {
		return false
	}
	n.releaseNewest(in)
	for ; n.fillersOwed < maxFillersOwed; n.fillersOwed++ {
		f := &Frame{Track: t, Key: in.kind == Audio, Filler: true, Data: p.filler}
		step := p.repeatStep()
		switch {
		case in.kind == Audio && c.audio.next()+sampleTime(p.samples, t.SampleRate)/2 <= until:
			f.DTS, f.Duration = c.stampSilence(p.format, p.samples)
			f.PTS = f.DTS
		case in.kind == Video && c.last+step+step/2 <= until:
			f.DTS, f.PTS = c.last+step, p.shownAt+step
			c.last, p.shownAt, c.video.floor = f.DTS, f.PTS, f.PTS+minStep
		default:
			return wrote
		}
		p.filled, wrote = true, true
		n.route(in, f)
	}
	return wrote
}

func (in *input) prepareFiller(t *Track) bool {
	const mostReordered = 8 // frames
	p := &in.pause
	switch {
	case p.madeFor == t:
	case in.kind == Audio:
		if p.format == nil || !p.format.Continues(t.format()) {
			p.format = t.format()
		}
		if p.filler, p.samples = codec.Silence(p.format, p.last); sampleTime(p.samples, t.SampleRate) < minFillerTime {
			p.filler = nil
		}
	case p.format == nil || p.shownAt-in.clock.last > mostReordered*max(p.step, p.repeatStep()):
		p.filler = nil // a frame from after the pause has gone out already
	default:
		p.filler = codec.Repeat(p.format, p.shown, p.last)
	}
	p.madeFor = t
	return p.filler != nil && len(p.filler) <= maxFillerSize
}

// resume joins a frame to the fillers before it. It is false for audio whose place silence has taken.
func (n *Normaliser) resume(in *input, u codec.Unit) bool {
	p, c := &in.pause, &in.clock
	n.fillersOwed = max(n.fillersOwed-fillersPerFrame, 0)
	at, length := c.at+c.audio.inPacket, sampleTime(u.Samples, u.Format.SampleRate)
	overlap := c.audio.next() - max(length, c.audio.silentFor)/2 - at
	if in.kind == Video {
		overlap = c.last + c.video.lag - at
	}
	if p.overlapping = (p.filled || p.overlapping) && overlap > 0 && n.staysBehind(in, overlap); !p.overlapping {
		at = c.at + c.audio.inPacket
	}
	if in.kind == Audio && (p.overlapping || n.awaitsKeyframe(in, length)) {
		c.audio.inPacket, c.started = c.audio.inPacket+length, true
		n.measureLag(in, at, length)
		return false
	}
	switch {
	case p.filled && in.declared != nil:
		n.writeFillers(in, in.declared, at-c.video.lag)
	case in.kind == Audio && (in.declared != nil || !n.opened && in.frames > 0) && at-c.audio.next() > audioSlack:
		if n.writeFillers(in, cmp.Or(in.declared, in.track), at) {
			n.report(RepairAudioGap)
		}
	}
	n.measureLag(in, at, max(at-p.at, 0))
	if p.heard = at; in.frames > 0 {
		p.heard = min(at, p.at+2*p.step)
	}
	if in.frames > 0 && at > p.at && !p.filled {
		p.step = at - p.at
	}
	p.at = at
	return true
}

// awaitsKeyframe lets the silence go on for audio that returns in another format, so that the video does not break.
func (n *Normaliser) awaitsKeyframe(in *input, length time.Duration) bool {
	p := &in.pause
	if !p.filled || !n.opened || in.fits(in.track) || n.lead().kind != Video {
		p.awaited = 0
		return false
	}
	p.awaited += max(length, minFillerTime)
	return p.awaited < keyWait
}

func (n *Normaliser) measureLag(in *input, at, elapsed time.Duration) {
	const forgetting = 20 // seconds, for each second of lag
	in.pause.lag -= min(elapsed, time.Second) / forgetting
	present, known := n.present(in)
	if !known {
		present = at
	}
	in.pause.lag = min(max(in.pause.lag, present-at, 0), maxSkew)
}

// staysBehind moves a track on if its clock has stood still during the pause.
// One that was only held up catches up by itself.
func (n *Normaliser) staysBehind(in *input, by time.Duration) bool {
	const catchUpTime, farBehind = 300 * time.Millisecond, time.Second
	p, c := &in.pause, &in.clock
	present, known := n.present(in)
	if !p.overlapping || present-c.at < p.overlapLag-leastGain {
		p.overlapSince = present
		p.overlapLag = present - c.at
	}
	switch {
	case !known && in.kind == Video: // with nothing to be in sync with, no frame need be rushed
		by += p.repeatStep()
		c.credit, n.stalledFor = c.credit+by, min(n.stalledFor+by, maxIdleWait-idleWait)
	case in.frames > 0 && present-c.at > farBehind && present-p.overlapSince > catchUpTime:
		by, p.lag = present-c.at, 0
		c.ownShift = by
		n.report(RepairTrackOffset)
	default:
		return true
	}
	c.at, c.before = c.at+by, c.before+by
	return false
}
