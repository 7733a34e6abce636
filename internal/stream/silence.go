package stream

import (
	"time"

	"spillway/remux"
)

// A source that reorders pictures leaves with its sound short of its last
// picture, and the next one's sound starts only with its first picture. hls.js
// can stall at that hole for good, so it is filled with silence.
const (
	// smallHole is one that players pass over.
	smallHole = 80 * time.Millisecond
	// A hole longer than maxSilence has another cause.
	maxSilence = time.Second

	aacSamples = 1024
)

// silentAAC holds a frame with no spectral bands for each channel configuration.
var silentAAC = map[byte][]byte{
	1: {0x00, 0xC8, 0x00, 0x07},
	2: {0x20, 0x64, 0x00, 0x01, 0x90, 0x00, 0x0E},
}

// silentFrame returns nil unless the track is mono or stereo AAC-LC, with frames of the usual length.
func silentFrame(t *remux.Track) []byte {
	const shortFrames = 0x04
	if t.CodecString != "mp4a.40.2" || len(t.Config) < 2 || t.Config[1]&shortFrames != 0 || t.SampleRate == 0 {
		return nil
	}
	if channels := t.Config[1] >> 3 & 0x0F; int(channels) == t.Channels {
		return silentAAC[channels]
	}
	return nil
}

// finish makes the sound of a source that goes off air last as long as its picture.
func (t *timeline) finish() {
	for i := range t.lanes {
		l := &t.lanes[i]
		ended := l.last + l.step
		if hole := t.end - ended; l.keyed && hole > smallHole && hole <= min(t.end-t.front+smallHole, maxSilence) && silentFrame(l.track) != nil {
			l.silentFrom, l.silentTo = ended, t.end
		}
	}
	t.fillSilence(t.end)
}

// planSilence covers the time until the keyframe of a source that follows another is shown.
func (t *timeline) planSilence(key *remux.Frame) {
	if t.end == 0 || key.PTS <= key.DTS {
		return
	}
	for i := range t.lanes {
		if l := &t.lanes[i]; silentFrame(l.track) != nil {
			l.silentFrom, l.silentTo = t.start, min(key.PTS+t.offset, t.start+maxSilence)
		}
	}
}

// fillSilence writes what is owed before a time, to the nearest frame.
func (t *timeline) fillSilence(until time.Duration) {
	for i := range t.lanes {
		l := &t.lanes[i]
		if l.silentFrom >= l.silentTo {
			continue
		}
		length := aacSamples * time.Second / time.Duration(l.track.SampleRate)
		for ; l.silentFrom+length/2 <= min(until, l.silentTo); l.silentFrom += length {
			f := &remux.Frame{Track: l.track, DTS: l.silentFrom, PTS: l.silentFrom, Duration: length, Key: true, Data: silentFrame(l.track)}
			t.note(l, f)
			t.emit(f)
		}
	}
}
