package segments

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var audio = &remux.Track{Kind: remux.Audio, Codec: remux.AAC, Config: []byte{0x11, 0x90}, SampleRate: 48000}

func video(height int) *remux.Track {
	return &remux.Track{Kind: remux.Video, Codec: remux.H264, Height: height, Config: fmt.Append(nil, height)}
}

// send writes video at 25 frames a second, with a keyframe every two.
func send(x *Index, track *remux.Track, from, to time.Duration) {
	x.Begin([]*remux.Track{track})
	for at := from; at < to; at += 40 * time.Millisecond {
		x.WriteFrame(&remux.Frame{Track: track, DTS: at, PTS: at, Key: at%(2*time.Second) == 0, Data: []byte{1}})
	}
}

// timeline lists an index as the SegmentTimeline of a DASH manifest does, with numbers that count from a first.
func timeline(x *Index, first int64) string {
	x.Promise()
	var b strings.Builder
	var period *Period
	for _, s := range x.Window().Listed() {
		if s.Period != period {
			period = s.Period
			fmt.Fprintf(&b, "<Period id=%d height=%d startNumber=%d>", period.Number-first, period.Tracks[0].Height,
				s.Sequence-first)
		}
		fmt.Fprintf(&b, "<S t=%d d=%d/>", s.Start.Milliseconds(), s.Duration.Milliseconds())
	}
	return b.String()
}

func TestAnotherManifestCanBeWrittenFromTheIndexAlone(t *testing.T) {
	x := New(Options{Window: 8 * time.Second})
	first := x.Window().NextSequence()
	send(x, video(360), 0, 8*time.Second)
	send(x, video(720), 8*time.Second, 12*time.Second)
	x.Flush()
	const want = "<Period id=0 height=360 startNumber=2><S t=4000 d=2000/><S t=6000 d=2000/>" +
		"<Period id=1 height=720 startNumber=4><S t=8000 d=2000/><S t=10000 d=2000/>"
	if got := timeline(x, first); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	var frames []*remux.Frame
	for _, part := range x.Window().Find(first + 4).Parts {
		frames = slices.Concat(frames, part.Frames)
	}
	if len(frames) != 50 || !frames[0].Key || frames[0].DTS != 8*time.Second {
		t.Errorf("a listed segment has %d frames, from %v", len(frames), frames[0].DTS)
	}
}

func TestMemoryIsBounded(t *testing.T) {
	track := video(360)
	data := bytes.Repeat([]byte{1}, 1<<20)
	breakStart := &remux.Cue{Ad: &remux.Ad{Out: true}}
	for _, step := range []time.Duration{1, time.Millisecond, time.Second} { // time may all but stand still
		x := New(Options{Window: time.Hour})
		x.Begin([]*remux.Track{track, audio})
		for i := range 3000 {
			at := time.Duration(i) * step
			x.WriteFrame(&remux.Frame{Track: track, DTS: at, PTS: at, Key: i == 0, Data: data})
			later := at + time.Hour
			x.WriteFrame(&remux.Frame{Track: remux.DataTrack, DTS: later, PTS: later, Cue: breakStart})
			held := x.Window().Bytes() + x.cutter.openBytes + x.interleaver.bytes
			if held > maxHeldBytes+maxSegmentBytes+maxQueuedBytes+4<<20 {
				t.Fatalf("a frame every %v: %d MiB held", step, held>>20)
			}
		}
		if waiting := len(x.cutter.cues.splices); waiting > maxPendingCues {
			t.Errorf("%d cues wait", waiting)
		}
	}
}
