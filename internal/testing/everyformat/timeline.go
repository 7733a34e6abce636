package everyformat

import (
	"slices"
	"testing"
	"time"

	"spillway/internal/media/stream"
	"spillway/remux"
	"spillway/remux/flv"
)

type trackID struct {
	kind remux.Kind
	id   uint8
}

// timeline is a subscriber that checks the frames, and writes each as FLV.
type timeline struct {
	t          testing.TB
	tracks     []*remux.Track
	trackLists int
	next       map[trackID]time.Duration
	frames     map[remux.Kind][]*remux.Frame
	// sizeless is set by video whose header is too damaged to give a size. It is still carried.
	sizeless bool
}

func newTimeline(t testing.TB) timeline {
	return timeline{t: t, next: map[trackID]time.Duration{}, frames: map[remux.Kind][]*remux.Frame{}}
}

// Frames returns those of one kind that the outputs have been given, without any that fill a gap.
func (o *timeline) Frames(kind remux.Kind) []*remux.Frame { return o.frames[kind] }

func (o *timeline) OnAir(stream.SourceInfo) {}
func (o *timeline) Interrupt(error)         {}
func (o *timeline) End(error)               {}

func (o *timeline) Begin(tracks []*remux.Track) {
	o.tracks = tracks
	o.trackLists++
	flv.Dialect{}.Metadata(tracks, 0)
	for _, t := range tracks {
		o.sizeless = o.sizeless || t.Kind == remux.Video && t.CodecString != "" && t.Width == 0
		flv.Dialect{Multitrack: true, SideInfo: true}.Config(t, 0)
	}
}

func (o *timeline) WriteFrame(f *remux.Frame) {
	if _, err := flv.Unpack(nil, flv.Dialect{}.Frame(nil, f)); err != nil {
		o.t.Errorf("a frame of %s cannot be read back: %v", f.Track.Codec, err)
	}
	if !f.Filler {
		o.frames[f.Track.Kind] = append(o.frames[f.Track.Kind], f)
	}
	if f.Track.Kind == remux.Data {
		return
	}
	id := trackID{f.Track.Kind, f.Track.ID}
	if f.DTS < o.next[id] || !slices.ContainsFunc(o.tracks, f.Track.Continues) {
		o.t.Errorf("a frame of %v at %v is before %v, or of no declared track", id, f.DTS, o.next[id])
	}
	o.next[id] = f.DTS + 1
}
