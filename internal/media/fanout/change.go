package fanout

import (
	"time"

	"spillway/remux"
)

// heldBack is how many frames mpegts.js may not yet have passed to the browser
// when a configuration comes. It passes them on under the new one. The browser
// drops a video frame that is not a keyframe, but decodes any other frame, and fails for good.
const heldBack = 2

// lane is a track's state.
type lane struct {
	last     *remux.Frame  // nil until it has had a keyframe
	step     time.Duration // from the frame before that
	changed  bool          // its configuration goes out with its next frame
	deferred bool          // or with its next keyframe, as the last one had it within
	harmless int           // how many of the last frames any decoder can take

	ahead []*remux.Frame // of a further video track, from a keyframe that has come before the first track's
}

func (l *lane) note(frame *remux.Frame) {
	if l.last != nil {
		l.step = frame.DTS - l.last.DTS
	}
	l.last, l.harmless = frame, l.harmless+1
	if frame.Key && !l.deferred && !frame.Filler {
		l.harmless = 0
	}
}

// canEase reports whether mpegts.js can be got from one track to another of its codec.
func canEase(before, after *remux.Track) bool {
	return before.Codec != remux.MP3 || before.SampleRate == after.SampleRate && before.Channels == after.Channels
}

// ease gets mpegts.js over a new configuration, and returns the frame to send.
func (f *feed) ease(l *lane, frame *remux.Frame) *remux.Frame {
	if l.deferred && frame.Key {
		l.changed, l.deferred = true, false
	}
	switch {
	case !l.changed || l.last == nil || !frame.Key || !f.format.isFLVFile():
	case l.harmless < heldBack && len(frame.Track.ParameterSets) > 0:
		l.changed, l.deferred = false, true
		whole := *frame
		whole.Data = frame.WithParameterSets()
		return &whole
	case l.harmless < heldBack && frame.Track.Kind == remux.Audio:
		f.pushOut(l, frame)
	case frame.PTS > frame.DTS:
		f.endSequence(l, l.last.DTS+time.Millisecond, frame)
		// The frames that were held back are lost, and a browser stops at a hole in
		// the times of decoding. So this one is decoded early, and shown when it was to be.
		moved := *frame
		moved.DTS = min(frame.DTS, max(l.last.DTS+time.Millisecond, frame.DTS-time.Second))
		return &moved
	case f.format.ForBrowser && !l.last.Key && l.step > 2*time.Millisecond:
		// The same, but no earlier than it takes: WebKit drops what follows a frame that is decoded much too early.
		moved := *frame
		moved.DTS = min(frame.DTS, max(l.last.DTS+l.step-time.Millisecond, frame.DTS-time.Second))
		f.endSequence(l, moved.DTS-time.Millisecond, frame)
		return &moved
	}
	return frame
}

// endOfSequence holds the NAL unit of that name, after its length.
var endOfSequence = map[remux.Codec][]byte{remux.H264: {0, 0, 0, 1, 10}, remux.HEVC: {0, 0, 0, 2, 36 << 1, 1}}

// endSequence sends a frame with no picture to be the last one held back. So a browser loses at most one picture,
// which it steps over.
func (f *feed) endSequence(l *lane, at time.Duration, next *remux.Frame) {
	data := endOfSequence[l.last.Track.Codec]
	if f.format.ForBrowser && !l.last.Key && data != nil && l.last.DTS < at && at+time.Millisecond <= next.DTS {
		l.note(&remux.Frame{Track: l.last.Track, DTS: at, PTS: at, Data: data})
		f.append(l.last)
	}
}

// isPlainAAC reports whether the track's silence can be decoded under any other such configuration.
func isPlainAAC(t *remux.Track) bool {
	return t.CodecString == "mp4a.40.2" && t.Channels <= 2 && !t.StopsBrowsers()
}

// noSamples is an AAC frame that holds only its closing element, and so suits every configuration.
var noSamples = []byte{0xE0, 0}

// pushOut sends frames that the next configuration's decoder can take, so that those are the ones held back.
func (f *feed) pushOut(l *lane, next *remux.Frame) {
	track := l.last.Track
	if track.Codec != remux.AAC || next.Track.Continues(track) ||
		next.DTS-l.last.DTS <= (heldBack+1)*time.Millisecond {
		return
	}
	filler := &remux.Frame{Track: track, Key: true, Filler: true, Data: noSamples}
	if isPlainAAC(track) && next.Track.Channels <= 2 {
		filler = track.Silence()
	} else if !f.format.ForBrowser {
		return
	}
	for range heldBack {
		frame := *filler
		frame.DTS = l.last.DTS + time.Millisecond
		frame.PTS = frame.DTS
		l.note(&frame)
		f.append(l.last)
	}
}
