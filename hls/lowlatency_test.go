package hls

import (
	"bytes"
	"fmt"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"spillway/remux"

	mp4 "github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
)

func blocking(sequence int64, part int) string {
	return fmt.Sprintf("%s?_HLS_msn=%d&_HLS_part=%d", lowURL, sequence, part)
}

func TestBlockingReload(t *testing.T) {
	// At 4.6 s the third segment has two parts of 200 ms, and will have ten.
	for _, c := range []struct {
		ahead, part, status int
		wait                time.Duration
	}{
		{-100, 0, 200, 0}, {-1, 99, 200, 0}, {0, 1, 200, 0}, {-1, -1, 200, 0},
		{0, 2, 200, 40 * ms}, {0, 4, 200, 440 * ms}, {0, -1, 200, 1440 * ms},
		{0, 15, 200, 1640 * ms}, // past the segment's end, so the first of the next
		{1, 0, 200, 1640 * ms}, {2, 0, 200, 3640 * ms},
		{0, 16, 400, 0}, {3, 0, 400, 0}, {3, -1, 400, 0},
	} {
		onBench(t, Options{}, func(t *testing.T, b *bench) {
			b.gops(2, 2*time.Second)
			b.send(600*ms, true)
			target := strings.TrimSuffix(blocking(b.load(lowURL).Open.Sequence+int64(c.ahead), c.part), "&_HLS_part=-1")
			answer, asked := b.start(target), b.now
			for len(answer) == 0 {
				b.send(40*ms, b.now%(2*time.Second) == 0)
			}
			w := <-answer
			if w.Code != c.status || b.now-asked != c.wait {
				t.Fatalf("%+v: %d after %v", c, w.Code, b.now-asked)
			}
			if w.Code == 200 {
				b.judge(target, w)
			}
		})
	}
}

func TestLastPartComesBeforeTheEndOfItsSegment(t *testing.T) {
	onBench(t, Options{Window: time.Second}, func(t *testing.T, b *bench) {
		b.gops(5, 2*time.Second)
		before := b.load(lowURL)
		sequence, last := before.Open.Sequence, len(before.Parts)
		b.Flush()
		p := b.load(blocking(sequence, last))
		if p.Open.Sequence != sequence || len(p.Parts) != last+1 || p.MediaSequence != before.MediaSequence ||
			!strings.HasSuffix(p.Hint, ".0.m4s") {
			t.Errorf("segments %d to %d, with %d parts and the hint %s", p.MediaSequence, p.Open.Sequence, len(p.Parts),
				p.Hint)
		}
		if b.load(lowURL).Open.Sequence != sequence+1 {
			t.Error("a viewer who does not block is not told of the end")
		}
		b.End()
		if text := b.get(blocking(sequence, last)).Body.String(); strings.Contains(text, "#EXT-X-PART:") ||
			!strings.Contains(text, "ENDLIST") {
			t.Errorf("the ended playlist is\n%s", text)
		}
	})
}

func TestFirstFrameAfterADiscontinuityLeavesNoHole(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(1, 2*time.Second)
		b.Begin(b.tracks)
		b.WriteFrame(audioFrame(b.tracks[1], 2000*ms))
		for at := 2020 * ms; at < 3*time.Second; at += 40 * ms {
			f := videoFrame(b.tracks[0], at, at == 2020*ms)
			f.PTS += 80 * ms
			b.WriteFrame(f)
		}
		b.Flush()
		var parts mp4.Parts
		if err := parts.Unmarshal(b.file(b.load(lowURL).Segments[1].Parts[0].URI)); err != nil {
			t.Fatal(err)
		}
		video := parts[0].Tracks[0]
		first, second := video.Samples[0], video.Samples[1]
		if video.BaseTime/90 != 1999 || first.PTSOffset != 0 || first.Duration/90 != 61 || second.PTSOffset/90 != 80 {
			t.Errorf("from %d: %+v, %+v", video.BaseTime, first, second)
		}
	})
}

func TestMalformedDirectivesAreRefused(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(2, 2*time.Second)
		for _, query := range []string{
			"_HLS_part=0", "_HLS_msn=", "_HLS_msn=-1", "_HLS_msn=x", "_HLS_msn=1&_HLS_part=1.5",
			"_HLS_msn=99999999999999999999",
		} {
			if w := b.get(lowURL + "?" + query); w.Code != 400 ||
				w.Header().Get("Cache-Control") != "private, no-store, max-age=0" {
				t.Errorf("%s: %d %v", query, w.Code, w.Header())
			}
		}
	})
}

func TestHeldRequestsEnd(t *testing.T) {
	for name, c := range map[string]struct {
		then           func(*Packager)
		playlist, part int
		wait           time.Duration
	}{
		"after three target durations": {func(*Packager) {}, 503, 503, 6 * time.Second},
		"with the stream":              {(*Packager).End, 200, 404, 0},
		"with the packager":            {(*Packager).Close, 503, 503, 0},
	} {
		onBench(t, Options{}, func(t *testing.T, b *bench) {
			b.gops(2, 2*time.Second)
			b.Flush()
			p, asked := b.load(lowURL), time.Now()
			playlist, part := b.start(blocking(p.Open.Sequence, 0)), b.start("/"+folder+p.Hint)
			c.then(b.Packager)
			if a, z := (<-playlist).Code, (<-part).Code; a != c.playlist || z != c.part || time.Since(asked) != c.wait {
				t.Errorf("%s: %d and %d after %v", name, a, z, time.Since(asked))
			}
		})
	}
}

