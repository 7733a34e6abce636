package stream

import (
	"cmp"
	"math"
	"slices"
	"time"

	"spillway/remux"
)

const (
	historyLength = 120
	// rateSpan is the samples that a rate is averaged over.
	rateSpan = 10
	// longestStep is the most between two frames that is not a pause.
	longestStep = 1500 * time.Millisecond
)

// meter measures what a source sends.
type meter struct {
	tracks       []*remux.Track
	frames       int64
	bytes        int64
	videoFrames  int64
	front        time.Duration // of the first track
	audioFront   time.Duration
	lastKey      time.Duration
	pausedAt     time.Time // when the video last had a pause
	keyIntervals [4]time.Duration
	keys         int
	captions     bool
	// Whether the last frame of video, or of audio, was a filler.
	repeating, muted bool
	readings         []reading // one a second
}

type reading struct {
	at                 time.Time
	bytes, videoFrames int64
	front, skew        time.Duration
}

func (m *meter) begin(tracks []*remux.Track) { m.tracks = tracks }

// videoAlone reports whether the source has video, and sends no audio at present.
func (m *meter) videoAlone() bool {
	return len(m.tracks) > 0 && m.tracks[0].Kind == remux.Video &&
		(m.muted || m.tracks[len(m.tracks)-1].Kind == remux.Video)
}

func (m *meter) add(f *remux.Frame) {
	m.frames, m.bytes, m.captions = m.frames+1, m.bytes+int64(len(f.Data)), m.captions || f.Captions
	if f.Track.Kind == remux.Audio {
		m.audioFront, m.muted = f.DTS, f.Filler
	}
	if !f.Track.Is(m.tracks[0]) {
		return
	}
	if f.Track.Kind == remux.Video && m.videoFrames > 0 && (f.Filler || f.DTS-m.front > longestStep) {
		m.lastKey, m.pausedAt = m.lastKey+f.DTS-m.front, time.Now() // a pause is no fault of the keyframe interval
	}
	m.front = f.DTS
	if f.Track.Kind != remux.Video {
		return
	}
	if m.repeating = f.Filler; f.Filler {
		return
	}
	m.videoFrames++
	if f.Key {
		m.keys++
		if m.keys > 1 {
			m.keyIntervals[m.keys%len(m.keyIntervals)] = f.DTS - m.lastKey
		}
		m.lastKey = f.DTS
	}
}

func (m *meter) read(now time.Time) {
	if m.frames == 0 {
		return
	}
	r := reading{at: now, bytes: m.bytes, videoFrames: m.videoFrames, front: m.front}
	if m.tracks[len(m.tracks)-1].Kind == remux.Audio {
		r.skew = m.audioFront - m.front
	}
	m.readings = appendBounded(m.readings, r, rateSpan+1)
}

func appendBounded[T any](list []T, item T, limit int) []T {
	if len(list) == limit {
		list = slices.Delete(list, 0, 1)
	}
	return append(list, item)
}

// Rates are what a source has lately sent.
type Rates struct {
	Bitrate   int     `json:"bitrate"`
	FrameRate float64 `json:"frame_rate"`
	// KeyframeInterval is the longest of the last few.
	KeyframeInterval float64 `json:"keyframe_interval_seconds"`
	// Speed is media time over real time, and 0 until it is known.
	Speed float64 `json:"speed"`
	// AudioLead is how far audio has steadily been ahead of video, or behind if negative.
	AudioLead float64 `json:"audio_lead_seconds"`
}

// rates averages over the last seconds.
func (m *meter) rates(seconds int) (r Rates) {
	if m.keys > 0 {
		r.KeyframeInterval = max(slices.Max(m.keyIntervals[:]), m.front-m.lastKey).Round(time.Millisecond).Seconds()
	}
	readings := m.readings[max(0, len(m.readings)-seconds-1):]
	if len(readings) < 2 {
		return r
	}
	first, last := readings[0], readings[len(readings)-1]
	elapsed := last.at.Sub(first.at).Seconds()
	r.Bitrate = int(float64(8*(last.bytes-first.bytes)) / elapsed)
	if last.front > first.front {
		frames := float64(last.videoFrames - first.videoFrames)
		r.FrameRate = math.Round(100*frames/(last.front-first.front).Seconds()) / 100
	}
	if len(readings) > rateSpan && m.pausedAt.Before(first.at) && last.front > first.front {
		r.Speed = math.Round(100*(last.front-first.front).Seconds()/elapsed) / 100
		least := slices.MinFunc(readings, func(a, b reading) int { return cmp.Compare(a.skew.Abs(), b.skew.Abs()) })
		r.AudioLead = least.skew.Round(time.Millisecond).Seconds()
	}
	return r
}

// Sample is one second of a stream's history.
type Sample struct {
	Time             time.Time `json:"time"`
	Bitrate          int       `json:"bitrate"`
	FrameRate        float64   `json:"frame_rate"`
	KeyframeInterval float64   `json:"keyframe_interval_seconds"`
	Viewers          int       `json:"viewers"`
}

// counts belong to the stream, and so outlive its sources.
type counts struct {
	receivedBytes int64
	sourceChanges int
	repairs       []RepairCount
	reported      map[remux.Codec]bool
	history       []Sample
}

// RepairCount is how often one kind of fault was repaired.
type RepairCount struct {
	Kind  remux.Repair `json:"kind"`
	Count int64        `json:"count"`
	Last  time.Time    `json:"last_at"`
}

func (c *counts) repaired(kind remux.Repair) (first bool) {
	i := slices.IndexFunc(c.repairs, func(r RepairCount) bool { return r.Kind == kind })
	first = i < 0
	if first {
		i, c.repairs = len(c.repairs), append(c.repairs, RepairCount{Kind: kind})
	}
	c.repairs[i].Count++
	c.repairs[i].Last = time.Now()
	return first
}

// sample adds to the history once a second.
func (s *Stream) sample() {
	now, c := time.Now(), &s.counts
	if n := len(c.history); n > 0 && now.Sub(c.history[n-1].Time) < time.Second-tickInterval/2 {
		return
	}
	for _, source := range s.sources {
		source.meter.read(now)
	}
	usage := s.Usage()
	sample := Sample{Time: now, Viewers: usage.Readers + usage.Pollers}
	if s.onAir != nil {
		r := s.onAir.meter.rates(2)
		sample.Bitrate = r.Bitrate
		sample.FrameRate = r.FrameRate
		sample.KeyframeInterval = r.KeyframeInterval
	}
	c.history = appendBounded(c.history, sample, historyLength)
}
