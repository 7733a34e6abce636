// Package memory_test fills the server's memory, and watches streams that keep little.
package memory_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
	"spillway/remux/flv"
	"spillway/rtmp"
)

func TestMain(m *testing.M) { rig.Main(m) }

// padded returns 2 s of video at about so many bits a second. Decoders pass over the padding, and the server keeps it.
func padded(t *testing.T, bitrate int) []flv.Tag {
	const unspecifiedUnit = 24
	tags := rig.Tags(t, rig.Clip{Seconds: 2, Size: "160x90", NoAudio: true, Options: "-bf 0"}.File(t))
	padding := bytes.Repeat([]byte{unspecifiedUnit}, bitrate/8/30)
	for i, tag := range tags {
		if tag.Type == flv.TagVideo && tag.Body[1] == 1 {
			tags[i].Body = slices.Concat(tag.Body, binary.BigEndian.AppendUint32(nil, uint32(len(padding))), padding)
		}
	}
	return tags
}

func message(tag flv.Tag, offset uint32) rtmp.Message {
	return rtmp.Message{Type: rtmp.MessageType(tag.Type), Timestamp: offset + tag.Timestamp, Payload: tag.Body}
}

// loop sends a clip of 2 s over and over, at so many times real time, until the test or the connection ends.
func loop(t *testing.T, url string, tags []flv.Tag, speed time.Duration) error {
	client, err := new(rtmp.Dialer).Publish(t.Context(), url)
	if err != nil {
		return err
	}
	done := make(chan struct{})
	t.Cleanup(func() { _ = client.Close(); <-done })
	go func() {
		defer close(done)
		for zero, offset := time.Now(), uint32(0); ; offset += 2000 {
			for _, tag := range tags[:len(tags)-1] { // the last ends the sequence
				m := message(tag, offset)
				time.Sleep(time.Until(zero.Add(time.Duration(m.Timestamp) * time.Millisecond / speed)))
				if client.WriteMessage(m) != nil {
					return
				}
			}
		}
	}()
	return nil
}

func number(t *testing.T, text, name string) float64 {
	t.Helper()
	m := regexp.MustCompile(`(?m)^` + name + `\s+(\S+)`).FindStringSubmatch(text)
	if m == nil {
		t.Fatalf("there is no %s", name)
	}
	n, err := strconv.ParseFloat(m[1], 64)
	testkit.Check(t, err)
	return n
}

func metric(t *testing.T, s *rig.Server, name string) float64 {
	t.Helper()
	return number(t, s.Get(s.Admin+"/metrics").Body, regexp.QuoteMeta("spillway_"+name))
}

// wantWithin allows what a container does whose default limit is the server's.
func wantWithin(t *testing.T, s *rig.Server) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
	testkit.Check(t, err)
	code := number(t, string(status), "RssFile:") // which the system can take back
	peak, limit := 1024*(number(t, string(status), "VmHWM:")-code), metric(t, s, "memory_limit_bytes")
	if t.Logf("the peak was %.0f MB", peak/1e6); peak > limit/0.8 {
		t.Errorf("that is too much for a limit of %.0f MB", limit/1e6)
	}
}

func TestTenTimesThePublishersThatFit(t *testing.T) {
	t.Parallel()
	const crowd = 300
	s, tags := rig.Start(t, "--max-memory=100MB", "--grace=0s"), padded(t, 2.5e6)
	testkit.Check(t, loop(t, s.RTMP+"/live/first", tags, 1))
	s.AwaitState("live/first", "live")
	media, viewer := s.MediaURL("/live/first.m3u8"), rig.Decode(t, s.HTTP+"/live/first.flv")
	s.AwaitViewers("live/first", 1)

	admitted := 0
	t.Run("crowd", func(t *testing.T) {
		for i := range crowd {
			if err := loop(t, fmt.Sprint(s.RTMP, "/live/", i), tags, 1); err == nil {
				admitted++
			} else if !strings.Contains(err.Error(), "the server is near max-memory, 100 MB") ||
				!strings.Contains(err.Error(), "NetStream.Failed") {
				t.Fatal(err)
			}
		}
		if t.Logf("%d were admitted", admitted); admitted < 20 || admitted > 35 {
			t.Error("about 26 fit")
		}
		s.AwaitLog("memory is full")
		if body := s.Get(s.Admin + "/api/v1/server").Body; !strings.Contains(body, `"code":"memory_full"`) {
			t.Errorf("the API says %s", body)
		}
		start := len(viewer.Hashes("video"))
		testkit.Eventually(t, "every window has filled", func() bool { return len(viewer.Hashes("video")) > start+300 })
		if got := len(s.Playlist(media).Segments); got > 4 {
			t.Errorf("the watched window still has %d segments", got)
		}
		for name, want := range map[string]int{
			"refusals_total": crowd - admitted, `streams{state="live"}`: 1 + admitted, "memory_evictions_total": 0,
		} {
			if got := metric(t, s, name); got != float64(want) {
				t.Errorf("%s is %v, want %d", name, got, want)
			}
		}
		wantWithin(t, s)
	})
	testkit.Eventually(t, "there is room again", func() bool {
		return metric(t, s, "memory_used_bytes") < 30e6 && loop(t, s.RTMP+"/live/last", tags, 1) == nil
	})
}

