package stream

import (
	"bytes"
	"slices"
	"time"

	"spillway/internal/media/gop"
	"spillway/remux"
)

// timeline joins the frames of one source after another, each where the last
// one ended. One offset for all tracks keeps them in sync.
type timeline struct {
	out    Distributor
	tracks []trackState
	offset time.Duration
	start  time.Duration // of the present source, on the timeline

	front time.Duration // the highest DTS
	end   time.Duration // of the frames so far, whether decoded or shown

	reorders bool // the present source shows a frame later than it is decoded

	// Many players keep the first configuration that they were given. So once
	// the video's has changed, each keyframe carries its own parameter sets.
	firstConfigs map[uint8][]byte // by track
	reconfigured bool
}

// trackState is how far a track has come.
type trackState struct {
	track      *remux.Track
	keyed      bool
	shownFrom  time.Duration // frames before this refer to what was not sent
	last, step time.Duration
	// Silence is owed from the one time to the other, unless audio comes first.
	silentFrom, silentTo time.Duration
}

func (t *timeline) begin(tracks []*remux.Track) {
	states := make([]trackState, len(tracks))
	// A player on a rendition that has gone is given another.
	t.reconfigured = t.reconfigured || len(t.firstConfigs) > 1
	for i, track := range tracks {
		if before := t.stateOf(track); before != nil {
			states[i] = *before
		}
		states[i].track = track
		states[i].silentTo = 0
	}
	t.tracks = states
	t.out.Begin(tracks)
}

func (t *timeline) stateOf(track *remux.Track) *trackState {
	for i := range t.tracks {
		if t.tracks[i].track.Is(track) {
			return &t.tracks[i]
		}
	}
	return nil
}

// splice goes on with another source, from the keyframe in its cache. What the source sent before its first keyframe
// is kept, unless it overlaps what the last one had on air.
func (t *timeline) splice(cache *gop.Cache, overlaps bool) {
	key := cache.Key()
	frames, first := opening(cache, cache.Opening() && !overlaps)
	// Whole milliseconds keep FLV's rounding as it was.
	t.offset = t.end - first
	if rest := t.offset % time.Millisecond; rest != 0 {
		t.offset += (time.Millisecond - rest) % time.Millisecond
	}
	t.start = first + t.offset
	t.tracks = nil
	t.reorders = key.PTS > key.DTS
	tracks := slices.Clone(cache.Tracks())
	if i := slices.IndexFunc(tracks, key.Track.Is); i >= 0 {
		tracks[i] = key.Track // with the parameter sets of now
	}
	t.begin(tracks)
	t.planSilence(key)
	for _, f := range frames {
		t.write(f)
	}
}

// opening returns the frames with which a source goes on air, and the DTS at which they start.
func opening(cache *gop.Cache, whole bool) (frames []*remux.Frame, first time.Duration) {
	key, frames := cache.Key(), cache.Frames()
	if !whole {
		at := slices.Index(frames, key)
		earlier := slices.DeleteFunc(slices.Clone(frames[:at]), func(f *remux.Frame) bool {
			return f.Track.Is(key.Track) || f.PTS < key.PTS
		})
		frames = append(earlier, frames[at:]...)
	}
	first = key.DTS
	for _, f := range frames {
		if whole || f.Key && f.Track.Kind == remux.Video {
			first = min(first, f.DTS)
		}
	}
	return frames, first
}

func (t *timeline) write(f *remux.Frame) {
	f.DTS, f.PTS = f.DTS+t.offset, f.PTS+t.offset
	if f.Track.Kind == remux.Data {
		f.DTS, f.PTS = max(f.DTS, t.start), max(f.PTS, t.start)
	} else if !t.admit(f) {
		return
	}
	t.emit(f)
}

func (t *timeline) emit(f *remux.Frame) {
	if f.Key && len(f.Track.ParameterSets) > 0 {
		first, known := t.firstConfigs[f.Track.ID]
		if !known {
			t.firstConfigs[f.Track.ID] = f.Track.Config
		}
		if t.reconfigured = t.reconfigured || known && !bytes.Equal(f.Track.Config, first); t.reconfigured {
			f.Data = f.WithParameterSets()
		}
	}
	t.out.WriteFrame(f)
}

func (t *timeline) admit(f *remux.Frame) bool {
	state := t.stateOf(f.Track)
	if state == nil || f.DTS < t.start || !state.takes(f) {
		return false
	}
	t.fillSilence(f.DTS)
	state.silentTo = 0
	t.note(state, f)
	return true
}

func (t *timeline) note(state *trackState, f *remux.Frame) {
	state.note(f)
	t.front, t.end = max(t.front, f.DTS), max(t.end, f.DTS+state.step, f.PTS+state.step)
}

func (state *trackState) takes(f *remux.Frame) bool {
	if !state.keyed {
		return f.Key
	}
	return f.DTS > state.last && f.PTS >= state.shownFrom
}

// note guesses how long the frame lasts, in case it is the source's last.
func (state *trackState) note(f *remux.Frame) {
	switch {
	case f.Duration > 0:
		state.step = max(f.Duration, time.Millisecond)
	case state.keyed:
		state.step = min(f.DTS-state.last, 100*time.Millisecond)
	default:
		state.step = time.Second / 30
	}
	if !state.keyed && f.OpenGOP {
		state.shownFrom = f.PTS
	}
	state.keyed, state.last = true, f.DTS
}

func (t *timeline) insert(p remux.Packet) {
	at := t.front - t.offset
	t.write(&remux.Frame{Track: remux.DataTrack, DTS: at, PTS: at, Data: p.Data, Cue: p.Cue})
}
