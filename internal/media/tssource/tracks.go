package tssource

import (
	"slices"

	"spillway/internal/media/elementary"
	"spillway/internal/media/stream"
	"spillway/remux"
)

const (
	maxTracks = 32
	// layerPatience is for how many tables other audio waits to be numbered after MPEG audio that has sent nothing.
	layerPatience = 10
)

// track is an elementary stream that plays.
type track struct {
	entry
	id      uint8
	counter counter
	payload payload
}

// payload puts a track's pieces together.
type payload interface {
	take(piece)
	// lose says that pieces are missing, and flush that no more will come.
	lose()
	flush()
}

// follow brings the tracks into line with the program. A track that has not changed goes on.
func (r *Reader) follow() {
	tracks, leftOut, unsure := r.wantedTracks()
	for _, old := range r.tracks {
		if !slices.Contains(tracks, old) {
			old.payload.flush()
			r.pids.get(old.pid).track = nil
			if old.kind == remux.Video {
				r.video = nil
			}
		}
	}
	for _, t := range tracks {
		if t.payload == nil {
			t.payload = r.start(t)
			r.pids.get(t.pid).track = t
		}
	}
	r.tracks = tracks
	r.out.Postpone(unsure)
	if !slices.Equal(leftOut, r.leftOut) {
		r.leftOut = leftOut
		r.out.Send(stream.Message{LeftOut: leftOut})
	}
}

// wantedTracks takes the first video, and numbers the audio in the table's order.
// It is unsure while that depends on a track whose format is not known yet.
func (r *Reader) wantedTracks() (tracks []*track, leftOut []string, unsure bool) {
	leftOut = []string{}
	p := r.choice.playing
	if p == nil {
		return nil, leftOut, false
	}
	var declared, probed []entry // which go last, so that finding one renumbers no other
	for _, e := range p.entries {
		if e.kind != "" {
			declared = append(declared, e)
		} else {
			probed = append(probed, e)
		}
	}
	counts := map[remux.Kind]uint8{}
	for _, e := range append(declared, probed...) {
		pid := r.pids.get(e.pid)
		t := &track{entry: e}
		t.format = pid.probe.format()
		unsure = unsure || e.format == mp3 && t.kind == "" && p.copies <= layerPatience
		switch old := pid.track; {
		case unsure && t.kind == remux.Audio && old == nil:
		case t.name != "" && len(leftOut) < maxTracks:
			leftOut = append(leftOut, t.String())
		case t.codec == "" || len(tracks) == maxTracks || t.kind == remux.Video && counts[t.kind] > 0:
		default:
			t.id = counts[t.kind]
			counts[t.kind]++
			if old != nil && old.id == t.id && old.entry == t.entry {
				t = old
			}
			tracks = append(tracks, t)
		}
	}
	return tracks, leftOut, unsure
}

func (r *Reader) start(t *track) payload {
	if t.kind == remux.Data {
		return &sections{read: (&splices{out: &r.out, clock: &r.clock}).send}
	}
	r.out.Announce(t.kind, t.id, t.language)
	if t.kind == remux.Video {
		r.video = newVideo(&r.out, t.codec)
		return &pes{out: &r.out, clock: &r.clock, content: r.video}
	}
	a := &audio{track: elementary.Audio{Writer: &r.out, Codec: t.codec, ID: t.id}, latm: t.latm}
	if t.codec == remux.Opus {
		a.track.ConfigureOpus(t.channels)
	}
	return &pes{out: &r.out, clock: &r.clock, content: a}
}
