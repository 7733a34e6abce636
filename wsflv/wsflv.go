// Package wsflv serves a live stream as HTTP-FLV, or as WebSocket-FLV to a request that asks for the upgrade.
//
// A [Packager] encodes each frame once for all viewers who get the same bytes, and only while there are any. A new
// viewer starts at the last keyframe, and one that falls behind skips to a later one, so a writer never waits.
//
// A viewer gets the first video and the first audio track that mpegts.js can play, unless its query says otherwise:
//
//	video=ID, audio=ID   that track, or with "none" no track of the kind
//	codecs=all           a track in any codec
//	tracks=all           every track, in Enhanced FLV
//	hevc=legacy          HEVC as codec id 12
//	start=next           from the next keyframe
package wsflv

import (
	"context"
	"net/http"
	"sync"

	"spillway/internal/media/fanout"
	"spillway/internal/media/stream"
	"spillway/remux"
)

// Packager is a [remux.Sink] and an [net/http.Handler]. It is safe for concurrent use.
type Packager fanout.Broadcast

// pool is shared by all packagers, and has no goroutine while they have no viewer.
var pool = sync.OnceValue(fanout.NewPool)

// NewPackager returns a packager that waits for its first [Packager.Begin]. So do the viewers who come before that.
func NewPackager() *Packager {
	return (*Packager)(fanout.NewBroadcast(new(stream.Distributor), pool()))
}

func (p *Packager) broadcast() *fanout.Broadcast { return (*fanout.Broadcast)(p) }

// Begin declares the tracks. If they change in a way that a viewer cannot follow, its response ends cleanly.
func (p *Packager) Begin(tracks []*remux.Track) { p.broadcast().Frames().Begin(tracks) }

// WriteFrame takes the next frame, and keeps it until the next keyframe.
func (p *Packager) WriteFrame(f *remux.Frame) { p.broadcast().Frames().WriteFrame(f) }

// End ends each viewer once it has been sent all, and refuses later ones with status 404.
func (p *Packager) End() { p.broadcast().Frames().End(stream.ErrOver) }

// Viewers returns how many there are.
func (p *Packager) Viewers() int { return p.broadcast().Usage().Readers }

// ServeHTTP serves the stream at whatever path it is mounted, and to a page of any site. It checks no credentials.
func (p *Packager) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	Serve(context.Background(), w, r, p, func() {})
}

// Serve starts a viewer, which stops when ctx ends. It may return long before
// that, so that an idle viewer holds no buffers of the HTTP server. It calls
// done once the viewer is over, also if it was refused.
func Serve(ctx context.Context, w http.ResponseWriter, r *http.Request, p *Packager, done func()) {
	file.Serve(ctx, w, r, p.broadcast(), done)
}

// Carries reports whether a viewer gets the codec without asking for all.
func Carries(codec remux.Codec) bool { return fanout.Selection{Only: commonCodecs}.Takes(codec) }
