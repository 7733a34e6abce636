package hls

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"hash/crc32"
	"net/http"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"spillway/internal/testing/hlscheck"
	"spillway/remux"
)

// chaos is an encoder that does anything that the normaliser lets through, and a client of every rendition.
type chaos struct {
	*bench
	rt    *rapid.T
	sums  map[string]uint32 // of each object that has been fetched
	known []string          // media playlists

	follower hlscheck.Checker // of a client that only blocks, and so may be a step behind
	followed map[string]*hlscheck.Playlist
}

func (c *chaos) span(label string, from, to time.Duration) time.Duration {
	return time.Duration(rapid.Int64Range(int64(from/ms), int64(to/ms)).Draw(c.rt, label)) * ms
}

func (c *chaos) begin() {
	c.tracks = nil
	shape := rapid.SampledFrom([]string{"va", "va", "v", "a", "vvaa", "vv", "aa", "ha"}).Draw(c.rt, "tracks")
	for i, kind := range shape {
		id := uint8(bytes.Count([]byte(shape[:i]), []byte{byte(kind)}))
		t := videoTrack(id)
		switch kind {
		case 'a':
			t = audioTrack(id)
		case 'h':
			t.Codec, t.CodecString = remux.HEVC, "hvc1.1.6.L93.B0"
		}
		c.tracks = append(c.tracks, t)
	}
	c.Begin(c.tracks)
}

// burst returns some seconds of frames, in the order that they arrive.
func (c *chaos) burst() (frames []*remux.Frame) {
	rate := rapid.SampledFrom([]float64{30, 0.2, 0.5, 1, 3, 5, 12, 23.976, 25, 60, 120}).Draw(c.rt, "rate")
	end, gop := c.now+c.span("length", 10*ms, 9*time.Second), c.span("gop", 100*ms, 14*time.Second)
	uneven, reorder := rapid.Bool().Draw(c.rt, "uneven"), c.span("reorder", 0, 200*ms)
	silent := rapid.IntRange(-6, 3).Draw(c.rt, "silent track")
	lag := map[*remux.Track]time.Duration{}
	for i, t := range c.tracks {
		lag[t] = c.span("lag", 0, 1500*ms)
		for at, key := c.now, c.now; at < end && i != silent; {
			if t.Kind == remux.Audio {
				frames, at = append(frames, audioFrame(t, at)), at+audioStep
				continue
			}
			f, step := videoFrame(t, at, at >= key), time.Duration(float64(time.Second)/rate)
			if f.Key {
				key = at + gop
			}
			if uneven {
				step = step * time.Duration(30+crc32.ChecksumIEEE(f.Data)%140) / 100
			}
			f.PTS += reorder
			frames, at = append(frames, f), at+step.Round(ms)
		}
	}
	slices.SortStableFunc(frames, func(a, b *remux.Frame) int {
		return cmp.Compare(a.DTS+lag[a.Track], b.DTS+lag[b.Track])
	})
	c.now = end
	return frames
}

func (c *chaos) step() {
	switch rapid.SampledFrom([]string{"send", "send", "send", "send", "hole", "begin", "flush", "text", "out",
		"in"}).Draw(c.rt, "do") {
	case "send":
		frames := c.burst()
		for chunk := range slices.Chunk(frames, len(frames)/rapid.IntRange(1, 4).Draw(c.rt, "reloads")+1) {
			for _, f := range chunk {
				c.WriteFrame(f)
			}
			c.reload()
		}
	case "hole":
		c.now += c.span("hole", 0, 30*time.Second)
	case "begin":
		c.begin()
	case "flush":
		c.Flush()
	case "text":
		c.WriteFrame(cue(c.now, remux.Cue{Name: "onTextData", Text: "hello"}))
	case "out":
		ad := &remux.Ad{Out: true, Duration: c.span("break", 0, 20*time.Second), SCTE35: section}
		c.WriteFrame(cue(c.now+c.span("preroll", 0, 4*time.Second), remux.Cue{Ad: ad}))
	case "in":
		c.WriteFrame(cue(c.now, remux.Cue{Ad: &remux.Ad{SCTE35: section}}))
	}
	c.reload()
}

// reload follows each rendition that has ever been offered, as a player that chose it would.
func (c *chaos) reload() {
	if len(c.index.Window().Listed()) == 0 {
		return
	}
	for _, top := range []string{"/index.m3u8", "/ll.m3u8"} {
		p := c.load(top)
		for _, v := range p.Variants {
			c.known = append(c.known, resolve(top, v.URI))
		}
		for _, r := range p.Renditions {
			c.known = append(c.known, resolve(top, r.URI))
		}
	}
	slices.Sort(c.known)
	c.known = slices.Compact(c.known)
	for _, target := range c.known {
		p := c.load(target)
		c.fetchAll(p)
		if p.PartTarget > 0 {
			c.load(target + "?_HLS_skip=YES")
			c.follow(target)
		}
	}
}

func (c *chaos) follow(target string) {
	request := target
	if last := c.followed[target]; last != nil {
		request += fmt.Sprintf("?_HLS_msn=%d&_HLS_part=%d", last.Open.Sequence, len(last.Parts))
	}
	w := c.get(request)
	if w.Code == http.StatusServiceUnavailable {
		return
	}
	p, err := c.follower.Check(request, w.Body.String())
	if err != nil {
		c.t.Fatalf("%s: %v\n%s", request, err, w.Body)
	}
	c.followed[target] = p
}

// fetchAll fetches what is new, and the oldest segment again, which will have been dropped and made anew.
func (c *chaos) fetchAll(p *hlscheck.Playlist) {
	for i, s := range append(slices.Clip(p.Segments), p.Open) {
		uris := []string{s.URI, s.Map, s.Key["URI"]}
		for _, part := range s.Parts {
			uris = append(uris, part.URI)
			if part.Duration <= 0 {
				c.t.Fatalf("%s has no length", part.URI)
			}
		}
		for _, uri := range uris {
			was, seen := c.sums[uri]
			if uri == "" || seen && i > 0 {
				continue
			}
			c.sums[uri] = crc32.ChecksumIEEE(c.file(uri))
			if seen && c.sums[uri] != was {
				c.t.Fatalf("%s has changed", uri)
			}
		}
	}
}

func TestAnyFramesGiveValidPlaylists(t *testing.T) {
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	rapid.Check(t, func(rt *rapid.T) {
		c := &chaos{
			bench: &bench{t: rt, ctx: impatient}, rt: rt, sums: map[string]uint32{},
			followed: map[string]*hlscheck.Playlist{},
		}
		options := Options{
			Segment:     c.span("segment", time.Second, 6*time.Second),
			Window:      c.span("window", time.Second, 20*time.Second),
			KeySegments: rapid.SampledFrom([]int{0, 0, 1, 3, 1 << 30}).Draw(rt, "key segments"),
		}
		if rapid.Bool().Draw(rt, "fixed") {
			options.TargetDuration = options.Segment.Round(time.Second)
		}
		c.Packager, c.now = NewPackager(options), rapid.SampledFrom([]time.Duration{0, 47_717_000 * ms,
			95_439_000 * ms}).Draw(rt, "start")
		c.begin()
		for range rapid.IntRange(4, 14).Draw(rt, "steps") {
			c.step()
		}
		c.End()
		c.reload()
	})
}
