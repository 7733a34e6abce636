package web

import (
	"context"
	"encoding/json"
	"net/http"
	"net/netip"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/gorilla/websocket"

	"spillway/internal/access/auth"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/fanout"
	"spillway/internal/media/livehls"
	"spillway/internal/media/stream"
	"spillway/internal/transport/httplive"
	"spillway/internal/transport/relay"
	"spillway/wsflv"
)

// hlsFolder holds a stream's media playlists and live media.
const hlsFolder = "_hls/"

// route is a URL taken apart. The name is what follows the stream's folder.
type route struct {
	path, name string
	presence   auth.Presence
	protocol   string // of a live file
	// One of these is set.
	serve func(*public, http.ResponseWriter, *http.Request, route, *auth.Viewer)
	live  liveFile
}

// liveFile starts a viewer of one endless response, as [httplive.File.Serve] does.
type liveFile func(ctx context.Context, w http.ResponseWriter, r *http.Request, b *fanout.Broadcast, done func())

// liveFiles are by extension, which without its dot is the protocol that such a viewer is listed with.
var liveFiles = map[string]liveFile{".flv": serveFLV, ".mp4": httplive.MP4.Serve}

// IsHLS reports whether a public path is that of a playlist or of live media in
// one. Their handlers neither flush nor hijack.
func IsHLS(urlPath string) bool {
	return !strings.HasPrefix(urlPath, "/_spillway/") &&
		(strings.Contains(urlPath, "/"+hlsFolder) || strings.HasSuffix(urlPath, ".m3u8"))
}

// IsFinite reports whether a public path is sure to have an answer that ends, as playlists, segments, pages and
// a stream's facts do. Their handlers neither flush nor hijack.
func IsFinite(urlPath string) bool {
	return IsHLS(urlPath) || liveFiles[path.Ext(urlPath)] == nil && !strings.HasPrefix(urlPath, clusterPrefix)
}

func (p *public) parse(urlPath string) (rt route, ok bool) {
	urlPath = strings.TrimPrefix(urlPath, "/")
	if i := strings.Index(urlPath, "/"+hlsFolder); i >= 0 {
		rt = route{path: urlPath[:i], name: urlPath[i+1:], presence: auth.Fetching, serve: (*public).serveHLS}
		if strings.HasSuffix(rt.name, ".m3u8") {
			rt.presence = auth.Reloading
		}
		return rt, true
	}
	if streamPath, name, found := strings.Cut(urlPath, "/_recordings/"); found {
		rt = route{path: streamPath, name: name, presence: auth.Fetching, serve: (*public).serveRecording}
		if strings.HasSuffix(name, ".html") {
			rt.serve = (*public).serveRecordingPage
		}
		return rt, true
	}
	extension := path.Ext(urlPath)
	rt.path = strings.TrimSuffix(urlPath, extension)
	rt.presence = auth.Fetching
	rt.protocol = strings.TrimPrefix(extension, ".")
	switch extension {
	case ".html":
		rt.serve = (*public).serveLivePage
	case ".json":
		rt.serve = (*public).serveFacts
	case ".m3u8":
		rt.serve = (*public).serveHLS
		rt.presence = auth.Joining
		if parent, ok := p.parentOf(urlPath, "index.m3u8", "ll.m3u8"); ok {
			rt.path, rt.name = parent, path.Base(urlPath)
		}
	default:
		if parent, ok := p.parentOf(urlPath, thumbnailName); ok {
			rt.path = parent
			rt.serve = (*public).serveThumbnail
		} else if rt.live = liveFiles[extension]; rt.live == nil {
			return rt, false
		}
	}
	return rt, true
}

// parentOf returns the stream whose folder holds a file of one of the names. A
// stream may itself be called index or ll, but never hides its parent.
func (p *public) parentOf(urlPath string, names ...string) (parent string, ok bool) {
	parent, name := path.Split(urlPath)
	parent = strings.TrimSuffix(parent, "/")
	return parent, parent != "" && slices.Contains(names, name) &&
		(p.gate.Has(parent) || !p.gate.Has(strings.TrimSuffix(urlPath, path.Ext(name))))
}

// These lie far above any name that the server gives out, and any query that the gate lets through.
const maxName, maxTarget = 128, 16 << 10

