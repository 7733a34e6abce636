package liveflv

import (
	"slices"
	"time"

	"spillway/internal/media/fanout"
	"spillway/remux"
)

// heldBack is how many frames mpegts.js may not yet have passed to the browser
// when a configuration comes. It passes them on under the new one. The browser
// drops a video frame that is not a keyframe, but decodes any other frame, and fails for good.
const heldBack = 2

// fileMuxer is a [fanout.Easer], which gets mpegts.js over a new configuration.
type fileMuxer struct {
	muxer
	tracks []*history
}

// Traits keep a file's times under 2^31 ms, which mpegts.js reads as negative.
func (*fileMuxer) Traits() fanout.Traits { return fanout.Traits{MaxTime: 2*fanout.Epoch - time.Minute} }

// history is what a track has lately sent.
type history struct {
	last     *remux.Frame
	step     time.Duration // from the frame before that
	deferred bool          // its configuration goes out with its next keyframe, as the last one had it within
	harmless int           // how many of the last frames any decoder can take
}

func (h *history) note(frame *remux.Frame) *remux.Frame {
	h.step = frame.DTS - h.last.DTS
	h.last = frame
	h.harmless++
	if frame.Key && !h.deferred && !frame.Filler {
		h.harmless = 0
	}
	return frame
}

// canEase reports whether mpegts.js can be got from one track to another of its codec.
func canEase(before, after *remux.Track) bool {
	return before.Codec != remux.MP3 || before.SampleRate == after.SampleRate && before.Channels == after.Channels
}

func (m *fileMuxer) Ease(frame *remux.Frame, isFirst, changed bool, insert func(*remux.Frame)) (*remux.Frame, bool) {
	i := slices.IndexFunc(m.tracks, func(h *history) bool { return h.last.Track.Is(frame.Track) })
	if i < 0 {
		m.tracks = append(m.tracks, &history{last: frame})
		return frame, changed
	}
	h := m.tracks[i]
	if isFirst {
		*h = history{last: frame}
		return frame, changed
	}
	if h.deferred && frame.Key {
		changed = true
		h.deferred = false
	}
	switch {
	case !changed || !frame.Key:
	case h.harmless < heldBack && len(frame.Track.ParameterSets) > 0:
		changed = false
		h.deferred = true
		frame = new(*frame)
		frame.Data = frame.WithParameterSets()
	case h.harmless < heldBack && frame.Track.Kind == remux.Audio:
		m.pushOut(h, frame, insert)
	case frame.PTS > frame.DTS:
		m.endSequence(h, h.last.DTS+time.Millisecond, frame, insert)
		// The frames that were held back are lost, and a browser stops at a hole in
		// the times of decoding. So this one is decoded early, and shown when it was to be.
		frame = decodedBy(frame, h.last.DTS+time.Millisecond)
	case m.ForBrowser && !h.last.Key && h.step > 2*time.Millisecond:
		// The same, but no earlier than it takes: WebKit drops what follows a frame that is decoded much too early.
		moved := decodedBy(frame, h.last.DTS+h.step-time.Millisecond)
		m.endSequence(h, moved.DTS-time.Millisecond, frame, insert)
		frame = moved
	}
	return h.note(frame), changed
}

// decodedBy returns a copy that is decoded at that time, if that is up to a second early.
func decodedBy(frame *remux.Frame, at time.Duration) *remux.Frame {
	moved := *frame
	moved.DTS = min(frame.DTS, max(at, frame.DTS-time.Second))
	return &moved
}

// endOfSequence holds the NAL unit of that name, after its length.
var endOfSequence = map[remux.Codec][]byte{remux.H264: {0, 0, 0, 1, 10}, remux.HEVC: {0, 0, 0, 2, 36 << 1, 1}}

// endSequence sends a frame with no picture to be the last one held back. So a browser loses at most one picture,
// which it steps over.
func (m *fileMuxer) endSequence(h *history, at time.Duration, next *remux.Frame, insert func(*remux.Frame)) {
	data := endOfSequence[h.last.Track.Codec]
	if m.ForBrowser && !h.last.Key && data != nil && h.last.DTS < at && at+time.Millisecond <= next.DTS {
		insert(h.note(&remux.Frame{Track: h.last.Track, DTS: at, PTS: at, Data: data}))
	}
}

// isPlainAAC reports whether the track's silence can be decoded under any other such configuration.
func isPlainAAC(t *remux.Track) bool {
	return t.CodecString == "mp4a.40.2" && t.Channels <= 2 && !t.StopsBrowsers()
}

// noSamples is an AAC frame that holds only its closing element, and so suits every configuration.
var noSamples = []byte{0xE0, 0}

// pushOut sends frames that the next configuration's decoder can take, so that those are the ones held back.
func (m *fileMuxer) pushOut(h *history, next *remux.Frame, insert func(*remux.Frame)) {
	track := h.last.Track
	if track.Codec != remux.AAC || next.Track.Continues(track) ||
		next.DTS-h.last.DTS <= (heldBack+1)*time.Millisecond {
		return
	}
	filler := &remux.Frame{Track: track, Key: true, Filler: true, Data: noSamples}
	if isPlainAAC(track) && next.Track.Channels <= 2 {
		filler = track.Silence()
	} else if !m.ForBrowser {
		return
	}
	for range heldBack {
		frame := *filler
		frame.DTS = h.last.DTS + time.Millisecond
		frame.PTS = frame.DTS
		insert(h.note(&frame))
	}
}