func TestViewersAreRefusedWhileThoseWatchingGoOn(t *testing.T) {
	t.Parallel()
	file := rig.WriteFile(t, "spillway.yaml", "{}")
	s, tags := rig.Start(t, "--config="+file, "--cdn-secret=s"), padded(t, 2.5e6)
	if got := metric(t, s, "memory_limit_bytes"); got < 32e6 {
		t.Errorf("the default limit is %v", got)
	}
	const streams = 16
	for i := range streams {
		testkit.Check(t, loop(t, fmt.Sprint(s.RTMP, "/live/", i), tags, 2))
	}
	s.AwaitState("live/0", "live")
	media, viewer := s.MediaURL("/live/0.m3u8"), rig.Decode(t, s.RTMP+"/live/0")
	testkit.Eventually(t, "the windows have filled", func() bool { return len(viewer.Hashes("video")) > 240 })
	limit := metric(t, s, "memory_used_bytes") / 0.7
	testkit.Check(t, os.WriteFile(file, fmt.Appendf(nil, "{max-memory: %.0f}", limit), 0o600))
	s.AwaitLog("settings reloaded")

	// Each stream's first viewers take memory of their own. Those of FLV take less, so one may fit where HLS does not.
	firstRefused := func(method, extension string) (path string) {
		testkit.Eventually(t, "a viewer of "+extension+" is refused", func() bool {
			for i := 1; i < streams; i++ {
				path = fmt.Sprint("/live/", i, extension)
				if r := rig.Do(t, method, s.HTTP+path, ""); r.Status == http.StatusServiceUnavailable &&
					(method == "HEAD" || strings.Contains(r.Body, "max-memory")) {
					return true
				}
			}
			return false
		})
		return path
	}
	refused := firstRefused("GET", ".m3u8")
	s.AwaitLog(`protocol=hls cause="no room: the server is near max-memory`)
	firstRefused("HEAD", ".flv")
	segments := s.Playlist(media).Segments
	for _, r := range []rig.Response{
		s.Get(rig.Resolve(media, segments[len(segments)-1].URI)),
		s.Get(refused, "X-CDN-Secret", "s"), s.Get("/healthz"),
	} {
		if r.Status != http.StatusOK {
			t.Errorf("%d %s", r.Status, r.Body)
		}
	}
	frames := len(viewer.Hashes("video"))
	testkit.Eventually(t, "the viewer goes on", func() bool { return len(viewer.Hashes("video")) > frames+60 })
}

func TestAStreamThatOutgrowsTheLimitIsDropped(t *testing.T) {
	t.Parallel()
	s := rig.Start(t, "--max-memory=100MB", "--demo", "--hls-segment=20s")
	testkit.Check(t, loop(t, s.RTMP+"/live/large", padded(t, 25e6), 10))
	s.AwaitLog(`stream=live/large cause="the server has run out of memory`)
	s.AwaitState("live/demo", "live")
	if got := metric(t, s, "memory_evictions_total"); got != 1 {
		t.Errorf("%v streams were dropped", got)
	}
	wantWithin(t, s)
}

func TestFirstViewersStartAtOnceInChromium(t *testing.T) {
	s, b := rig.Start(t), rig.NewBrowser(t)
	b.OpenPlayers()
	// The first 10 s come at once, so that the windows have slid before anyone asks.
	tags, past := rig.Tags(t, rig.Clip{Seconds: 30}.File(t)), uint32(10_700)
	for _, name := range []string{"plain", "low", "ffmpeg", "listed"} {
		e, zero := rig.Connect(t, s.RTMP+"/live/"+name), time.Now().Add(-time.Duration(past)*time.Millisecond)
		done := make(chan struct{})
		t.Cleanup(func() { <-done })
		go func() {
			defer close(done)
			for _, tag := range tags {
				time.Sleep(time.Until(zero.Add(time.Duration(tag.Timestamp) * time.Millisecond)))
				if t.Context().Err() != nil || e.WriteMessage(message(tag, 0)) != nil {
					return
				}
			}
		}()
	}
	testkit.Eventually(t, "the streams are in real time", func() bool {
		return metric(t, s, `stream_bitrate_bytes_per_second{stream="live/listed"}`) > 0
	})
	if got := len(s.Playlist(s.MediaURL("/live/listed.m3u8")).Segments); got != 3 {
		t.Errorf("a first viewer finds %d segments", got)
	}
	players := []rig.Player{b.Watch(s.HTTP + "/live/plain.m3u8"), b.Watch(s.HTTP + "/live/low/ll.m3u8")}
	decoder := rig.Decode(t, s.HTTP+"/live/ffmpeg.m3u8", "-t", "10")
	players[0].AwaitPlayed(7)
	for i, p := range players {
		r := p.Report()
		if len(r.Frames) == 0 || r.Stalls > 0 || len(r.Errors) > 0 {
			t.Fatalf("player %d: %d frames, %d stalls, %v", i, len(r.Frames), r.Stalls, r.Errors)
		}
		wait := r.Frames[0].At - r.OpenedAt
		if t.Logf("player %d started in %.0f ms", i, wait); wait > 2000 {
			t.Error("that is a whole segment")
		}
	}
	if got := len(decoder.Finish().Hashes("video")); got < 295 {
		t.Errorf("ffmpeg decoded %d frames", got)
	}
}