func (p *public) serveStream(w http.ResponseWriter, r *http.Request) {
	rt, ok := p.parse(p.config().Unalias(r.URL.Path))
	switch {
	case len(r.RequestURI) > maxTarget:
		httpbody.Error(w, http.StatusRequestURITooLong, "the URL is too long; its query may hold 4096 bytes")
	case !ok || len(rt.name) > maxName:
		httpbody.Error(w, http.StatusNotFound,
			"a stream called live/cam is at /live/cam.html, /live/cam.m3u8, /live/cam/ll.m3u8, "+
				"/live/cam.mp4 and /live/cam.flv")
	case rt.live != nil:
		p.serveLive(w, r, rt)
	default:
		asked := p.request(r, rt.path, "hls")
		asked.Presence = rt.presence
		if viewer, err := p.gate.Play(r.Context(), asked); admitted(w, r, viewer, err) {
			rt.serve(p, w, r, rt, viewer)
		}
	}
}

func (p *public) serveHLS(w http.ResponseWriter, r *http.Request, rt route, viewer *auth.Viewer) {
	if p.cluster != nil {
		if remote, err := viewer.Remote(r.Context()); admitted(w, r, viewer, err) {
			p.cluster.ServeHLS(w, r, remote, rt.name, func(err error) { admitted(w, r, viewer, err) })
		}
	} else if s, err := viewer.Stream(r.Context()); admitted(w, r, viewer, err) {
		livehls.Of(s).Packager().Serve(w, r, rt.name, viewer.Query())
	}
}

func (p *public) serveLive(w http.ResponseWriter, r *http.Request, rt route) {
	asked := p.request(r, rt.path, rt.protocol)
	if websocket.IsWebSocketUpgrade(r) {
		asked.Protocol = "websocket"
	}
	life, disconnect := context.WithCancel(p.life)
	asked.Disconnect = disconnect
	asked.Via = relay.ParseVia(asked.Query.Get(relay.ViaArgument))
	viewer, err := p.gate.Play(r.Context(), asked)
	if !admitted(w, r, viewer, err) {
		disconnect()
		return
	}
	leave := viewer.Close // so that done does not keep the request alive
	done := func() {
		disconnect()
		leave()
	}
	s, err := viewer.Stream(r.Context())
	if !admitted(w, r, viewer, err) {
		done()
		return
	}
	if asked.Via != nil {
		relay.SetProvenance(w.Header(), s)
	}
	rt.live(life, w, r, fanout.Of(s), done)
}

func serveFLV(ctx context.Context, w http.ResponseWriter, r *http.Request, b *fanout.Broadcast, done func()) {
	wsflv.Serve(ctx, w, r, (*wsflv.Packager)(b), done)
}

// facts are what any viewer may know of a stream.
type facts struct {
	State            stream.State   `json:"state"`
	Time             time.Time      `json:"time"`
	Tracks           []stream.Track `json:"tracks"`
	Bitrate          int            `json:"bitrate"`
	FrameRate        float64        `json:"frame_rate"`
	KeyframeInterval float64        `json:"keyframe_interval_seconds"`
	Rewind           bool           `json:"rewind"`
	PlayerMode       string         `json:"player_mode"`
	RTMPPort         uint16         `json:"rtmp_port,omitempty"`
}

func (p *public) serveFacts(w http.ResponseWriter, r *http.Request, _ route, viewer *auth.Viewer) {
	if status, err := viewer.Status(r.Context()); admitted(w, r, viewer, err) {
		writeJSON(w, http.StatusOK, p.factsOf(r, status))
	}
}

func (s site) factsOf(r *http.Request, status stream.Status) facts {
	source := status.OnAir()
	f := facts{
		State: status.State, Time: time.Now().UTC(), Tracks: status.Tracks,
		Bitrate: source.Bitrate, FrameRate: source.FrameRate, KeyframeInterval: source.KeyframeInterval,
		PlayerMode: s.playerMode(r, status.Path),
	}
	rtmpAddress, _ := netip.ParseAddrPort(s.listeners["rtmp"]) // port 0 if the listener is off
	f.RTMPPort = rtmpAddress.Port()
	rule := s.config().For(status.Path)
	f.Rewind = rule.Rewind > 0 && rule.RecordingsPublic && s.isRecording(status.Path)
	return f
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", httpbody.NoStore)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // the client has gone
}
