package rtsp

import (
	"math"
	"slices"
	"time"

	"spillway/internal/media/elementary"
	"spillway/internal/media/stream"
	"spillway/remux"
)

// This file checks the clock rate that the SDP gives against a track's first packets.

const (
	videoRate = 90000
	// A rate that is in doubt is measured for so long, or over so many packets.
	probeTime, maxProbed = 1500 * time.Millisecond, 2048
	maxProbedBytes       = 16 << 20
)

// audioRates are those at which audio is sampled, and otherRates those of other clocks that cameras stamp it with.
var (
	audioRates = []int{8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000}
	otherRates = []int{1000, videoRate, 1_000_000}
)

// probe holds a track's packets until its rate is known, which usually takes two frames.
type probe struct {
	// judge reports whether it has set the rate, which it must do if there will be no more to go by.
	judge func(packets []packet, isFinal bool) bool
	next  func(packet)

	held []packet
	size int
	done bool
}

func (b *probe) take(p packet) {
	if b.done {
		b.next(p)
		return
	}
	isNewFrame := len(b.held) > 0 && p.stamp != b.held[len(b.held)-1].stamp
	b.held = append(b.held, p.clone())
	if b.size += p.queuedSize(); len(b.held) == maxProbed || b.size > maxProbedBytes {
		b.flush()
	} else if isNewFrame && b.judge(b.held, false) {
		b.release()
	}
}

func (b *probe) expire(now time.Duration) {
	const sparse = 300 * time.Millisecond // a camera that is so slow is taken at its word
	if len(b.held) == 0 {
		return
	}
	if now-b.held[0].arrival >= probeTime || now-b.held[len(b.held)-1].arrival >= sparse {
		b.flush()
	}
}

func (b *probe) flush() {
	if len(b.held) > 0 {
		b.judge(b.held, true)
		b.release()
	}
}

func (b *probe) release() {
	held := b.held
	b.held = nil
	b.done = true
	for _, p := range held {
		b.next(p)
	}
}

// firstOfEachFrame keeps one packet for each timestamp.
func firstOfEachFrame(packets []packet, hasTime func(packet) bool) (frames []packet) {
	for _, p := range packets {
		if (frames == nil || p.stamp != frames[len(frames)-1].stamp) && hasTime(p) {
			frames = append(frames, p)
		}
	}
	return frames
}

// rateOfArrival returns the ticks for each second of real time, or 0. It leaves out the start, which may be a backlog.
func rateOfArrival(frames []packet) float64 {
	const start, shortest = 250 * time.Millisecond, 750 * time.Millisecond
	from := slices.IndexFunc(frames, func(p packet) bool { return p.arrival-frames[0].arrival >= start })
	if from < 0 {
		return 0
	}
	first, last := frames[from], frames[len(frames)-1]
	if last.arrival-first.arrival < shortest {
		return 0
	}
	return float64(int32(last.stamp-first.stamp)) / (last.arrival - first.arrival).Seconds()
}

// nearest returns the rate that is closest to a measured one, or 0 if none is within a fraction of it.
func nearest(measured, tolerance float64, rates ...int) (best int) {
	for _, rate := range rates {
		if off := math.Abs(measured/float64(rate) - 1); off < tolerance {
			best = rate
			tolerance = off
		}
	}
	return best
}

// findRate believes the usual rate as soon as a step between frames suits it.
func (v *video) findRate(packets []packet, isFinal bool) bool {
	const shortestStep, longestStep = 2 * time.Millisecond, 170 * time.Millisecond
	frames := firstOfEachFrame(packets, v.hasTime)
	if n := len(frames); n > 1 && v.clock.rate == videoRate {
		step := elementary.Duration(int64(int32(frames[n-1].stamp-frames[n-2].stamp)), videoRate).Abs()
		if step > shortestStep && step < max(longestStep, 5*(frames[n-1].arrival-frames[n-2].arrival)) {
			return true
		}
	}
	if !isFinal {
		return false
	}
	if rate := nearest(rateOfArrival(frames), 0.3, append([]int{v.clock.rate}, otherRates...)...); rate != 0 {
		v.clock.rate = rate
	}
	return true
}

// findRate compares the timestamps with how long the frames last. If the two disagree, or the rate of AAC is only
// a guess, their arrival tells which is wrong.
func (a *audio) findRate(packets []packet, isFinal bool) bool {
	const tolerance = 0.04 // half of what lies between 44.1 and 48 kHz
	overall, latest, guessed := a.rateOfFrames(packets)
	agrees := nearest(overall, tolerance, a.clock.rate) != 0 || nearest(latest, tolerance, a.clock.rate) != 0
	if agrees && !guessed || !isFinal {
		return agrees && !guessed
	}
	arriving := rateOfArrival(firstOfEachFrame(packets, func(packet) bool { return true }))
	countsSamples := a.sampleRate != 0 && nearest(overall, tolerance, a.sampleRate) != 0
	switch actual := nearest(arriving, 2*tolerance, audioRates...); {
	case countsSamples && actual != 0 && (guessed || actual == a.clock.rate):
		if guessed && a.rate != 0 && nearest(arriving, 1.5*tolerance, a.rate) != 0 {
			actual = a.rate
		}
		a.clock.rate = actual
		a.correctSampleRate(actual)
	case nearest(arriving, tolerance, a.clock.rate) != 0 && nearest(arriving, 2*tolerance, int(overall)) == 0:
		// The timestamps are right, and the frames have gaps between them.
	default:
		rates := slices.Concat(audioRates, otherRates)
		if rate := nearest(overall, tolerance, rates...); rate != 0 {
			a.clock.rate = rate
		}
	}
	return true
}

// rateOfFrames returns the ticks for each second of sound, over all packets and over the last frame. It reports
// whether the length of the frames is only a guess.
func (a *audio) rateOfFrames(packets []packet) (overall, latest float64, guessed bool) {
	trial := newAudio(&elementary.Writer{Write: func(stream.Message) {}}, a.media, 0)
	var ticks float64
	var total, length time.Duration
	for i, p := range packets {
		if i > 0 && p.stamp != packets[i-1].stamp {
			if step := float64(int32(p.stamp - packets[i-1].stamp)); length > 0 && p.lost == 0 && !p.restarts {
				latest = step / length.Seconds()
				ticks += step
				total += length
				overall = ticks / total.Seconds()
			}
			length = 0
		}
		length = trial.write(p, length)
	}
	return overall, latest, trial.track.Codec == remux.AAC && trial.guessed
}
