package web

import (
	"context"
	"encoding/json"
	"errors"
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
	// One of these is set.
	serve func(public, http.ResponseWriter, *http.Request, route, *auth.Grant)
	live  func(context.Context, http.ResponseWriter, *http.Request, *fanout.Broadcast, func())
}

func (rt route) isMediaPlaylist() bool {
	return strings.HasPrefix(rt.name, hlsFolder) && strings.HasSuffix(rt.name, ".m3u8")
}

// IsHLS reports whether a public path is that of a playlist or of live media in
// one. Their handlers neither flush nor hijack.
func IsHLS(urlPath string) bool {
	return !strings.HasPrefix(urlPath, "/_spillway/") &&
		(strings.Contains(urlPath, "/"+hlsFolder) || strings.HasSuffix(urlPath, ".m3u8"))
}

func (p public) parse(urlPath string) (rt route, ok bool) {
	urlPath = strings.TrimPrefix(urlPath, "/")
	if i := strings.Index(urlPath, "/"+hlsFolder); i >= 0 {
		return route{path: urlPath[:i], name: urlPath[i+1:], serve: public.serveHLS}, true
	}
	if streamPath, name, found := strings.Cut(urlPath, "/_recordings/"); found {
		return route{path: streamPath, name: name, serve: public.serveRecorded}, true
	}
	extension := path.Ext(urlPath)
	rt.path = strings.TrimSuffix(urlPath, extension)
	switch extension {
	case ".flv":
		rt.live = serveFLV
	case ".mp4":
		if parent, ok := p.parentOf(urlPath, thumbnailName); ok {
			rt.path, rt.serve = parent, public.serveThumbnail
		} else {
			rt.live = httplive.MP4.Serve
		}
	case ".html":
		rt.serve = public.serveLivePage
	case ".json":
		rt.serve = public.serveFacts
	case ".m3u8":
		rt.serve = public.serveHLS
		if parent, ok := p.parentOf(urlPath, "index.m3u8", "ll.m3u8"); ok {
			rt.path, rt.name = parent, path.Base(urlPath)
		}
	default:
		return rt, false
	}
	return rt, true
}

// parentOf returns the stream whose folder holds a file of one of the names. A
// stream may itself be called index or ll, but never hides its parent.
func (p public) parentOf(urlPath string, names ...string) (parent string, ok bool) {
	parent, name := path.Split(urlPath)
	parent = strings.TrimSuffix(parent, "/")
	return parent, parent != "" && slices.Contains(names, name) &&
		(p.Hub.Find(parent) != nil || p.Hub.Find(strings.TrimSuffix(urlPath, path.Ext(name))) == nil)
}

// These lie far above any name that the server gives out, and any query that the gate lets through.
const maxName, maxTarget = 128, 16 << 10

func (p public) serveStream(w http.ResponseWriter, r *http.Request) {
	rt, ok := p.parse(p.Config().Unalias(r.URL.Path))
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
		if grant, err := p.Gate.Fetch(r.Context(), p.request(r, rt.path, "hls")); admitted(w, r, &grant, err) {
			rt.serve(p, w, r, rt, &grant)
		}
	}
}

func (p public) serveHLS(w http.ResponseWriter, r *http.Request, rt route, grant *auth.Grant) {
	ctx := r.Context()
	admit := func(names []string) (query string, ok bool) {
		err := p.Gate.Pass(ctx, grant, names)
		if err == nil && strings.HasPrefix(rt.name, hlsFolder) {
			err = p.Gate.Count(grant)
		} else if err == nil {
			err = p.Gate.Join(grant)
		}
		return grant.Query, admitted(w, r, grant, err)
	}
	if p.Cluster != nil {
		if admitted(w, r, grant, p.Gate.Expect(ctx, grant)) {
			p.Cluster.ServeHLS(w, r, grant.Path, rt.name, admit)
		}
		return
	}
	s, err := p.Gate.Open(ctx, grant, nil)
	if errors.Is(err, stream.ErrAbsent) && rt.isMediaPlaylist() {
		// Its player was watching before a restart, and would give up at a 404.
		if back, waitErr := p.Hub.AwaitReturn(ctx, grant.Path); back != nil || waitErr != nil {
			s, err = back, waitErr
		}
	}
	if err != nil {
		admitted(w, r, grant, err)
	} else if query, ok := admit(s.Names()); ok {
		livehls.Of(s).Packager().Serve(w, r, rt.name, query)
	}
}

func (p public) serveLive(w http.ResponseWriter, r *http.Request, rt route) {
	asked := p.request(r, rt.path, "flv")
	if strings.HasSuffix(r.URL.Path, ".mp4") {
		asked.Protocol = "mp4"
	}
	if websocket.IsWebSocketUpgrade(r) {
		asked.Protocol = "websocket"
	}
	life, disconnect := context.WithCancel(p.Life)
	asked.Disconnect = disconnect
	grant, err := p.Gate.Play(r.Context(), asked)
	if !admitted(w, r, &grant, err) {
		disconnect()
		return
	}
	leave := grant.Done // a viewer keeps only this of the grant
	done := func() {
		disconnect()
		leave()
	}
	via := relay.ParseVia(asked.Query.Get(relay.ViaArgument))
	s, err := p.Gate.Open(r.Context(), &grant, via)
	if !admitted(w, r, &grant, err) {
		done()
		return
	}
	if via != nil {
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

func (p public) serveFacts(w http.ResponseWriter, r *http.Request, _ route, grant *auth.Grant) {
	s, err := p.Gate.Open(r.Context(), grant, nil)
	if !admitted(w, r, grant, err) {
		return
	}
	writeJSON(w, http.StatusOK, p.factsOf(r, s))
}

func (s *Services) factsOf(r *http.Request, live *stream.Stream) facts {
	status := live.Status()
	source := status.OnAir()
	f := facts{
		State: status.State, Time: time.Now().UTC(), Tracks: status.Tracks,
		Bitrate: source.Bitrate, FrameRate: source.FrameRate, KeyframeInterval: source.KeyframeInterval,
		PlayerMode: s.playerMode(r, live.Path),
	}
	rtmpAddress, _ := netip.ParseAddrPort(s.Listeners["rtmp"]) // port 0 if the listener is off
	f.RTMPPort = rtmpAddress.Port()
	if rule := s.Config().For(live.Path); s.Recordings != nil && rule.Rewind > 0 && rule.RecordingsPublic {
		f.Rewind, _ = s.Recordings.Status(live.Path)
	}
	return f
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", httpbody.NoStore)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // the client has gone
}
