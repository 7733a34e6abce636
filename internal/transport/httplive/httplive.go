// Package httplive serves a live stream as one endless FLV or MP4 file, over
// HTTP or, to a request that asks for the upgrade, over WebSocket.
package httplive

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/gorilla/websocket"

	"spillway/internal/contain"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/fanout"
)

// ServeFLV starts a viewer, which stops when ctx ends. It may return long before
// that, so that an idle viewer holds no buffers of the HTTP server. It calls
// done once the viewer is over, also if it was refused.
func ServeFLV(ctx context.Context, w http.ResponseWriter, r *http.Request, b *fanout.Broadcast, done func()) {
	format := fanout.CommonFLV()
	format.Framing = framingFor(w, r)
	serve(ctx, w, r, b, format, done)
}

// ServeMP4 is like [ServeFLV].
func ServeMP4(ctx context.Context, w http.ResponseWriter, r *http.Request, b *fanout.Broadcast, done func()) {
	serve(ctx, w, r, b, fanout.Format{MP4: framingFor(w, r)}, done)
}

func framingFor(w http.ResponseWriter, r *http.Request) framing {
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

func serve(
	ctx context.Context, w http.ResponseWriter, r *http.Request, b *fanout.Broadcast, format fanout.Format, done func(),
) {
	query, upgrades, start := r.URL.Query(), websocket.IsWebSocketUpgrade(r), serveStreamed
	if upgrades {
		start = serveWebSocket
	} else if canHijack(w, r) {
		start = serveHijacked
	}
	format.ForBrowser = upgrades || strings.HasPrefix(r.UserAgent(), "Mozilla/")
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
	err := format.ApplyQuery(query)
	if err == nil {
		viewer, err = b.Join(format)
	}
	if err != nil {
		http.Error(w, err.Error(), statusOf(err))
		return
	}
	if !upgrades {
		h.Set("Content-Type", format.ContentType())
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
	case errors.Is(err, fanout.ErrTooManyFormats):
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}

// endedCleanly reports whether the viewer stopped between two tags, with all sent.
func endedCleanly(cause error) bool {
	return errors.Is(cause, fanout.ErrEnded) || errors.Is(cause, fanout.ErrChanged) ||
		errors.Is(cause, fanout.ErrNoTrack)
}
