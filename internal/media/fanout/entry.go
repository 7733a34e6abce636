package fanout

import (
	"slices"
	"sync"
	"time"

	"spillway/internal/media/gop"
	"spillway/remux"
)

// This file finds the places in a feed where a viewer can start. Its methods need the feed's lock.

// markEntry is called just before a frame of the track with that index is appended.
func (f *feed) markEntry(i int, frame *remux.Frame) {
	if f.opening {
		f.opening = false
		f.pending = f.entryHere(frame)
	}
	if e := f.log.entry; e != nil && frame.DTS-e.dts > gop.MaxAge {
		f.log.entry = nil
	}
	if i > 0 {
		f.states[i].noteAhead(frame)
		return
	}
	if frame.Key {
		ahead := f.takeAhead(frame)
		f.log.entry = f.pending
		if f.pending == nil || f.pending.offset < f.log.start() {
			f.log.entry = f.entryHere(frame, ahead...)
		}
		f.admitWaiting()
	}
	f.pending = nil
}

func (t *trackState) noteAhead(frame *remux.Frame) {
	const maxTime, maxFrames = time.Second, 256
	switch {
	case frame.Track.Kind != remux.Video:
	case frame.Key:
		t.ahead = []*remux.Frame{frame}
	case len(t.ahead) > 0 && len(t.ahead) < maxFrames && frame.DTS-t.ahead[0].DTS <= maxTime:
		t.ahead = append(t.ahead, frame)
	default:
		t.ahead = nil
	}
}

// takeAhead returns what the other video tracks have sent from the same moment on, which a newcomer would miss.
func (f *feed) takeAhead(key *remux.Frame) (frames []*remux.Frame) {
	const sameMoment = 100 * time.Millisecond
	for i := range f.states {
		if ahead := f.states[i].ahead; len(ahead) > 0 && (ahead[0].PTS-key.PTS).Abs() <= sameMoment {
			frames = append(frames, ahead...)
		}
		f.states[i].ahead = nil
	}
	return frames
}

func (f *feed) admitWaiting() {
	for _, g := range f.groups {
		if g.awaited != nil {
			g.awaited.Store(f.log.entry)
			g.awaited = nil
		}
	}
}

// enterWith makes an entry point where there is no keyframe, out of the frames that lead up to it.
func (f *feed) enterWith(leadIn []*remux.Frame, now time.Duration) {
	frames := slices.DeleteFunc(slices.Clone(leadIn), func(frame *remux.Frame) bool {
		return !slices.ContainsFunc(f.tracks, frame.Track.Is)
	})
	if len(frames) == 0 || f.base < 0 || !f.states[0].keyed {
		return
	}
	f.log.entry = f.entryHere(frames[0], frames...)
	f.log.entry.dts = now
	f.admitWaiting()
}

// entryHere takes the frame that a viewer starts with, and those that it needs before the log's.
func (f *feed) entryHere(first *remux.Frame, earlier ...*remux.Frame) *entryPoint {
	e := Entry{At: first.DTS - f.base, Tracks: f.tracks, Metadata: f.metadata}
	for _, frame := range earlier {
		e.Earlier = append(e.Earlier, f.rebase(frame))
	}
	return &entryPoint{
		offset: f.log.end, dts: first.DTS, preamble: sync.OnceValues(f.muxer.Entry(e)), hasFrames: earlier != nil,
	}
}