func TestHintedPartComesWhenItIsWhole(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(2, 2*time.Second)
		for i := range 30 {
			hint := b.load(lowURL).Hint
			answer := b.start("/" + folder + hint)
			if len(answer) > 0 {
				t.Fatalf("%s came at once", hint)
			}
			if i == 12 {
				b.Begin(b.tracks)
				synctest.Wait()
			}
			for len(answer) == 0 {
				b.send(40*ms, b.now%(2*time.Second) == 0)
			}
			if got := (<-answer).Body.Bytes(); !bytes.Equal(got, b.file(hint)) ||
				!strings.Contains(b.get(lowURL).Body.String(), hint) {
				t.Fatalf("%s is not the part that was listed", hint)
			}
		}
	})
}

func TestPlaylistIsRenderedOncePerChange(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(2, 2*time.Second)
		p := b.load(lowURL)
		var answers []<-chan *httptest.ResponseRecorder
		for range 50 {
			answers = append(answers, b.start(blocking(p.Open.Sequence, len(p.Parts))))
		}
		b.send(40*ms, true)
		// Each rendering has its own header values, so their address tells.
		renderings := map[*string]bool{&b.get(blocking(p.Open.Sequence, 0)).Header()["Etag"][0]: true}
		for _, answer := range answers {
			renderings[&(<-answer).Header()["Etag"][0]] = true
		}
		plain := &b.get(plainURL).Header()["Etag"][0]
		b.send(time.Second, false)
		if len(renderings) != 1 || plain != &b.get(plainURL).Header()["Etag"][0] {
			t.Errorf("%d renderings, or a part changed the plain playlist", len(renderings))
		}
	})
}

func TestDeltaUpdateSkipsOldSegments(t *testing.T) {
	onBench(t, Options{Window: 30 * time.Second, KeySegments: 100}, func(t *testing.T, b *bench) {
		b.gops(20, 2*time.Second)
		full, delta := b.load(lowURL), b.load(lowURL+"?_HLS_skip=YES")
		if delta.Skipped != 9 || delta.Skipped+len(delta.Segments) != len(full.Segments) {
			t.Errorf("%d of %d skipped, %d left", delta.Skipped, len(full.Segments), len(delta.Segments))
		}
		if text := b.get(lowURL + "?_HLS_skip=YES").Body.String(); !strings.Contains(text, "METHOD=NONE\n#EXT-X-MAP") {
			t.Errorf("the key of the skipped segments applies to the map:\n%s", text)
		}
	})
}

func TestRenditionsReportEachOther(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(2, 2*time.Second)
		p, text := b.load("/_hls/a0-ll.m3u8"), b.get("/_hls/v0-ll.m3u8").Body.String()
		report := `#EXT-X-RENDITION-REPORT:URI="%s-ll.m3u8",LAST-MSN=` + fmt.Sprintf("%d,LAST-PART=%d\n",
			p.Open.Sequence, len(p.Parts)-1)
		if !strings.HasSuffix(text, fmt.Sprintf(report+report, "v1", "a0")) || strings.Contains(text, "v0-ll") {
			t.Error(text)
		}
	}, videoTrack(0), videoTrack(1), audioTrack(0))
}

func TestTheMainPlaylistAndItsFallbackReportEachOther(t *testing.T) {
	surround := audioTrack(0)
	surround.Codec = remux.AC3
	for track, want := range map[*remux.Track]string{surround: "[v0] [main]", audioTrack(0): "[] [main]"} {
		onBench(t, Options{}, func(t *testing.T, b *bench) {
			b.gops(2, 2*time.Second)
			reportsOf := func(name string) (views []string) {
				text := b.get("/_hls/" + name + "-ll.m3u8").Body.String()
				for _, m := range regexp.MustCompile(`REPORT:URI="(\w+)-ll`).FindAllStringSubmatch(text, -1) {
					views = append(views, m[1])
				}
				return views
			}
			if got := fmt.Sprint(reportsOf("main"), reportsOf("v0")); got != want {
				t.Errorf("with %s, they report %s", track.Codec, got)
			}
		}, videoTrack(0), track)
	}
}

func TestSegmentIsItsPartsStoredOnce(t *testing.T) {
	onBench(t, Options{}, func(t *testing.T, b *bench) {
		b.gops(2, 2*time.Second)
		s := b.load(lowURL).Segments[0]
		if len(b.objects) > 0 {
			t.Fatal("something was encoded that nobody asked for")
		}
		var joined []byte
		for _, part := range s.Parts {
			joined = append(joined, b.file(part.URI)...)
		}
		if !bytes.Equal(b.file(s.URI), joined) {
			t.Error("the segment differs from its parts")
		}
		whole, _ := b.objects[objectID{mp4Segment, mainView, s.Sequence, 0}].load()
		for i := range s.Parts {
			part, _ := b.objects[objectID{mp4Part, mainView, s.Sequence, i}].load()
			if &part.Pieces[0][0] != &whole.Pieces[i][0] {
				t.Errorf("part %d is stored twice", i)
			}
		}
		b.gops(3, 2*time.Second)
		if len(b.objects) > 0 || !bytes.Equal(b.file(s.URI), joined) {
			t.Error("the segment was kept, or has changed on being made again")
		}
	})
}

func TestPartsHaveTheLengthThatIsSet(t *testing.T) {
	for part, want := range map[time.Duration][2]float64{
		0: {0.21, 0.2}, 500 * ms: {0.51, 0.48}, time.Second: {1.01, 1}, time.Minute: {2.01, 2},
	} {
		onBench(t, Options{Part: part}, func(t *testing.T, b *bench) {
			b.gops(4, 2*time.Second)
			p := b.load(lowURL)
			if got := [2]float64{p.PartTarget, p.Segments[2].Parts[0].Duration}; got != want {
				t.Errorf("with %v, the target and the first part last %v", part, got)
			}
		})
	}
}
