package web

import (
	"errors"
	"mime"
	"net/http"
	"path"
	"regexp"
	"strconv"
	"strings"
	"time"

	"spillway/internal/access/auth"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/record"
)

func (p *public) serveRecording(w http.ResponseWriter, r *http.Request, rt route, viewer *auth.Viewer) {
	recording, err := viewer.Recording(r.Context(), p.selector(viewer.Path(), rt.name))
	if admitted(w, r, viewer, err) {
		p.sendRecording(w, r, recording, rt.name, viewer.Query())
	}
}

// segmentName is that of an HLS segment, whose number leads to the one file that holds it.
var segmentName = regexp.MustCompile(`^main-(\d{1,18})\.(ts|m4s)$`)

// sendRecording serves ID.m3u8, ID.mp4 and the files under ID/.
func (s site) sendRecording(
	w http.ResponseWriter, r *http.Request, recording *record.Recording, name, query string,
) {
	_, file, inFolder := strings.Cut(name, "/")
	switch extension := path.Ext(name); {
	case inFolder && extension == ".flv":
		sendFile(w, r, recording, file)
	case inFolder:
		recording.Archive(0).ServeObject(w, r, file, query)
	case extension == ".m3u8":
		recording.Archive(s.window(recording.Path, name)).ServePlaylist(w, r, query)
	case extension == ".mp4":
		sendMP4(w, r, recording)
	default:
		failWith(w, record.ErrNotFound)
	}
}

// window returns how much of a recording's end a name asks for, or 0 for all of it.
func (s site) window(streamPath, name string) time.Duration {
	if name == "rewind.m3u8" {
		return s.config().For(streamPath).Rewind
	}
	return 0
}

// selector reads a name under _recordings/. The id latest is the newest recording, and rewind the end of it.
func (s site) selector(streamPath, name string) auth.Selector {
	id, file, inFolder := strings.Cut(name, "/")
	if !inFolder {
		id = strings.TrimSuffix(id, path.Ext(id))
	}
	which := auth.Selector{ID: id, Last: s.window(streamPath, name)}
	if segment := segmentName.FindStringSubmatch(file); segment != nil {
		sequence, _ := strconv.ParseInt(segment[1], 10, 64) // the pattern allows only digits
		which.Segment = &sequence
	}
	// What caches keep for good needs the true id.
	which.Newest = id == "latest" && (!inFolder || path.Ext(file) == ".flv")
	return which
}

func newDownload(w http.ResponseWriter, recording *record.Recording, contentType, suffix string) http.ResponseWriter {
	name := path.Base(recording.Path) + "-" + recording.ID + suffix
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Cache-Control", "private, no-cache")
	w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
	return httpbody.Paced(w)
}

func sendFile(w http.ResponseWriter, r *http.Request, recording *record.Recording, name string) {
	file, err := recording.OpenFile(name)
	if err != nil {
		failWith(w, record.ErrNotFound)
		return
	}
	defer file.Close()
	http.ServeContent(newDownload(w, recording, "video/x-flv", "-"+name), r, "", time.Time{}, file)
}

func sendMP4(w http.ResponseWriter, r *http.Request, recording *record.Recording) {
	start, startErr := parseSeconds(r.URL.Query().Get("start"))
	end, endErr := parseSeconds(r.URL.Query().Get("end"))
	if startErr != nil || endErr != nil {
		httpbody.Error(w, http.StatusBadRequest, "start and end must be seconds from the start of the recording")
		return
	}
	if recording.Growing && r.Header["Range"] != nil && (end == 0 || end > recording.Length()) {
		// A player asks for one range after another, and each must be of the same file.
		query := r.URL.Query()
		query.Set("end", strconv.FormatFloat(recording.Length().Seconds(), 'f', 3, 64))
		w.Header().Set("Cache-Control", httpbody.NoStore)
		w.Header().Set("Location", recording.ID+".mp4?"+query.Encode()) // relative, for a proxy's prefix
		w.WriteHeader(http.StatusTemporaryRedirect)
		return
	}
	var file *record.MP4
	clip, err := recording.Clip(start, end)
	if err == nil {
		file, err = clip.MP4()
	}
	switch {
	case errors.Is(err, record.ErrRange):
		httpbody.Error(w, http.StatusBadRequest, err.Error())
	case errors.Is(err, record.ErrNotFound):
		failWith(w, err)
	case err != nil:
		httpbody.Error(w, http.StatusInternalServerError, err.Error())
	default:
		defer file.Close()
		w.Header().Set("Etag", strconv.Quote(clip.Version()))
		if http.ServeContent(newDownload(w, recording, "video/mp4", ".mp4"), r, "", time.Time{},
			file); file.Err != nil {
			panic(http.ErrAbortHandler) // so that the client sees that the file is not whole
		}
	}
}

func parseSeconds(text string) (time.Duration, error) {
	if text == "" {
		return 0, nil
	}
	if _, err := strconv.ParseFloat(text, 64); err != nil {
		return 0, err
	}
	return time.ParseDuration(text + "s")
}
