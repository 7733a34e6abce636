package web

import (
	"fmt"
	"hash/crc32"
	"net/http"
	"time"

	"spillway/internal/access/auth"
	"spillway/internal/httpx/httpbody"
	"spillway/remux"
	"spillway/remux/fmp4"
)

const thumbnailName = "thumbnail.mp4"

var thumbnailCaching = []string{"public, max-age=2"}

// serveThumbnail sends the newest keyframe as an MP4 of one frame.
func (p *public) serveThumbnail(w http.ResponseWriter, r *http.Request, _ route, viewer *auth.Viewer) {
	key, err := viewer.Keyframe(r.Context())
	if !admitted(w, r, viewer, err) {
		return
	}
	if key == nil || !fmp4.Carries(key.Track) {
		httpbody.Error(w, http.StatusNotFound, "the stream has no video that a thumbnail can be made of")
		return
	}
	frame := *key
	tracks := []*remux.Track{key.Track}
	frame.DTS, frame.PTS, frame.Duration = 0, 0, time.Second
	file, err := fmp4.Fragment{Sequence: 1, Tracks: tracks, Frames: []*remux.Frame{&frame}}.Append(fmp4.Init(tracks))
	if err != nil {
		httpbody.Error(w, http.StatusInternalServerError, err.Error())
		return
	}
	etag := fmt.Sprintf("%x-%x", len(file), crc32.ChecksumIEEE(file))
	httpbody.New([][]byte{file}, "video/mp4", etag).Send(w, r, thumbnailCaching)
}
