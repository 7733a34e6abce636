package rtsp

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"spillway/internal/testing/testkit"
	"spillway/remux"
)

const ms = time.Millisecond

// event is a frame or a sender report, with when it was captured and when it arrives.
type event struct {
	track    int
	at, due  time.Duration
	isReport bool
}

// film is a camera whose frames each hold their time of capture.
type film struct {
	sdp                  string
	videoStep, audioStep time.Duration
	videoRate, audioRate int64
	sound                func(mark []byte) []byte
}

const genericSDP = "m=audio 0 RTP/AVP 97\na=rtpmap:97 MPEG4-GENERIC/%d/1\na=fmtp:97 config=%s\n"

func generic(mark []byte) []byte { return append(testkit.Hex("0010 0028 01"), mark...) }

var usualFilm = film{fmt.Sprintf(genericSDP, 16000, "1408"), 40 * ms, 64 * ms, 90000, 16000, generic}

func (f film) events(length time.Duration, reports bool) (events []event) {
	for track, step := range []time.Duration{f.videoStep, f.audioStep} {
		for at := time.Duration(0); step > 0 && at < length; at += step {
			events = append(events, event{track: track, at: at, due: at})
		}
		for at := time.Duration(0); reports && at < length; at += 5 * time.Second {
			events = append(events, event{track: track, at: at, due: at, isReport: true})
		}
	}
	return events
}

// markOf has no zero byte, so it is never taken for a start code.
func markOf(at time.Duration) []byte {
	n := at.Milliseconds()
	return []byte{0x80 | byte(n>>21), 0x80 | byte(n>>14), 0x80 | byte(n>>7), 0x80 | byte(n)}
}

// offset is how much later a frame is shown than it was captured.
func offset(f *remux.Frame) time.Duration {
	n := binary.BigEndian.Uint32(f.Data[len(f.Data)-4:])
	return f.PTS - time.Duration(n&0x7F|n>>8&0x7F<<7|n>>16&0x7F<<14|n>>24&0x7F<<21)*ms
}

func (f film) play(video string, events []event) *watcher {
	w := watch(video + sprop(sps, pps) + f.sdp)
	slices.SortStableFunc(events, func(a, b event) int { return cmp.Compare(a.due, b.due) })
	for _, e := range events {
		w.waitUntil(e.due - events[0].due)
		rate := []int64{f.videoRate, f.audioRate}[e.track]
		stamp := uint32(int64(e.track+1)<<30 + (int64(e.at)*rate+5e8)/1e9)
		switch {
		case e.isReport:
			w.sendReport(e.track, stamp, e.at)
		case e.track == 0:
			w.send(0, stamp, true, append(bytes.Clone(idr), markOf(e.at)...))
		default:
			w.send(1, stamp, true, f.sound(markOf(e.at)))
		}
	}
	w.finish()
	return w
}

// worstSkew compares the last picture with the audio from a time on.
func (w *watcher) worstSkew(from time.Duration) (worst time.Duration) {
	video := w.own(remux.Video)
	for _, kind := range []remux.Kind{remux.Video, remux.Audio} {
		for _, f := range w.own(kind) {
			if f.PTS >= from {
				worst = max(worst, (offset(f) - offset(video[len(video)-1])).Abs())
			}
		}
	}
	return worst
}

func frameCount(events []event) int {
	return len(slices.DeleteFunc(slices.Clone(events), func(e event) bool { return e.isReport }))
}

func (w *watcher) ownCount() int { return len(w.own(remux.Video)) + len(w.own(remux.Audio)) }

func TestABacklogCostsNoFrameAndNoSync(t *testing.T) {
	for _, from := range []time.Duration{0, 4 * time.Second} {
		for _, length := range []time.Duration{700 * ms, 1200 * ms, 2500 * ms, 5 * time.Second, 9 * time.Second} {
			for _, lateTrack := range []int{0, 1, -1} {
				for _, reports := range []bool{false, true} {
					events := usualFilm.events(30*time.Second, reports)
					for i, e := range events {
						if e.at >= from && e.at < from+length+100*ms {
							events[i].due = from + length + (e.at-from)/200
						}
						if e.track == lateTrack && e.at >= from && e.at < from+length+100*ms {
							events[i].due += 50 * ms
						}
					}
					w := usualFilm.play(h264Media, events)
					if skew := w.worstSkew(0); skew > 100*ms || w.ownCount() != frameCount(events) || w.repairs != nil {
						t.Errorf("%v from %v, track %d last, reports %t: off by %v, with %d of %d frames and %v",
							length, from, lateTrack, reports, skew, w.ownCount(), frameCount(events), w.repairs)
					}
				}
			}
		}
	}
}

