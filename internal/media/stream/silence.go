package stream

import (
	"time"

	"spillway/remux"
)

// A source that reorders frames leaves with its audio short of its
// video, and the next one's audio starts only when its video is shown. hls.js
// can stall at that hole for good, so it is filled with silence.
const (
	// smallHole is how far apart the tracks of any source may end.
	smallHole = 80 * time.Millisecond
	// unseenHole is under the two audio frames that a browser passes over.
	unseenHole = 40 * time.Millisecond
	// A hole longer than maxSilence has another cause.
	maxSilence = time.Second
)

// finish makes the audio of a source that goes off air last as long as its video.
func (t *timeline) finish() {
	tolerated := smallHole
	if t.reorders {
		tolerated = unseenHole
	}
	for i := range t.tracks {
		state := &t.tracks[i]
		ended := state.last + state.step
		if hole := t.end - ended; state.keyed && hole > tolerated && hole <= min(t.end-t.front+smallHole, maxSilence) &&
			state.track.Silence() != nil {
			state.silentFrom, state.silentTo = ended, t.end
		}
	}
	t.fillSilence(t.end)
}

// planSilence covers the time until the keyframe of a source that follows another is shown.
func (t *timeline) planSilence(key *remux.Frame) {
	if t.end == 0 || key.PTS <= key.DTS {
		return
	}
	for i := range t.tracks {
		if state := &t.tracks[i]; state.track.Silence() != nil {
			state.silentFrom, state.silentTo = t.start, min(key.PTS+t.offset, t.start+maxSilence)
		}
	}
}

// fillSilence writes what is owed before a time, to the nearest frame.
func (t *timeline) fillSilence(until time.Duration) {
	for i := range t.tracks {
		state := &t.tracks[i]
		if state.silentFrom >= state.silentTo {
			continue
		}
		end := min(until, state.silentTo)
		for f := state.track.Silence(); state.silentFrom+f.Duration/2 <= end; f = state.track.Silence() {
			f.DTS, f.PTS = state.silentFrom, state.silentFrom
			state.silentFrom += f.Duration
			t.note(state, f)
			t.emit(f)
		}
	}
}
