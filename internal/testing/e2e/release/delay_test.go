//go:build soak

package release_test

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
	"spillway/remux/flv"
)

var watchTime = flag.Duration("watch", 5*time.Minute, "how long TestDelayInChromium watches Low-Latency HLS")

// TestDelayInChromium measures how far behind the publisher stock players are, by the
// numbers in the frames. It needs a quiet machine. Each player joins five
// times, at different moments of a segment.
func TestDelayInChromium(t *testing.T) {
	const joins, frame = 5, 1000.0 / 30
	s, rtmpAddress, httpAddress := rig.Start(t, "--hls-part=200ms"), rig.FreeAddress(t), rig.FreeAddress(t)
	rig.Nginx(t, httpAddress, fmt.Sprintf(`rtmp { server { listen %s; application live {
			live on; hls on; hls_path %s; hls_fragment 2s; } } }
		http { server { listen %s; root %[2]s;
			add_header Access-Control-Allow-Origin *; add_header Cache-Control no-cache; } }`,
		rtmpAddress, t.TempDir(), httpAddress))
	tags := rig.Tags(t, rig.Clip{Seconds: int(watchTime.Seconds()) + 240}.File(t))
	b := rig.NewBrowser(t)
	rig.Connect(t, "rtmp://"+rtmpAddress+"/live/cam").Stream(tags)
	// Frame 0 is the first to be written, and each of the rest is due a frame later.
	first := tags[slices.IndexFunc(tags, func(tag flv.Tag) bool {
		return tag.Type == flv.TagVideo &&
			tag.Body[1] == 1
	})]
	zero := float64(rig.Connect(t, s.RTMP+"/live/cam").Stream(tags).UnixMilli()) + float64(first.Timestamp)
	media := s.MediaURL("/live/cam.m3u8")
	testkit.Eventually(t, "the window is full", func() bool { return len(s.Playlist(media).Segments) >= 5 })

	watch := func(url string, join int, seconds float64) (delay, firstFrame float64, r rig.Report) {
		b.OpenPlayers()
		b.Eval(fmt.Sprintf("new Promise((go) => setTimeout(go, (%f - Date.now()) %% 2000 + 2000))",
			zero+float64(join)*2000/joins), nil)
		player := b.Watch(url)
		for ; seconds > 0; seconds -= 30 {
			player.AwaitPlayed(min(seconds, 30))
		}
		r = player.Report()
		var delays []float64
		for _, p := range r.Frames[len(r.Frames)/2:] {
			delays = append(delays, p.At-zero-float64(p.Number)*frame)
		}
		slices.Sort(delays)
		return delays[len(delays)/2], r.Frames[0].At - r.OpenedAt, r
	}
	for _, c := range []struct {
		name, url string
		limit     float64
	}{
		{"Low-Latency HLS", s.HTTP + "/live/cam/ll.m3u8", 1200},
		{"HLS", s.HTTP + "/live/cam.m3u8", 8600}, // three target durations, the open segment, and 0.6 s
		{"HLS from nginx-rtmp", "http://" + httpAddress + "/cam.m3u8", 60000},
		{"HTTP-FLV", s.HTTP + "/live/cam.flv", 1000},
		{"WebSocket-FLV", "ws://" + rig.Host(s.HTTP) + "/live/cam.flv", 1000},
	} {
		t.Run("joins/"+c.name, func(t *testing.T) {
			var delays, starts []float64
			for join := range joins {
				delay, start, _ := watch(c.url, join, 2)
				delays, starts = append(delays, delay), append(starts, start)
			}
			t.Logf("%s: %.0f ms of latency, first frame after %.0f ms", c.name, delays, starts)
			if slices.Max(delays) > c.limit {
				t.Errorf("%s is more than %.0f ms of latency", c.name, c.limit)
			}
		})
	}
	t.Run("steady", func(t *testing.T) {
		delay, start, r := watch(s.HTTP+"/live/cam/ll.m3u8", 0, watchTime.Seconds())
		t.Logf("Low-Latency HLS for %v: %.0f ms of latency, first frame after %.0f ms, %d stalls, errors %v",
			*watchTime, delay, start, r.Stalls, r.Errors)
		if delay > 1200 || start > 1000 || r.Stalls > 0 {
			t.Error("Low-Latency HLS misses its target")
		}
	})
}
