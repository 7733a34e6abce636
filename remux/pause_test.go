package remux_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"spillway/remux"
)

const audioStep = 128 // ms, of aac8k

// play sends video and audio up to a time, each as a function says: with a stamp, or not at all.
func (r *recorder) play(from, to int, video, audio func(at int) (stamp int, sent bool)) {
	if from == 0 {
		r.video(0, avcC(baselineSPS))
	}
	if from == 0 && audio != nil {
		r.audio(0, aac8k)
	}
	for at := from; at < to; at += 8 {
		if stamp, sent := video(at); sent && at%40 == 0 {
			r.video(stamp, nth(at/40))
		}
		if audio == nil || at%audioStep != 0 {
			continue
		}
		if stamp, sent := audio(at); sent {
			r.audio(stamp, aacFrame)
		}
	}
}

func always(at int) (int, bool) { return at, true }

func pausing(from, to int) func(int) (int, bool) {
	return func(at int) (int, bool) { return at, at < from || at >= to }
}

// all returns the frames of a kind so far, with the fillers.
func (r *recorder) all(kind remux.Kind) []*remux.Frame {
	return slices.DeleteFunc(slices.Clone(r.frames), func(f *remux.Frame) bool { return f.Track.Kind != kind })
}

func (r *recorder) end(kind remux.Kind) time.Duration {
	frames := r.all(kind)
	return frames[len(frames)-1].DTS
}

func longestStep(frames []*remux.Frame) (longest time.Duration) {
	for i := 1; i < len(frames); i++ {
		longest = max(longest, frames[i].DTS-frames[i-1].DTS)
	}
	return longest
}

func TestAPausedTrackKeepsUpAndReturnsInSync(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		from := rapid.IntRange(1000, 5000).Draw(t, "from")
		to := from + rapid.IntRange(700, 40_000).Draw(t, "length")
		paused, video, audio := rapid.SampledFrom([]remux.Kind{remux.Video, remux.Audio}).Draw(t,
			"kind"), always, always
		if paused == remux.Video {
			video = pausing(from, to)
		} else {
			audio = pausing(from, to)
		}
		r := newRecorder()
		r.play(0, to/8*8, video, audio)
		if behind := time.Duration(to)*ms - r.end(paused); behind > 500*ms {
			t.Fatalf("the %s is %v behind while it is paused", paused, behind)
		}
		r.play(to/8*8, 48_000, video, audio)
		steady := newRecorder()
		steady.play(0, 48_000, always, always)
		if len(r.periods) != 1 || longestStep(r.all(remux.Audio)) != audioStep*ms ||
			longestStep(r.all(remux.Video)) != 40*ms ||
			r.finalSkew() != steady.finalSkew() || len(r.frames) != len(steady.frames) {
			t.Fatalf("%d periods, %d of %d frames, a skew of %v", len(r.periods), len(r.frames), len(steady.frames),
				r.finalSkew())
		}
	})
}

func TestAudioThatIsAnnouncedStartsWithTheVideo(t *testing.T) {
	r := newRecorder()
	r.play(0, 8000, always, pausing(0, 5000))
	audio := r.all(remux.Audio)
	if len(r.periods) != 1 || len(r.periods[0]) != 2 || audio[0].DTS != 0 || longestStep(audio) != audioStep*ms ||
		r.of(remux.Audio)[0].DTS != 5120*ms {
		t.Errorf("the periods are %v, and the audio starts at %v", r.periods, audio[0].DTS)
	}
}

func TestAClockThatStandsStillInAPauseIsMovedOn(t *testing.T) {
	for _, length := range []int{12 * audioStep, 24 * audioStep, 100 * audioStep} {
		frozen := func(at int) (int, bool) {
			if at < 2048 {
				return at, true
			}
			return at - length, at >= 2048+length
		}
		for kind, sources := range map[remux.Kind][2]func(int) (int, bool){
			remux.Video: {frozen, always}, remux.Audio: {always, frozen},
		} {
			r := newRecorder()
			r.play(0, 20_000, sources[0], sources[1])
			if skew := r.finalSkew(); skew.Abs() > 200*ms || r.repairs[remux.RepairTrackOffset] != 1 {
				t.Errorf("%s, for %d ms: the skew is %v, with %v", kind, length, skew, r.repairs)
			}
		}
	}
}

func TestAudioThatIsHeldUpCostsOnlyTheFirstWait(t *testing.T) {
	r := newRecorder()
	r.play(0, 2048, always, always)
	for from := 2048; from < 20_000; from += 1024 {
		r.play(from, from+1024, always, pausing(0, 99_000))
		r.play(from, from+1024, pausing(0, 99_000), always)
	}
	if lost := 20_480/audioStep - len(r.of(remux.Audio)); lost > 8 || r.repairs[remux.RepairAudioPause] != 1 {
		t.Errorf("%d frames were lost, with %v", lost, r.repairs)
	}
}

