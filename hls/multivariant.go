package hls

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"spillway/remux"
)

// folder holds everything but the multivariant playlists.
const folder = "_hls/"

// renderMultivariant describes the newest tracks, by what the window holds.
func (p *Packager) renderMultivariant(id playlistID) []byte {
	w := &p.cutter.window
	segments := w.listed()
	newest := segments[len(segments)-1].period
	uri := func(v view) string {
		return id.prefix + folder + playlistID{view: v, lowLatency: id.lowLatency}.fileName() + queryMark
	}
	var renditions strings.Builder
	if !id.lowLatency && !p.ended {
		// Half a segment nearer than players start by themselves, which still
		// covers a segment and a reload; and past the hole that B-frames leave at the very start.
		behind := min(w.target*5/2, max(length(segments)-partTarget, partTarget))
		fmt.Fprintf(&renditions, "#EXT-X-START:TIME-OFFSET=-%.3f\n", behind.Seconds())
	}
	var variants []variant
	var audio variant // the most that any audio rendition adds
	for _, v := range newest.views() {
		lead, described := v.tracks(newest)[0], describe(v, segments, w.target, id.lowLatency || newest.mp4)
		described.uri = uri(v)
		if v == mainView || lead.Kind == remux.Video {
			variants = append(variants, described)
			continue
		}
		isDefault := "NO"
		if audio.uri == "" {
			isDefault, audio.uri, audio.audioGroup = "YES", described.uri, "audio"
		}
		fmt.Fprintf(&renditions, "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"audio\",NAME=\"Audio %d\",LANGUAGE=\"und\",DEFAULT=%s,AUTOSELECT=%[2]s,CHANNELS=\"%d\",URI=\"%s\"\n",
			int(lead.ID)+1, isDefault, lead.Channels, described.uri)
		audio.peak, audio.average = max(audio.peak, described.peak), max(audio.average, described.average)
		audio.codecs = joinCodecs(audio.codecs, described.codecs)
	}
	if len(variants) == 0 {
		variants = []variant{{uri: audio.uri}}
	}
	if p.cutter.captions {
		renditions.WriteString(`#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="captions",NAME="Captions",LANGUAGE="und",AUTOSELECT=YES,INSTREAM-ID="CC1"` + "\n")
	}
	for i := range variants {
		v := &variants[i]
		v.peak, v.average, v.audioGroup = v.peak+audio.peak, v.average+audio.average, audio.audioGroup
		if v.codecs = joinCodecs(v.codecs, audio.codecs); p.cutter.captions {
			v.captionGroup = "captions"
		}
	}
	return encodeMultivariant(renditions.String(), variants)
}

func joinCodecs(list, more string) string {
	codecs := strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
	for codec := range strings.SplitSeq(more, ",") {
		if codec != "" && !slices.Contains(codecs, codec) {
			codecs = append(codecs, codec)
		}
	}
	return strings.Join(codecs, ",")
}

func describe(v view, segments []*segment, target time.Duration, mp4 bool) (d variant) {
	var bits, runBits int
	var run time.Duration
	for _, s := range slices.Backward(segments) {
		tracks := v.tracks(s.period)
		for _, t := range tracks {
			d.codecs = joinCodecs(d.codecs, t.CodecString)
		}
		size := 8 * encodedSize(s, tracks, mp4)
		// The peak is that of runs of at least half a target duration.
		if bits, runBits, run = bits+size, runBits+size, run+s.duration; run >= target/2 {
			d.peak, runBits, run = max(d.peak, int(float64(runBits)/run.Seconds())), 0, 0
		}
	}
	d.average = min(int(float64(bits)/length(segments).Seconds()), math.MaxInt32/4)
	d.peak = min(max(d.peak, d.average), math.MaxInt32/4) * 11 / 10 // room for the segments to come
	newest := segments[len(segments)-1].period
	if t := v.tracks(newest)[0]; t.Kind == remux.Video {
		if d.videoRange, d.frameRate = t.Color.Range(), frameRate(t, segments, newest); t.Width > 0 {
			d.resolution = fmt.Sprintf("%dx%d", t.Width, t.Height)
		}
	}
	return d
}

// encodedSize estimates a segment's size without making it.
func encodedSize(s *segment, tracks []*remux.Track, mp4 bool) int {
	const packet, payload = 188, 184
	size := (2 + 15*len(tracks)) * packet
	if mp4 {
		size = len(s.parts) * (32 + 64*len(tracks))
	}
	for _, p := range s.parts {
		for _, f := range p.frames {
			switch {
			case !slices.ContainsFunc(tracks, f.Track.Is):
			case mp4:
				size += len(f.Data) + 16
			case f.Track.Kind == remux.Audio:
				size += (len(f.Data) + 40) * packet / payload
			default:
				size += (len(f.Data) + 33 + payload - 1) / payload * packet
			}
		}
	}
	return size
}

var usualFrameRates = []float64{23.976, 29.97, 59.94, 119.88}

// frameRate measures the highest rate that lasts for a segment.
func frameRate(t *remux.Track, segments []*segment, in *period) float64 {
	var all, highest rateMeter
	for _, s := range segments {
		var one rateMeter
		for _, p := range s.parts {
			for _, f := range p.frames {
				if s.period == in && f.Track.Is(t) {
					all.add(f.DTS)
					one.add(f.DTS)
				}
			}
		}
		if one.last-one.first >= minSegment && one.rate() > highest.rate() {
			highest = one
		}
	}
	rate := all.rate() // the most exact, where the rate is steady
	if highest.rate() > rate*1.05 {
		rate = highest.rate()
	}
	nearest := max(1, math.Round(rate))
	for _, usual := range usualFrameRates {
		if math.Abs(usual-rate) < math.Abs(nearest-rate) {
			nearest = usual
		}
	}
	if rate == 0 || math.Abs(nearest-rate) < rate/200 {
		return nearest
	}
	return rate
}

type rateMeter struct {
	first, last time.Duration
	count       int
}

func (m *rateMeter) add(at time.Duration) {
	if m.count++; m.count == 1 {
		m.first = at
	}
	m.last = at
}

func (m *rateMeter) rate() float64 {
	if m.count < 2 {
		return 0
	}
	return float64(m.count-1) / (m.last - m.first).Seconds()
}
