package web

import (
	"cmp"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"errors"
	"html/template"
	"io/fs"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"

	"spillway/internal/access/auth"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/record"
)

const assetPrefix = "/_spillway/assets/"

//go:embed assets pages
var files embed.FS

//go:embed player.js
var playerScript string

//go:embed assets/early.js
var earlyScript template.JS

// earlyScriptSource lets a Content Security Policy allow that script inline, and no other.
var earlyScriptSource = sync.OnceValue(func() string {
	sum := sha256.Sum256([]byte(earlyScript))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
})

var pages = template.Must(template.ParseFS(files, "pages/*.html"))

const cdn = "https://cdn.jsdelivr.net"

// libraries are embedded by `make`. A plain `go build` leaves the browser to load the same versions from a CDN.
var libraries = map[string]string{
	"players/hls.min.js": cdn + "/npm/hls.js@1.7.5/dist/hls.min.js",
	"players/mpegts.js":  cdn + "/npm/mpegts.js@1.8.2/dist/mpegts.js",
}

// page is what a template is given.
type page struct {
	Title, PlayerMode string
	Embed             bool
	Assets            string
	Modules           []string
	Inline            template.JS // comes before the style sheet, which it would wait for
}

// modules are those that the player needs at once. A page names them, so that they load side by side.
var modules = sync.OnceValue(func() (names []string) {
	for _, match := range regexp.MustCompile(`"\./assets/(.*)"`).FindAllStringSubmatch(playerScript, -1) {
		names = append(names, match[1])
	}
	return append(names, "dom.js", "words.js")
})

func servePage(w http.ResponseWriter, r *http.Request, name string, values page, frameAncestors string) {
	scriptSources := "'self'"
	if assets()["players/hls.min.js"] == nil {
		scriptSources += " " + cdn
	}
	if values.Inline != "" {
		scriptSources += " " + earlyScriptSource()
	}
	h := w.Header()
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("Cache-Control", "private, no-cache")
	h.Set("Referrer-Policy", "same-origin") // the URL may hold a token
	h.Set("Content-Security-Policy", "default-src 'self'; media-src 'self' blob:; worker-src blob:; "+
		"img-src 'self' data:; connect-src 'self' ws: wss:; base-uri 'none'; script-src "+scriptSources+frameAncestors)
	// A relative root keeps the page working under a proxy's prefix.
	root := "./" + strings.Repeat("../", strings.Count(r.URL.EscapedPath(), "/")-1)
	values.Assets, values.Modules = root+assetPrefix[1:], modules()
	_ = pages.ExecuteTemplate(w, name, values) // the client has gone
}

// serveLivePage may come before the stream.
func (p *public) serveLivePage(w http.ResponseWriter, r *http.Request, rt route, viewer *auth.Viewer) {
	names, err := viewer.Names(r.Context())
	if !admitted(w, r, viewer, err) {
		return
	}
	values := page{Title: rt.path, PlayerMode: p.playerMode(r, viewer.Path())}
	if values.PlayerMode == "mp4" {
		values.Inline = earlyScript
	}
	p.servePlayer(w, r, values, append(names, rt.path))
}

// serveRecordingPage leaves it to the page to say that there is no such recording.
func (p *public) serveRecordingPage(w http.ResponseWriter, r *http.Request, rt route, viewer *auth.Viewer) {
	names, err := viewer.RecordingNames(r.Context(), p.selector(viewer.Path(), rt.name))
	if errors.Is(err, record.ErrNotFound) || admitted(w, r, viewer, err) {
		p.servePlayer(w, r, page{Title: rt.path, PlayerMode: p.playerMode(r, viewer.Path())}, append(names, rt.path))
	}
}

// servePlayer lets only those sites frame the page that every name allows: its own requests come from this server.
func (p *public) servePlayer(w http.ResponseWriter, r *http.Request, values page, names []string) {
	var policies []string
	for _, name := range names {
		if rule := p.config().For(name); rule.LimitsSites() {
			policies = append(policies, "frame-ancestors 'self' "+strings.Join(rule.AllowedOrigins, " "))
		}
	}
	ancestors := ""
	if slices.Sort(policies); len(policies) > 0 {
		ancestors = "; " + strings.Join(slices.Compact(policies), ", ") // a comma starts a further policy
	}
	values.Embed = r.URL.Query().Has("embed")
	servePage(w, r, "player.html", values, ancestors)
}

// cdnFields are those that CDNs add to a request, and that a plain proxy or load balancer does not.
var cdnFields = []string{
	"X-Cdn-Secret", "Cdn-Loop", "Cf-Ray", "X-Amz-Cf-Id", "Fastly-Ff", "Akamai-Origin-Hop", "X-Azure-Fdid", "X-Varnish",
}

// playerMode returns the player's first choice. A WebSocket would pass by a CDN's cache.
func (s site) playerMode(r *http.Request, streamPath string) string {
	if mode := s.config().For(streamPath).PlayerMode; mode != "auto" {
		return mode
	}
	if slices.ContainsFunc(cdnFields, func(name string) bool { return r.Header[name] != nil }) {
		return "ll"
	}
	return "mp4"
}

var assets = sync.OnceValue(func() map[string]*httpbody.Text {
	all := map[string]*httpbody.Text{}
	_ = fs.WalkDir(files, "assets", func(name string, _ fs.DirEntry, _ error) error {
		if data, err := files.ReadFile(name); err == nil {
			all[strings.TrimPrefix(name, "assets/")] = httpbody.NewText(data, "",
				cmp.Or(assetTypes[path.Ext(name)], "text/plain")+"; charset=utf-8")
		}
		return nil
	})
	return all
})

var playerEntry = httpbody.NewText([]byte(playerScript), "", "text/javascript; charset=utf-8")

var revalidated = []string{"public, no-cache"}

func servePlayerScript(w http.ResponseWriter, r *http.Request) {
	playerEntry.Send(w, r, "", revalidated)
}

// assetTypes are fixed, since a system's own table may be wrong.
var assetTypes = map[string]string{".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}

func serveAsset(w http.ResponseWriter, r *http.Request) {
	name := strings.TrimPrefix(r.URL.Path, assetPrefix)
	a := assets()[name]
	if a == nil && libraries[name] != "" {
		http.Redirect(w, r, libraries[name], http.StatusFound)
		return
	}
	if a == nil {
		httpbody.Error(w, http.StatusNotFound, "there is no such file")
		return
	}
	a.Send(w, r, "", revalidated)
}
