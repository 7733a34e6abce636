package hls

import (
	"slices"
	"strings"
	"testing"
	"time"

	"spillway/remux"
)

func TestSegmentsFollowKeyframes(t *testing.T) {
	for gop, want := range map[time.Duration]float64{
		400 * ms: 2, time.Second: 2, 1600 * ms: 1.6, 2400 * ms: 2.4, 4 * time.Second: 4, 10 * time.Second: 10,
	} {
		onBench(t, Options{}, func(t *testing.T, b *bench) {
			b.gops(12, gop)
			p := b.load(plainURL)
			if got := slices.Compact(durations(p)); len(got) != 1 || got[0] != want ||
				p.TargetDuration != int(want+0.5) {
				t.Errorf("keyframes every %v: segments of %v, target %d", gop, got, p.TargetDuration)
			}
		})
	}
}

func TestTargetDurationHoldsOnceServed(t *testing.T) {
	onBench(t, Options{Window: time.Minute}, func(t *testing.T, b *bench) {
		b.gops(3, 2*time.Second)
		b.load(plainURL)
		b.gops(1, 7*time.Second)
		b.gops(3, 2*time.Second)
		want := []float64{2, 2, 2, 2.4, 2.4, 2.2, 2, 2}
		if p := b.load(plainURL); p.TargetDuration != 2 || !slices.Equal(durations(p), want) ||
			b.Stats().ForcedCuts != 2 {
			t.Errorf("target %d, segments %v, %+v", p.TargetDuration, durations(p), b.Stats())
		}
		b.silentVideo = true
		b.send(20*time.Second, false)
		if p := b.load(plainURL); len(p.Segments) < len(want)+8 ||
			p.Open.DiscontinuityNumber != p.DiscontinuitySequence {
			t.Errorf("audio alone does not go on: %v", durations(p))
		}
	})
}

func TestFixedTargetLeavesRoomForLongGOPs(t *testing.T) {
	onBench(t, Options{TargetDuration: 7 * time.Second}, func(t *testing.T, b *bench) {
		b.gops(2, 2*time.Second)
		b.load(plainURL)
		b.gops(1, 7*time.Second)
		b.gops(2, 2*time.Second)
		if p := b.load(plainURL); p.TargetDuration != 7 || !slices.Equal(durations(p), []float64{2, 2, 7, 2}) {
			t.Errorf("target %d, segments %v", p.TargetDuration, durations(p))
		}
	})
}

func TestOnlyAChangeMakesADiscontinuity(t *testing.T) {
	for name, c := range map[string]struct {
		gap    time.Duration
		config string
		key    bool
		want   int
	}{
		"nothing": {0, "", true, 0}, "a few frames that were reordered": {120 * ms, "", true, 0},
		"the time": {5 * time.Second, "", true, 1}, "the configuration": {0, "new", true, 1},
		"a start with no keyframe": {0, "", false, 1},
	} {
		onBench(t, Options{}, func(t *testing.T, b *bench) {
			b.gops(2, 2*time.Second)
			b.load(lowURL)
			b.Flush()
			time.Sleep(5 * time.Second)
			b.tracks[0] = videoTrack(0)
			b.tracks[0].Config, b.now, b.nextAudio = []byte(c.config), b.now+c.gap, b.nextAudio+c.gap
			b.Begin(b.tracks)
			b.send(2*time.Second, c.key)
			b.gops(1, 2*time.Second)
			b.load(lowURL)
			if got := strings.Count(b.get(lowURL).Body.String(), "#EXT-X-DISCONTINUITY\n"); got != c.want {
				t.Errorf("%s has changed, and there are %d discontinuities", name, got)
			}
		})
	}
}

func TestDiscontinuityIsCountedAsItLeaves(t *testing.T) {
	onBench(t, Options{Window: 10 * time.Second}, func(t *testing.T, b *bench) {
		b.gops(3, 2*time.Second)
		first := b.load(plainURL)
		b.Flush()
		wider := *b.tracks[0]
		wider.Width++
		b.tracks[0] = &wider
		b.Begin(b.tracks)
		tagged := 0
		for range 8 {
			b.gops(1, 2*time.Second)
			b.load(lowURL)
			b.load(plainURL)
			tagged += strings.Count(b.get(plainURL).Body.String(), "#EXT-X-DISCONTINUITY\n")
		}
		last := b.load(plainURL)
		if first.Segments[0].Discontinuity || tagged == 0 || tagged == 8 ||
			last.DiscontinuitySequence != first.DiscontinuitySequence+1 {
			t.Errorf("tagged in %d loads; the sequence went from %d to %d", tagged, first.DiscontinuitySequence,
				last.DiscontinuitySequence)
		}
	})
}

