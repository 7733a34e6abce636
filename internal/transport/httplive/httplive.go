// Package httplive serves a live stream as one endless file, over HTTP or, to a request that asks for the upgrade,
// over WebSocket. It holds the route of MP4, and wsflv that of FLV.
package httplive

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/gorilla/websocket"

	"spillway/internal/contain"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/fanout"
	"spillway/internal/media/livemp4"
)

// File is a kind of live file.
type File struct {
	ContentType string
	// Format returns that of a viewer, given a selection that says only whether it is a browser.
	Format func(Framing, fanout.Selection, url.Values) (fanout.Format, error)
}

// MP4 is fragmented MP4.
var MP4 = File{"video/mp4", func(f Framing, s fanout.Selection, query url.Values) (fanout.Format, error) {
	err := s.ApplyQuery(query)
	return fanout.Format{Container: livemp4.Container{Framing: f}, Selection: s}, err
}}

func framingFor(w http.ResponseWriter, r *http.Request) Framing {
	switch {
	case websocket.IsWebSocketUpgrade(r):
		return webSocket
	case canHijack(w, r) && r.ProtoAtLeast(1, 1):
		return chunked
	}
	return bare
}

func canHijack(w http.ResponseWriter, r *http.Request) bool {
	_, hijackable := w.(http.Hijacker)
	return hijackable && r.ProtoMajor == 1
}

// Serve starts a viewer, which stops when ctx ends. It may return long before that, so that an idle viewer holds no
// buffers of the HTTP server. It calls done once the viewer is over, also if it was refused.
func (f File) Serve(ctx context.Context, w http.ResponseWriter, r *http.Request, b *fanout.Broadcast, done func()) {
	query, upgrades, start := r.URL.Query(), websocket.IsWebSocketUpgrade(r), serveStreamed
	if upgrades {
		start = serveWebSocket
	} else if canHijack(w, r) {
		start = serveHijacked
	}
	h := w.Header()
	h.Set("Cache-Control", httpbody.NoStore)
	var viewer *fanout.Viewer
	started := false
	defer func() {
		if started {
			return
		}
		if viewer != nil {
			viewer.Discard()
		}
		done()
	}()
	isBrowser := upgrades || strings.HasPrefix(r.UserAgent(), "Mozilla/")
	format, err := f.Format(framingFor(w, r), fanout.Selection{ForBrowser: isBrowser}, query)
	if err == nil {
		viewer, err = b.Join(format)
	}
	if err != nil {
		http.Error(w, err.Error(), statusOf(err))
		return
	}
	if !upgrades {
		h.Set("Content-Type", f.ContentType)
		h.Set("X-Accel-Buffering", "no") // for nginx in front
	}
	if query.Get("start") == "next" {
		viewer.SkipCache()
	}
	started = r.Method != http.MethodHead && start(ctx, w, r, viewer, done)
}

func statusOf(err error) int {
	switch _, failed := errors.AsType[*contain.Panic](err); {
	case failed:
		return http.StatusInternalServerError
	case errors.Is(err, fanout.ErrEnded):
		return http.StatusNotFound
	case errors.Is(err, fanout.ErrNoTrack):
		return http.StatusUnsupportedMediaType
	case errors.Is(err, fanout.ErrTooManyFormats), errors.Is(err, fanout.ErrChanged):
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}

// endedCleanly reports whether the viewer stopped between two tags, with all sent.
func endedCleanly(cause error) bool {
	return errors.Is(cause, fanout.ErrEnded) || errors.Is(cause, fanout.ErrChanged) ||
		errors.Is(cause, fanout.ErrNoTrack)
}
