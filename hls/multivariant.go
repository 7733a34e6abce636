package hls

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"spillway/internal/media/segments"
	"spillway/remux"
)

// folder holds everything but the multivariant playlists.
const folder = "_hls/"

const (
	audioTag = `#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="audio",NAME="%s",LANGUAGE="%s",` +
		`DEFAULT=%s,AUTOSELECT=%s,CHANNELS="%d",URI="%s"`
	captionsTag = `#EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,GROUP-ID="captions",NAME="Captions",LANGUAGE="und",` +
		`AUTOSELECT=YES,INSTREAM-ID="CC1"`
)

// renderMultivariant describes the newest tracks, by what the window holds.
func (p *Packager) renderMultivariant(id playlistID) []byte {
	w := p.index.Window()
	listed := w.Listed()
	newest := listed[len(listed)-1].Period
	var tags strings.Builder
	var variants, audio []variant
	var languages []string
	mp4 := id.lowLatency || p.mp4.has(newest)
	offer := func(v view) variant {
		described := describe(v, listed, w.TargetDuration(), mp4)
		described.uri = id.prefix + folder + playlistID{view: v, lowLatency: id.lowLatency}.fileName() + queryMark
		return described
	}
	if entry := w.PausedEntry(); entry != nil && !p.ended {
		fmt.Fprintf(&tags, "#EXT-X-START:TIME-OFFSET=%.3f\n",
			segments.Length(listed[:slices.Index(listed, entry)]).Seconds())
	}
	views := p.views(newest, mp4)
	if !id.allCodecs {
		views = forBrowsers(newest, views)
	}
	for _, v := range views {
		described := offer(v)
		lead := v.tracks(newest)[0]
		if v == mainView || lead.Kind == remux.Video {
			variants = append(variants, described)
			continue
		}
		tags.WriteString(renderAudio(lead, languages, described.uri))
		audio, languages = append(audio, described), append(languages, lead.Language)
	}
	if len(variants) == 0 {
		variants = []variant{{uri: audio[0].uri}}
	}
	if p.index.HasCaptions() {
		tags.WriteString(captionsTag + "\n")
	}
	for i := range variants {
		variants[i].addAudio(audio)
	}
	// A fallback states the bandwidth of the same video with audio. With more, players would switch up to it and lose
	// the audio, and with less they would start on it.
	for i, v := range fallbacks(newest, mp4) {
		fallback, twin := offer(v), variants[min(i, len(variants)-1)]
		fallback.peak = twin.peak
		fallback.average = twin.average
		variants = append(variants, fallback)
	}
	for i := range variants {
		if p.index.HasCaptions() {
			variants[i].captionGroup = "captions"
		}
	}
	return encodeMultivariant(tags.String(), variants)
}

// views keeps video and audio apart where there are captions, as hls.js shows none from fMP4 that has audio in it.
func (p *Packager) views(period *segments.Period, mp4 bool) []view {
	return viewsOf(period, mp4 && p.index.HasCaptions())
}

// lowLatencyViews are all that a multivariant playlist may offer, each of which must report the others (8216bis B.1).
func (p *Packager) lowLatencyViews(period *segments.Period) []view {
	all := p.views(period, true)
	for _, v := range slices.Concat(forBrowsers(period, all), fallbacks(period, true)) {
		if !slices.Contains(all, v) {
			all = append(all, v)
		}
	}
	return all
}

// renderAudio lets a player choose by itself among the first rendition and the first of each other language.
func renderAudio(t *remux.Track, earlierLanguages []string, uri string) string {
	name, isDefault, automatic := fmt.Sprint("Audio ", int(t.ID)+1), "NO", "NO"
	if t.Language != "" {
		name += " (" + t.Language + ")"
	}
	if len(earlierLanguages) == 0 {
		isDefault, automatic = "YES", "YES"
	} else if t.Language != "" && !slices.Contains(earlierLanguages, t.Language) {
		automatic = "YES"
	}
	return fmt.Sprintf(audioTag+"\n", name, cmp.Or(t.Language, "und"), isDefault, automatic, t.Channels, uri)
}

// addAudio allows for whichever of the renditions a player picks.
func (v *variant) addAudio(renditions []variant) {
	var peak, average int
	for _, r := range renditions {
		peak, average = max(peak, r.peak), max(average, r.average)
		v.codecs, v.audioGroup = joinCodecs(v.codecs, r.codecs), "audio"
		if v.frameRate == 0 { // video may have stood in for the rendition
			v.resolution, v.videoRange, v.frameRate = r.resolution, r.videoRange, r.frameRate
		}
	}
	v.peak, v.average = v.peak+peak, v.average+average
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

func describe(v view, listed []*segments.Segment, target time.Duration, mp4 bool) (d variant) {
	var bits, runBits int
	var run time.Duration
	for _, s := range slices.Backward(listed) {
		tracks := v.tracks(s.Period)
		for _, t := range tracks {
			d.codecs = joinCodecs(d.codecs, t.CodecString)
		}
		if tracks[0].Kind == remux.Video && d.frameRate == 0 {
			d.describeVideo(tracks[0], listed, s.Period)
		}
		size := 8 * encodedSize(s, tracks, mp4)
		bits, runBits, run = bits+size, runBits+size, run+s.Duration
		if run >= target/2 { // the peak is that of runs at least this long
			d.peak, runBits, run = max(d.peak, int(float64(runBits)/run.Seconds())), 0, 0
		}
	}
	d.average = min(int(float64(bits)/segments.Length(listed).Seconds()), math.MaxInt32/4)
	d.peak = min(max(d.peak, d.average), math.MaxInt32/4) * 11 / 10 // room for the segments to come
	return d
}

func (v *variant) describeVideo(t *remux.Track, listed []*segments.Segment, in *segments.Period) {
	v.videoRange, v.frameRate = t.Color.Range(), frameRate(t, listed, in)
	if t.Width > 0 {
		v.resolution = fmt.Sprintf("%dx%d", t.DisplayWidth(), t.Height)
	}
}

// encodedSize estimates a segment's size without making it.
func encodedSize(s *segments.Segment, tracks []*remux.Track, mp4 bool) int {
	const packet, payload = 188, 184
	size := (2 + 15*len(tracks)) * packet
	if mp4 {
		size = len(s.Parts) * (32 + 64*len(tracks))
	}
	for _, p := range s.Parts {
		for _, f := range p.Frames {
			switch {
			case !slices.ContainsFunc(tracks, f.Track.Is):
			case f.Track.Codec == remux.PCMA || f.Track.Codec == remux.PCMU:
				size += 2*len(f.Data) + 32 // as FLAC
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
func frameRate(t *remux.Track, listed []*segments.Segment, in *segments.Period) float64 {
	var all, highest rateMeter
	for _, s := range listed {
		var one rateMeter
		for _, p := range s.Parts {
			for _, f := range p.Frames {
				if s.Period == in && f.Track.Is(t) {
					all.add(f.DTS)
					one.add(f.DTS)
				}
			}
		}
		if one.last-one.first >= segments.MinSegment && one.rate() > highest.rate() {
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
	if m.count == 0 {
		m.first = at
	}
	m.last, m.count = at, m.count+1
}

func (m *rateMeter) rate() float64 {
	if m.count < 2 {
		return 0
	}
	return float64(m.count-1) / (m.last - m.first).Seconds()
}
