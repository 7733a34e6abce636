package remux

import "time"

const (
	// minStep keeps times apart in FLV, which counts milliseconds.
	minStep = time.Millisecond
	// maxOffset is the largest composition time that is believed.
	maxOffset = 10 * time.Second
	maxLag    = time.Second
	// audioSlack is how far the count of samples and the timestamps may part.
	audioSlack = 80 * time.Millisecond
)

type videoClock struct {
	reorders bool
	highest  time.Duration // of the believed times
	lag      time.Duration // how far DTS must stay behind them, never to pass PTS
}

// stampVideo keeps the times of display, and moves those of decoding to suit them.
func (t *trackClock) stampVideo(stamp uint32, offset time.Duration, u unit) (dts, pts time.Duration) {
	v, at := &t.video, t.place(stamp)
	if offset < 0 || offset > maxOffset {
		t.report(RepairOffset)
	}
	if offset < -maxLag || offset > maxOffset {
		offset = 0
	}
	v.reorders = v.reorders || u.reorders || offset.Abs() >= minStep
	if pts = at + offset; !t.started || at > v.highest {
		v.highest = at
	}
	if need := v.highest - pts; v.reorders && need > v.lag {
		if at < v.highest { // the stamps are those of display, so leave room for the steps between
			need += 8 * minStep
		}
		v.lag = min(need, maxLag)
	}
	dts = v.highest - v.lag
	if t.started && (at <= t.video.highest-minStep || t.stuck > 0) {
		t.report(RepairTimeOrder)
	}
	if t.stuck >= 2 {
		dts = max(dts, t.last+nominalStep(u.track))
		pts = dts + v.lag + offset
	} else if t.started {
		dts = max(dts, t.last+minStep)
	}
	if !v.reorders {
		pts = dts + max(offset, 0)
	}
	t.give(dts)
	return dts, max(pts, dts-maxLag)
}

func nominalStep(t *Track) time.Duration {
	if t.frameRate < 1 || t.frameRate > 240 {
		return time.Second / 30
	}
	return time.Duration(float64(time.Second) / t.frameRate)
}

type audioClock struct {
	anchor    time.Duration
	samples   int64 // since the anchor
	rate      int
	inPacket  time.Duration // from the packet's first frame to the next
	aheadFor  time.Duration
	squeezing bool
}

func (a *audioClock) next() time.Duration {
	if a.rate == 0 {
		return a.anchor
	}
	rate := int64(a.rate)
	return a.anchor + time.Duration(a.samples/rate)*time.Second + time.Duration(a.samples%rate*int64(time.Second)/rate)
}

// stampAudio counts samples, since whole milliseconds make audible clicks, and
// returns to the timestamps only when the two have really parted. A frame that
// follows another in its packet has no timestamp of its own.
func (t *trackClock) stampAudio(stamp uint32, u unit, follows bool) (dts, duration time.Duration) {
	a := &t.audio
	if !follows {
		t.place(stamp)
		a.inPacket = 0
	}
	at := t.at + a.inPacket
	dts = a.next()
	switch drift := at - dts; {
	case !t.started || u.samples == 0 || a.rate == 0:
		dts = at
	case drift > audioSlack:
		dts = at
		t.report(RepairAudioGap)
	case a.squeezing && drift < 0:
		dts = max(at, (t.last+dts)/2) // overlap, which loses no frame
	case drift < -audioSlack && t.stuck == 0:
		if a.aheadFor += dts - t.last; a.aheadFor > time.Second {
			a.squeezing = true
			t.report(RepairAudioDrift)
		}
	default:
		a.aheadFor, a.squeezing = 0, false
	}
	if t.started {
		dts = max(dts, t.last+minStep)
	}
	if rate := u.track.SampleRate; dts != a.next() || rate != a.rate {
		a.anchor, a.samples, a.rate = dts, 0, rate
		a.squeezing = a.squeezing && dts > at
	}
	a.samples += int64(u.samples)
	duration = a.next() - dts
	a.inPacket += duration
	t.give(dts)
	return dts, duration
}
