package segments

import (
	"slices"
	"time"

	"spillway/internal/media/gop"
	"spillway/remux"
)

// change is a new set of tracks with the same video. It waits for the next video frame, which tells whether the
// audio has changed in the middle of a GOP, as it does at a broadcaster's ad break.
type change struct {
	tracks []*remux.Track
	audio  []*remux.Frame // that has come since
}

// follow takes each frame of video or audio during a change.
func (x *Index) follow(f *remux.Frame) {
	const maxFrames, maxWait = 1024, time.Second
	c := x.change
	switch {
	case f.Track.Kind == remux.Video && !f.Key:
		x.changeWithinGOP(f)
	case f.Track.Kind == remux.Video, len(c.audio) == maxFrames, len(c.audio) > 0 && f.DTS-c.audio[0].DTS > maxWait:
		x.settleChange()
		x.add(f)
	default:
		c.audio = append(c.audio, f)
	}
}

// settleChange starts the new period with what has come so far, if a change is under way.
func (x *Index) settleChange() {
	c := x.change
	if c == nil {
		return
	}
	x.change = nil
	x.begin(c.tracks)
	for _, f := range c.audio {
		x.add(f)
	}
}

// changeWithinGOP cuts the video where the audio changes. Players start a new decoder at a discontinuity, so each
// video track opens with a lead-in. Without one, it would stand still until its next keyframe.
func (x *Index) changeWithinGOP(next *remux.Frame) {
	c := x.change
	x.change = nil
	cut := next.DTS
	if len(c.audio) > 0 {
		cut = min(cut, c.audio[0].DTS)
	}
	later := append(x.interleaver.takeVideoFrom(cut), next)
	x.interleaver.coverReordering(x.shownTo())
	x.Flush()
	var video []*remux.Frame
	for _, t := range c.tracks {
		if t.Kind != remux.Video {
			continue
		}
		resumesAt := cut
		i := slices.IndexFunc(later, func(f *remux.Frame) bool { return f.Track.Is(t) })
		if i >= 0 {
			resumesAt = later[i].DTS
		}
		if i < 0 || !later[i].Key {
			video = append(video, gop.LeadIn(x.cutter.window.lastGOP(t), resumesAt)...)
		}
	}
	x.begin(c.tracks)
	for _, f := range slices.Concat(video, later, c.audio) {
		x.interleaver.push(f)
	}
	x.cut()
}

// shownTo returns when the last of the lead's frames so far stops being shown.
func (x *Index) shownTo() (end time.Duration) {
	lead := &x.interleaver.queues[0]
	for _, f := range slices.Concat(x.cutter.window.lastGOP(lead.track), x.cutter.frames, lead.frames) {
		if f.Track.Is(lead.track) {
			end = max(end, f.PTS+lead.step())
		}
	}
	return end
}

// lastGOP returns a track's frames from its last keyframe on, or nothing if that has left the window.
func (w *Window) lastGOP(t *remux.Track) (frames []*remux.Frame) {
	for _, s := range slices.Backward(w.segments) {
		for _, p := range slices.Backward(s.Parts) {
			for _, f := range slices.Backward(p.Frames) {
				if !f.Track.Is(t) {
					continue
				}
				if frames = append(frames, f); f.Key {
					slices.Reverse(frames)
					return frames
				}
			}
		}
	}
	return nil
}
