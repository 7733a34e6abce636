// Package gop keeps the newest frames from which decoding can start.
package gop

import (
	"slices"
	"time"

	"spillway/remux"
)

// The cache is emptied past these limits, until the next keyframe.
const (
	MaxAge    = 15 * time.Second
	MaxBytes  = 128 << 20
	maxFrames = 1 << 16
)

// Cache is a [remux.Sink]. It holds every frame since the oldest of the video
// tracks' latest keyframes.
type Cache struct {
	tracks  []*remux.Track
	frames  []*remux.Frame
	keys    []*remux.Frame // the latest of each track, or nil
	bytes   int
	opening bool
	moved   time.Duration // the time of the last video frame that was no filler
	lead    time.Duration // the most that a video frame has been decoded before it is shown
	// interrupted holds the frames from before the last Begin, until it is known whether the video needs them.
	interrupted []*remux.Frame
}

// Begin empties the cache.
func (c *Cache) Begin(tracks []*remux.Track) {
	var interrupted []*remux.Frame
	if c.Key() != nil && SameVideo(c.tracks, tracks) {
		interrupted = c.frames
	}
	*c = Cache{tracks: tracks, keys: make([]*remux.Frame, len(tracks)), opening: true, interrupted: interrupted}
}

// SameVideo reports whether both lists have video, and the same decoders would do for it.
func SameVideo(before, after []*remux.Track) bool {
	video := func(tracks []*remux.Track) []*remux.Track {
		return slices.DeleteFunc(slices.Clone(tracks), func(t *remux.Track) bool { return t.Kind != remux.Video })
	}
	return len(video(after)) > 0 && slices.EqualFunc(video(after), video(before), (*remux.Track).Continues)
}

// Empty drops every frame, and keeps the tracks.
func (c *Cache) Empty() {
	c.drop(len(c.frames))
	clear(c.keys)
}

// Tracks returns those of the last Begin.
func (c *Cache) Tracks() []*remux.Track { return c.tracks }

// Frames are valid until the next write.
func (c *Cache) Frames() []*remux.Frame { return c.frames }

// Key returns the first track's latest keyframe, or nil.
func (c *Cache) Key() *remux.Frame {
	if len(c.keys) == 0 {
		return nil
	}
	return c.keys[0]
}

// Opening reports whether the cache holds all frames since Begin, and the
// first track's start with a keyframe. Audio may come before that keyframe.
func (c *Cache) Opening() bool { return c.opening }

// WriteFrame keeps the frame.
func (c *Cache) WriteFrame(f *remux.Frame) {
	if c.full(f) {
		c.Empty()
	}
	c.frames, c.bytes = append(c.frames, f), c.bytes+len(f.Data)
	i := slices.IndexFunc(c.tracks, f.Track.Is)
	if f.Track.Kind == remux.Video {
		c.interrupted = nil
	}
	if f.Track.Kind == remux.Video && !f.Filler {
		c.moved, c.lead = f.DTS, max(c.lead, min(f.PTS-f.DTS, maxLead))
	}
	if i == 0 && !f.Key && c.keys[0] == nil {
		c.opening = false // the tracks changed between two keyframes
	}
	if !f.Key || i < 0 || f.Track.Kind != c.tracks[0].Kind {
		return
	}
	opens := c.opening && c.keys[i] == nil
	c.keys[i] = f
	if !opens {
		c.drop(slices.IndexFunc(c.frames, func(f *remux.Frame) bool { return slices.Contains(c.keys, f) }))
	}
}

func (c *Cache) full(coming *remux.Frame) bool {
	return len(c.frames) > 0 &&
		(c.bytes > MaxBytes || len(c.frames) >= maxFrames || coming.DTS-c.frames[0].DTS > MaxAge)
}

func (c *Cache) drop(n int) {
	for _, f := range c.frames[:n] {
		c.bytes -= len(f.Data)
	}
	c.frames, c.opening = slices.Delete(c.frames, 0, n), false
}
