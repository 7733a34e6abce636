package gop

import (
	"slices"
	"time"

	"spillway/remux"
)

const (
	// Once video has paused for pausedAfter, a viewer is given no more than maxBacklog to get through.
	pausedAfter = time.Second
	maxBacklog  = 2 * time.Second
	maxLead     = 4 * time.Second
	// maxCondensed is how many frames a joining player can be asked to rush through.
	maxCondensed = 600
)

// Condense is for video that has paused, that is so sparse that its keyframe is about to be dropped,
// or that goes on from the middle of a GOP after a change of the other tracks. It keeps only the video frames
// that the coming one depends on, a millisecond apart and just before it. It reports whether it did.
func (c *Cache) Condense(coming *remux.Frame) bool {
	if c.interrupted != nil && coming.Track.Kind == remux.Video {
		return c.resume(coming)
	}
	if key := c.Key(); key == nil || key.Track.Kind != remux.Video || coming.Track.Kind == remux.Data {
		return false
	}
	age := coming.DTS - c.frames[0].DTS
	if age <= MaxAge && (age <= maxBacklog || coming.DTS-c.moved <= pausedAfter) {
		return false
	}
	end := coming.DTS
	for _, f := range slices.Backward(c.frames) {
		if f.Track.Kind == remux.Video {
			end = min(end, max(f.DTS, end-pausedAfter-c.lead)) // its next frame may be behind the audio
			break
		}
	}
	return c.condense(c.frames, end)
}

func (c *Cache) resume(coming *remux.Frame) bool {
	before := c.interrupted
	c.interrupted = nil
	if coming.Key {
		return false
	}
	return c.condense(before, coming.DTS)
}

// condense puts the video among the frames in the place of all that is cached.
func (c *Cache) condense(frames []*remux.Frame, end time.Duration) bool {
	needed := references(frames)
	if len(needed) == 0 {
		return false
	}
	c.frames = rush(needed, end.Truncate(time.Millisecond), time.Millisecond)
	c.bytes = 0
	c.opening = false
	for _, f := range c.frames {
		if at := slices.IndexFunc(c.tracks, f.Track.Is); at >= 0 && f.Key {
			c.keys[at] = f
		}
		c.bytes += len(f.Data)
	}
	return true
}

// references returns the frames that later ones may depend on, or nothing if a player cannot rush through so many.
func references(frames []*remux.Frame) []*remux.Frame {
	needed := slices.DeleteFunc(slices.Clone(frames), func(f *remux.Frame) bool {
		return f.Track.Kind != remux.Video || f.Filler
	})
	if len(needed) > maxCondensed {
		return nil
	}
	return needed
}

// LeadIn lets a new decoder start in the middle of a GOP, at the frame that is decoded at the given time. It takes
// one track's frames from the keyframe on, and returns copies that pass just before that time, too quickly to be seen.
func LeadIn(frames []*remux.Frame, next time.Duration) []*remux.Frame {
	const step = 100 * time.Microsecond
	needed := references(frames)
	rushed := rush(needed, next, step)
	for i, f := range needed {
		if f.PTS >= next { // frames that are still to come may be shown before it
			rushed[i].PTS = f.PTS
		}
	}
	return rushed
}

// rush returns copies that are a step apart, end before a time, and are shown in the order that they were.
func rush(frames []*remux.Frame, end, step time.Duration) (rushed []*remux.Frame) {
	var shown []time.Duration
	for _, f := range frames {
		shown = append(shown, f.PTS)
	}
	slices.Sort(shown)
	reordered := 0
	for i, f := range frames {
		rank, _ := slices.BinarySearch(shown, f.PTS)
		reordered = max(reordered, i-rank)
	}
	start := max(end-time.Duration(len(frames)+reordered)*step, 0)
	for i, f := range frames {
		rank, _ := slices.BinarySearch(shown, f.PTS)
		moved := *f
		moved.DTS = start + time.Duration(i)*step
		moved.PTS = start + time.Duration(rank+reordered)*step
		rushed = append(rushed, &moved)
	}
	return rushed
}
