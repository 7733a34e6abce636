package web

import (
	"errors"
	"mime"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"spillway/internal/auth"
	"spillway/internal/record"
)

func (p public) serveRecording(w http.ResponseWriter, r *http.Request, rt route, grant auth.Grant) {
	if strings.HasSuffix(rt.name, ".html") {
		p.servePlayer(w, r, rt, grant)
		return
	}
	p.sendRecording(w, r, grant.Path, rt.name, grant.Query)
}

// sendRecording serves ID.m3u8, ID.mp4 and the files under ID/. The id latest
// is the newest recording, and rewind the end of one that is being made.
func (s *Services) sendRecording(w http.ResponseWriter, r *http.Request, streamPath, name, query string) {
	id, file, inFolder := strings.Cut(name, "/")
	extension := path.Ext(name)
	if !inFolder {
		id = strings.TrimSuffix(id, extension)
	}
	window := time.Duration(0)
	if name == "rewind.m3u8" {
		window = s.Config().For(streamPath).Rewind
	}
	if s.Recordings == nil || id == "" {
		failWith(w, record.ErrNotFound)
		return
	} else if !inFolder && id == "latest" || window > 0 {
		id = ""
	}
	recording, err := s.Recordings.Find(streamPath, id)
	switch {
	case err != nil:
		failWith(w, err)
	case inFolder && extension == ".flv":
		sendFile(w, r, recording, file)
	case inFolder:
		recording.Archive(0).ServeObject(w, r, file, query)
	case extension == ".m3u8":
		recording.Archive(window).ServePlaylist(w, r, query)
	case extension == ".mp4":
		sendMP4(w, r, recording)
	default:
		failWith(w, record.ErrNotFound)
	}
}

// download gives each write its own deadline, as a download may take hours.
type download struct{ http.ResponseWriter }

func (d download) Write(p []byte) (int, error) {
	const slowestRate = 16 << 10 // bytes a second
	wait := 30*time.Second + time.Duration(len(p)/slowestRate)*time.Second
	_ = http.NewResponseController(d.ResponseWriter).SetWriteDeadline(time.Now().Add(wait)) // Write reports a closed connection
	return d.ResponseWriter.Write(p)
}

func newDownload(w http.ResponseWriter, recording *record.Recording, contentType, suffix string) download {
	name := path.Base(recording.Path) + "-" + recording.ID + suffix
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Cache-Control", "private, no-cache")
	w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
	return download{w}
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
	clip, err := recording.Clip(start, end)
	if startErr != nil || endErr != nil {
		err = errors.New("start and end must be seconds from the start of the recording")
	}
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	if out := newDownload(w, recording, "video/mp4", ".mp4"); r.Method != http.MethodHead && clip.WriteMP4(out) != nil {
		panic(http.ErrAbortHandler) // so that the client sees that the file is not whole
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
