package hls

import (
	"slices"
	"strconv"

	"spillway/internal/media/segments"
	"spillway/remux"
)

// view names the tracks of one media playlist: "main" is the first video with
// the first audio, and "v1" or "a1" is one track alone.
type view string

const mainView view = "main"

func viewOf(t *remux.Track) view { return view(string(t.Kind[:1]) + strconv.Itoa(int(t.ID))) }

func ofKind(tracks []*remux.Track, kind remux.Kind) []*remux.Track {
	return slices.DeleteFunc(slices.Clone(tracks), func(t *remux.Track) bool { return t.Kind != kind })
}

// tracks puts another track in the place of one that has gone, so that a
// player on that rendition plays on.
func (v view) tracks(p *segments.Period) []*remux.Track {
	video, audio := ofKind(p.Tracks, remux.Video), ofKind(p.Tracks, remux.Audio)
	if v == mainView {
		return append(video[:min(1, len(video))], audio[:min(1, len(audio))]...)
	}
	if i := slices.IndexFunc(p.Tracks, func(t *remux.Track) bool { return viewOf(t) == v }); i >= 0 {
		return p.Tracks[i : i+1 : i+1]
	}
	if v[0] == 'a' && len(audio) > 0 {
		return audio[:1]
	}
	return p.Tracks[:1:1]
}

// viewsOf returns the media playlists that a multivariant playlist offers:
// one for each track if they must be apart, or do not fit in one.
func viewsOf(p *segments.Period, apart bool) (views []view) {
	if len(p.Tracks) == 1 || !apart && len(p.Tracks) == len(mainView.tracks(p)) {
		return []view{mainView}
	}
	for _, t := range p.Tracks {
		views = append(views, viewOf(t))
	}
	return views
}

// forBrowsers leaves out audio that would stop them, which CODECS cannot warn of.
func forBrowsers(p *segments.Period, views []view) (kept []view) {
	if p.Tracks[0].Kind != remux.Video {
		return views
	}
	for _, v := range views {
		if !slices.ContainsFunc(v.tracks(p), (*remux.Track).StopsBrowsers) {
			kept = append(kept, v)
		} else if v == mainView {
			kept = append(kept, viewOf(p.Tracks[0]))
		}
	}
	return kept
}

// fallbacks returns the video alone, if some browsers will pass over all that has audio for its CODECS.
// G.711 needs none, as it is sent as FLAC. A browser that can play both variants would freeze as it switches.
func fallbacks(p *segments.Period, mp4 bool) (views []view) {
	audio := ofKind(p.Tracks, remux.Audio)
	if !slices.ContainsFunc(audio, func(t *remux.Track) bool {
		return mp4 && slices.Contains([]remux.Codec{remux.AC3, remux.EAC3, remux.MP3}, t.Codec)
	}) {
		return nil
	}
	for _, t := range ofKind(p.Tracks, remux.Video) {
		views = append(views, viewOf(t))
	}
	return views
}

// leads reports whether the view is one that carries cues and counts as a viewer.
func (v view) leads(p *segments.Period) bool { return v.tracks(p)[0].Kind == p.Tracks[0].Kind }
