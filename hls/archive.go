package hls

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/segments"
	"spillway/remux"
	"spillway/remux/fmp4"
)

// Archive is stored media, whose segments are made on request as a [Packager]'s are.
type Archive struct {
	// Folder holds the segments, relative to the playlist. It must never be
	// used for other media, since they are cached for good.
	Folder string
	// FirstSequence numbers the first of Segments. It is above 0.
	FirstSequence int64
	Segments      []ArchiveSegment
	// Growing means that segments are still being added, and Sliding that old ones go.
	Growing, Sliding bool
	// Load returns the frames of Segments[i], on the archive's timeline.
	Load func(i int) ([]*remux.Frame, error)
}

// ArchiveSegment describes one that opens with a keyframe.
type ArchiveSegment struct {
	Start, Duration time.Duration
	Date            time.Time
	// Period rises by one at each discontinuity. It is above 0.
	Period int64
	// Tracks are the same throughout a period.
	Tracks []*remux.Track
}

// index leaves out the parts, which hold the frames.
func (a Archive) index() (listed []*segments.Segment, mp4 mp4Periods) {
	var in *segments.Period
	for i, s := range a.Segments {
		if in == nil || in.Number != s.Period {
			in = &segments.Period{Number: s.Period, Tracks: carried(s.Tracks)}
			mp4.begin(in.Number, in.Tracks)
		}
		if len(in.Tracks) == 0 {
			break
		}
		listed = append(listed, &segments.Segment{
			Sequence: a.FirstSequence + int64(i), Period: in, Start: s.Start, Date: s.Date.UTC(), Duration: s.Duration,
		})
	}
	return listed, mp4
}

// ServePlaylist serves the media playlist, with the query added to its URIs.
func (a Archive) ServePlaylist(w http.ResponseWriter, r *http.Request, query string) {
	listed, mp4 := a.index()
	if len(listed) == 0 {
		refuse(w, errNotFound)
		return
	}
	// A growing playlist's target must not change, so it allows for any usual keyframes.
	out := mediaPlaylist{
		version: 3, target: segments.MaxTarget, ended: !a.Growing, sequence: a.FirstSequence,
		discontinuitySequence: listed[0].Period.Number,
	}
	l := lister{playlistID: playlistID{view: mainView}, session: a.Folder, mp4Periods: mp4}
	for i, s := range listed {
		out.entries = append(out.entries, l.entry(s, i == 0, false))
		out.target = max(out.target, s.Duration.Round(time.Second))
		if mp4.has(s.Period) {
			out.version = 6
		}
	}
	switch {
	case a.Sliding:
	case a.Growing:
		out.head = "#EXT-X-PLAYLIST-TYPE:EVENT"
	default:
		out.head = "#EXT-X-PLAYLIST-TYPE:VOD"
	}
	marked, err := out.encode()
	if err != nil {
		refuse(w, err)
		return
	}
	httpbody.NewText(marked, queryMark, playlistType).Send(w, r, query, brief.header(query))
}

// ServeObject serves a file of the Folder. A query makes the answer private.
func (a Archive) ServeObject(w http.ResponseWriter, r *http.Request, name, query string) {
	id, ok := parseObjectName(name)
	pieces, err := [][]byte(nil), error(errNotFound)
	if ok && id.view == mainView {
		pieces, err = a.encode(id)
	}
	if err != nil {
		refuse(w, err)
		return
	}
	httpbody.New(pieces, id.contentType(), strings.ReplaceAll(a.Folder, `"`, "")+"-"+name).Send(w, r,
		immutable.header(query))
}

func (a Archive) encode(id objectID) ([][]byte, error) {
	listed, mp4 := a.index()
	i := slices.IndexFunc(listed, func(s *segments.Segment) bool {
		return id.kind == initSection && s.Period.Number == id.number ||
			id.kind <= mp4Segment && s.Sequence == id.number
	})
	if i < 0 || id.kind == tsSegment && mp4.has(listed[i].Period) {
		return nil, errNotFound
	}
	s := listed[i]
	if id.kind == initSection {
		return [][]byte{fmp4.Init(mainView.tracks(s.Period))}, nil
	}
	frames, err := a.Load(i)
	if err != nil {
		return nil, err
	}
	whole := &segments.Part{Number: uint32(s.Sequence)}
	for _, f := range frames {
		if f.Track.Kind != remux.Data {
			if !f.Stranded {
				whole.Frames = append(whole.Frames, f)
			}
		} else if tag := segments.ID3(f); tag != nil {
			whole.Frames = append(whole.Frames, tag)
			s.HasCues = true
		}
	}
	whole.Next = slices.Repeat([]time.Duration{s.Start + s.Duration}, len(s.Period.Tracks))
	s.Parts = []*segments.Part{whole}
	if id.kind == tsSegment {
		return tsEncoder(s, mainView)()
	}
	return partEncoder(s.Period, whole, mainView)()
}