// TestSyncReturnsAfterOneTrackIsHeldUp has the other go on, so that fillers take the place of some frames.
func TestSyncReturnsAfterOneTrackIsHeldUp(t *testing.T) {
	const from = 6 * time.Second
	for track := range 2 {
		for _, length := range []time.Duration{800 * ms, 1500 * ms, 3 * time.Second, 7 * time.Second} {
			for _, speed := range []time.Duration{1000, 4, 2} {
				events := usualFilm.events(40*time.Second, false)
				for i, e := range events {
					if e.track == track && e.at >= from {
						events[i].due = max(e.at, from+length+(e.at-from)/speed)
					}
				}
				w := usualFilm.play(h264Media, events)
				if skew := w.worstSkew(from + 2*length + 2*time.Second); skew > 100*ms {
					t.Errorf("track %d for %v, then at %d times the speed: off by %v, with %v",
						track, length, speed, skew, w.repairs)
				}
			}
		}
	}
}

func TestABacklogWithAHoleKeepsSync(t *testing.T) {
	events := slices.DeleteFunc(usualFilm.events(20*time.Second, false), func(e event) bool {
		return e.track == 0 && e.at > 5*time.Second && e.at < 8*time.Second // the camera's buffer was full
	})
	for i, e := range events {
		if e.at > 4*time.Second {
			events[i].due = max(e.at, 8*time.Second)
		}
	}
	w := usualFilm.play(h264Media, events)
	if skew := w.worstSkew(0); skew > 40*ms || slices.Contains(w.repairs, remux.RepairTimeJump) {
		t.Errorf("off by %v, with %v", skew, w.repairs)
	}
}

func TestConsistentReportsAreBelievedOverArrival(t *testing.T) {
	events := usualFilm.events(time.Minute, true)
	for i, e := range events {
		if e.track == 0 && !e.isReport {
			events[i].due += 900 * ms // in its encoder
		}
	}
	if skew := usualFilm.play(h264Media, events).worstSkew(30 * time.Second); skew > 45*ms {
		t.Errorf("off by %v", skew)
	}
}