func TestVideoAloneIsRepeatedAsTimePasses(t *testing.T) {
	for name, c := range map[string]struct {
		next      int // the stamp after 30 s with no frame
		wantFirst time.Duration
	}{"a pause": {32_000, 32 * time.Second}, "a stall": {2000, 31 * time.Second}} {
		r := newRecorder()
		r.play(0, 2000, always, nil)
		for quiet := time.Duration(0); quiet <= 30*time.Second; quiet += 250 * ms {
			r.Idle(quiet)
		}
		r.video(c.next, nth(1))
		r.video(c.next+40, nth(2))
		own := r.of(remux.Video)[50:]
		if (own[0].DTS-c.wantFirst).Abs() > 80*ms || own[1].DTS-own[0].DTS != 40*ms || longestStep(r.frames) > 60*ms {
			t.Errorf("after %s the frames are at %v and %v, with %v", name, own[0].DTS, own[1].DTS, r.repairs)
		}
	}
}

func TestAnExpectedTrackIsKeptSilent(t *testing.T) {
	earlier := newRecorder()
	earlier.play(0, 1000, always, always)
	r := newRecorder()
	r.Expect(earlier.periods[0][1])
	r.play(0, 3000, always, nil)
	if len(r.periods) != 1 || !r.periods[0][1].Continues(earlier.periods[0][1]) || r.end(remux.Audio) < 2500*ms {
		t.Fatalf("the periods are %v", r.periods)
	}
	// Audio in another format waits for a keyframe.
	r.audio(3000, "AF 00 15 90")
	r.play(3048, 6000, always, always)
	at := slices.IndexFunc(r.frames, func(f *remux.Frame) bool { return f.Track.Channels == 2 })
	if len(r.periods) != 2 || r.frames[at].DTS < 3800*ms || longestStep(r.all(remux.Audio)) != audioStep*ms {
		t.Errorf("the periods are %v, and stereo starts at %v", r.periods, r.frames[at].DTS)
	}
}

func TestAnExpectedTrackStaysSilentWhileItsOwnConfigurationIsBad(t *testing.T) {
	earlier := newRecorder()
	earlier.play(0, 1000, always, always)
	r := newRecorder()
	r.Expect(earlier.periods[0][1])
	r.play(0, 2000, always, nil)
	r.audio(2000, "AF 00 00")
	r.play(2000, 6000, always, nil)
	if len(r.periods) != 1 || r.end(remux.Audio) < 5500*ms {
		t.Errorf("the periods are %v, and the audio ends at %v", r.periods, r.end(remux.Audio))
	}
}

func TestWildTimestampsMakeFewFillers(t *testing.T) {
	r := newRecorder()
	r.video(0, avcC(baselineSPS))
	r.audio(0, "AF 00 10 10")
	const sent = 1000
	for i := range sent {
		r.video(9000*i, nth(i))
	}
	if len(r.frames) > 4096+65*sent {
		t.Errorf("%d frames have become %d", sent, len(r.frames))
	}
}

func TestATrackThatIsCatchingUpIsNotMoved(t *testing.T) {
	const from = 2048
	for _, length := range []int{1536, 3072, 7168} {
		for _, kind := range []remux.Kind{remux.Video, remux.Audio} {
			r, never := newRecorder(), pausing(0, 99_000)
			held, going := [2]func(int) (int, bool){always, never}, [2]func(int) (int, bool){never, always}
			if kind == remux.Audio {
				held, going = going, held
			}
			r.play(0, from, always, always)
			r.play(from, from+length, going[0], going[1])
			for at := 0; at < length; at += 64 { // its backlog comes at twice the speed
				r.play(from+2*at, from+2*at+128, held[0], held[1])
				r.play(from+length+at, from+length+at+64, going[0], going[1])
			}
			r.play(from+2*length, 23_048, always, always)
			if skew := r.finalSkew(); skew != 0 || r.repairs[remux.RepairTrackOffset] > 0 {
				t.Errorf("%s, for %d ms: the skew is %v, with %v", kind, length, skew, r.repairs)
			}
		}
	}
}

func TestAHoleIsKeptIfVideoAloneWasSilentForThatLong(t *testing.T) {
	for quiet, want := range map[time.Duration]time.Duration{29_750 * ms: 30 * time.Second, 5 * time.Second: 40 * ms} {
		r := newRecorder()
		r.video(0, avcC(mainSPS))
		r.video(0, videoBody(true, 0, idr))
		r.video(40, videoBody(false, 0, hex("41 01"))) // which cannot be repeated
		r.Flush()
		r.Idle(quiet)
		r.video(30_040, videoBody(true, 0, idr))
		if all := r.all(remux.Video); len(all) != 3 || all[2].DTS-all[1].DTS != want {
			t.Errorf("after %v there are %d frames, which end at %v", quiet, len(all), r.end(remux.Video))
		}
	}
}