func TestNextPackagerHasHigherNumbersAndOtherURLs(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(30, 2*time.Second)
		old := b.load(plainURL)
		b.Packager = NewPackager(Options{})
		b.Begin(b.tracks)
		b.gops(5, 2*time.Second)
		if now := b.load(plainURL); now.MediaSequence <= old.Open.Sequence ||
			b.get("/"+folder+old.Segments[0].URI).Code != 404 {
			t.Errorf("%s came after %s", now.Segments[0].URI, old.Segments[0].URI)
		}
	})
}

func TestSegmentsOutliveTheirListingByAWindow(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(9, 2*time.Second)
		oldest := b.load(plainURL).Segments[0].URI
		b.gops(9, 2*time.Second)
		b.file(oldest)
		b.gops(2, 2*time.Second)
		if code := b.get("/" + folder + oldest).Code; code != 404 {
			t.Errorf("it is still there: %d", code)
		}
	})
}

func TestRenditionsStartWithKeyframesHoweverLate(t *testing.T) {
	for _, late := range []time.Duration{0, 120 * ms, 320 * ms, 920 * ms} {
		high, low := videoTrack(0), videoTrack(1)
		onBench(t, Options{}, func(t *testing.T, b *bench) {
			for at := time.Duration(0); at < 12*time.Second; at += 40 * ms {
				f := videoFrame(high, at, at%(2*time.Second) == 0)
				f.PTS += 80 * ms // only this one has B-frames
				b.WriteFrame(f)
				if at >= late {
					b.WriteFrame(videoFrame(low, at-late+80*ms, (at-late)%(2*time.Second) == 0))
				}
			}
			for _, s := range b.index.Window().Listed() {
				for _, track := range b.tracks {
					frames := s.Parts[0].Frames
					if i := slices.IndexFunc(frames, func(f *remux.Frame) bool { return f.Track == track }); i < 0 ||
						!frames[i].Key {
						t.Errorf("%v late: segment %d of track %d starts with no keyframe", late, s.Sequence, track.ID)
					}
				}
			}
			if a, z := durations(b.load("/_hls/v0.m3u8")), durations(b.load("/_hls/v1.m3u8")); len(a) != 5 ||
				!slices.Equal(a, z) {
				t.Errorf("%v late: %v and %v", late, a, z)
			}
		}, high, low)
	}
}

func TestLongBroadcastHoldsNoMoreThanAShortOne(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(1, 2*time.Second)
		var held []int
		for range 2 {
			for range 40 {
				b.gops(1, 2*time.Second)
				b.file(b.load(lowURL).Parts[0].URI)
			}
			held = append(held, b.Stats().HeldBytes)
		}
		if held[1] > held[0]*101/100 || len(b.objects) > 3 || len(b.playlists) > 1 {
			t.Errorf("%v bytes, %d objects, %d playlists", held, len(b.objects), len(b.playlists))
		}
	})
}

func TestOpeningBurstIsDatedInThePast(t *testing.T) {
	track := videoTrack(0)
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.WriteFrame(breakStart(2*time.Second, 0))
		for ; b.now < 7*time.Second; b.now += 40 * ms {
			b.WriteFrame(videoFrame(track, b.now, b.now%(2*time.Second) == 0))
		}
		for range 2 {
			p := b.load(lowURL)
			if ago := time.Since(p.Open.Date); (ago - time.Second).Abs() > 50*ms {
				t.Errorf("the open segment began a second ago, but is dated %v ago", ago)
			}
			if start := p.DateRanges[0]["START-DATE"]; start != p.Segments[1].Date.Format(dateLayout) {
				t.Errorf("the break starts at %s, not with its segment", start)
			}
			b.send(time.Second, false)
			b.send(time.Second, true)
		}
	}, track)
}

// RFC 8216 4.3.5.2 advises against a start within three target durations of the end, where players start anyway.
func TestALivePlaylistLeavesTheStartToThePlayer(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(5, 2*time.Second)
		if text := b.get(plainURL).Body.String(); strings.Contains(text, "#EXT-X-START") {
			t.Error(text)
		}
	})
}