func TestClockRatesThatAreWrongOrMissing(t *testing.T) {
	const latmSDP = "m=audio 0 RTP/AVP 97\na=rtpmap:97 MP4A-LATM%s\na=fmtp:97 cpresent=0;config=40002810\n"
	aac := func(declared int, config string, step time.Duration, rate int64) film {
		return film{fmt.Sprintf(genericSDP, declared, config), 40 * ms, step, 90000, rate, generic}
	}
	other := func(sdp string, step time.Duration, rate int64, head []byte) film {
		return film{sdp, 40 * ms, step, 90000, rate, func(mark []byte) []byte { return slices.Concat(head, mark) }}
	}
	video := func(rate int64) film {
		f := usualFilm
		f.videoRate = rate
		return f
	}
	const opusSDP, alawSDP = "m=audio 0 RTP/AVP 97\na=rtpmap:97 opus/", "m=audio 0 RTP/AVP 8\na=rtpmap:8 PCMA/"
	alaw, adts := bytes.Repeat([]byte{0xD5}, 156), testkit.Hex("0010 0060 fff16040019ffc 01")
	for name, c := range map[string]struct {
		film
		declared   string // the video's rate
		sampleRate int
	}{
		"AAC at 0":                      {aac(0, "1408", 64*ms, 16000), "90000", 16000},
		"AAC said to be slower":         {aac(8000, "1408", 64*ms, 16000), "90000", 16000},
		"AAC said to be faster":         {aac(90000, "1408", 64*ms, 16000), "90000", 16000},
		"AAC at 48 said to be at 44.1":  {aac(44100, "1188", 64*ms/3, 48000), "90000", 48000},
		"AAC that is stamped at 90 kHz": {aac(16000, "1408", 64*ms, 90000), "90000", 16000},
		"AAC rightly at 90 kHz":         {aac(90000, "1408", 64*ms, 90000), "90000", 16000},
		"AAC with a wrong config":       {aac(8000, "1408", 128*ms, 8000), "90000", 8000},
		"AAC with no config, at 0":      {aac(0, "", 32*ms, 32000), "90000", 32000},
		"AAC with no config, and wrong": {aac(48000, "", 128*ms, 8000), "90000", 8000},
		"AAC with no config":            {aac(48000, "", 64*ms/3, 48000), "90000", 48000},
		"ADTS at 0":                     {other(fmt.Sprintf(genericSDP, 0, ""), 64*ms, 16000, adts), "90000", 16000},
		"HE-AAC at 0":                   {aac(0, "2c0a8800", 64*ms, 32000), "90000", 32000},
		"HE-AAC at its core's rate":     {aac(32000, "2c0a8800", 64*ms, 16000), "90000", 32000},
		"LATM with none":                {other(fmt.Sprintf(latmSDP, ""), 64*ms, 16000, []byte{5, 1}), "90000", 16000},
		"LATM at 8 kHz":                 {other(fmt.Sprintf(latmSDP, "/8000"), 64*ms, 16000, []byte{5, 1}), "0", 16000},
		"Opus at 0":                     {other(opusSDP+"0\n", 20*ms, 48000, []byte{0xF8}), "90000", 48000},
		"Opus said to be at 16 kHz":     {other(opusSDP+"16000\n", 20*ms, 48000, []byte{0xF8}), "90000", 48000},
		"Opus stamped at 16 kHz":        {other(opusSDP+"48000\n", 20*ms, 16000, []byte{0xF8}), "90000", 48000},
		"G.711 at 0":                    {other(alawSDP+"0\n", 20*ms, 8000, alaw), "90000", 8000},
		"G.711 said to be at 90 kHz":    {other(alawSDP+"90000\n", 20*ms, 8000, alaw), "90000", 8000},
		"G.711 in milliseconds":         {other(alawSDP+"8000\n", 20*ms, 1000, alaw), "90000", 8000},
		"video said to be at 8 kHz":     {usualFilm, "8000", 16000},
		"video rightly at 30 kHz":       {video(30000), "30000", 16000},
		"video in milliseconds":         {video(1000), "90000", 16000},
		"video in microseconds":         {video(1e6), "90000", 16000},
	} {
		events := c.events(12*time.Second, false)
		w := c.play("m=video 0 RTP/AVP 96\na=rtpmap:96 H264/"+c.declared+"\n", events)
		if len(w.declared) != 2 {
			t.Errorf("%s: the tracks are %v, with %v", name, w.declared, w.repairs)
		} else if skew := w.worstSkew(0); skew > 5*ms || w.declared[1].SampleRate != c.sampleRate ||
			w.ownCount() != len(events) || w.repairs != nil {
			t.Errorf("%s: off by %v at %d Hz, with %d of %d frames and %v",
				name, skew, w.declared[1].SampleRate, w.ownCount(), len(events), w.repairs)
		}
	}
}

func TestASlowCameraKeepsItsTimes(t *testing.T) {
	for _, seconds := range []time.Duration{1, 2, 5, 10, 30} {
		for _, set := range [][]byte{sps, otherSPS} { // the other declares that it reorders
			for _, marker := range []bool{true, false} {
				w, interval := watch(h264Media+sprop(set, pps)), seconds*time.Second
				for i := range time.Duration(6) {
					w.send(0, uint32(i*seconds*90000), marker, append(bytes.Clone(idr), markOf(i*interval)...))
					w.waitUntil(w.now + 600*ms)
					if w.normaliser.Flush(); len(w.own(remux.Video)) != int(i)+1 {
						t.Fatalf("every %v, frame %d waits for the next", interval, i)
					}
					w.waitUntil((i + 1) * interval)
					w.normaliser.Idle(interval - 600*ms)
				}
				if skew := w.worstSkew(0); skew > ms || slices.Contains(w.repairs, remux.RepairTimeJump) {
					t.Errorf("every %v, frames are off by %v: %s", interval, skew, w.shown())
				}
			}
		}
		f := usualFilm
		f.videoStep = seconds * time.Second
		events := f.events(6*f.videoStep, false)
		if w := f.play(h264Media, events); w.worstSkew(0) > ms || w.ownCount() != len(events) {
			t.Errorf("every %d s with audio, frames are off by %v: %v", seconds, w.worstSkew(0), w.repairs)
		}
	}
}
