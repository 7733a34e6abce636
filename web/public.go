// Package web has the HTTP routes: the public ones for viewers, and the admin
// listener's console, API and metrics.
package web

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/go-chi/chi/v5"

	"spillway/internal/access/auth"
	"spillway/internal/access/connguard"
	"spillway/internal/config"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/stream"
	"spillway/internal/observe/stats"
	"spillway/internal/transport/cluster"
	"spillway/internal/transport/relay"
)

// Services are what the routes serve from.
type Services struct {
	stats.Sources
	// Life ends the viewers whose connections have left the HTTP server.
	Life    context.Context
	Config  func() *config.Config
	Gate    *auth.Gate
	Guard   *connguard.Guard
	Streams *stream.Hub
	// Cluster is nil on a single node.
	Cluster *cluster.Cluster
	// Listeners holds the bound addresses, by the name of their setting.
	Listeners map[string]string
	Version   string
}

type public struct{ *Services }

// Public returns the routes for viewers and other nodes.
func Public(s *Services) http.Handler {
	p, router := public{s}, chi.NewRouter()
	router.Use(p.cors)
	router.MethodNotAllowed(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Allow", allowedMethods)
		httpbody.Error(w, http.StatusMethodNotAllowed, "only "+allowedMethods+" work here")
	})
	get := func(pattern string, handler http.HandlerFunc) {
		router.Get(pattern, handler)
		router.Head(pattern, handler)
	}
	get("/healthz", s.healthz)
	get(assetPrefix+"*", serveAsset)
	get("/_spillway/player.js", servePlayerScript)
	if s.Cluster != nil {
		get("/_spillway/cluster/*", s.Cluster.ServeHTTP)
	}
	if s.ACME != nil {
		get("/.well-known/acme-challenge/*", s.ACME.ServeHTTP)
	}
	get("/*", p.redirectPages(p.serveStream))
	return router
}

const allowedMethods = "GET, HEAD, OPTIONS"

var (
	anyOrigin      = []string{"*"}
	exposedHeaders = []string{"Age, Content-Range, Date, ETag"}
)

// cors gives every answer, errors too, what a page on another site needs.
func (p public) cors(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h["Access-Control-Allow-Origin"] = anyOrigin
		if r.Method != http.MethodOptions {
			h["Access-Control-Expose-Headers"] = exposedHeaders
			next.ServeHTTP(w, r)
			return
		}
		h.Set("Access-Control-Allow-Methods", allowedMethods)
		h.Set("Access-Control-Allow-Headers", "*")
		h.Set("Access-Control-Max-Age", "86400")
		w.WriteHeader(http.StatusNoContent)
	})
}

var (
	varyByOrigin = []string{"Origin"}
	varyBySite   = []string{"Origin, Sec-Fetch-Site, Referer"}
)

// admitted tells browsers and caches who else may have the answer, and answers for itself if there is an error.
// It follows each step of the gate, since each name of the media may narrow that.
func admitted(w http.ResponseWriter, r *http.Request, grant *auth.Grant, err error) bool {
	if grant.Audience.Private {
		httpbody.KeepPrivate(w)
	}
	if verdict, h := grant.Audience.Sites, w.Header(); verdict != auth.Unlimited {
		h["Vary"] = varyBySite
		if isPage(r) {
			h["Vary"] = varyByOrigin
		}
		h.Del("Access-Control-Allow-Origin")
		if origin := r.Header.Get("Origin"); origin != "" && verdict != auth.Refused {
			h.Set("Access-Control-Allow-Origin", origin)
		}
		if verdict == auth.Unproven {
			h.Set("Cross-Origin-Resource-Policy", "same-origin")
			h.Set("Content-Security-Policy", "frame-ancestors 'self'")
		}
	}
	if err != nil {
		failWith(w, err)
	}
	return err == nil
}

func isPage(r *http.Request) bool {
	return strings.HasSuffix(r.URL.Path, ".html")
}

func siteOf(r *http.Request) auth.Site {
	h := r.Header
	return auth.Site{
		Origin: h.Get("Origin"), Referer: r.Referer(), FetchSite: h.Get("Sec-Fetch-Site"), Host: r.Host,
		Opens: h.Get("Sec-Fetch-Dest") == "document", WantsPage: isPage(r),
	}
}

func failWith(w http.ResponseWriter, err error) {
	status := http.StatusNotFound
	if denial, ok := errors.AsType[*auth.Denial](err); ok {
		status = denial.Status
	} else if errors.Is(err, relay.ErrLoop) {
		status = http.StatusLoopDetected
	} else if errors.Is(err, stream.ErrNotBack) {
		status = http.StatusServiceUnavailable
	}
	httpbody.Error(w, status, err.Error())
}

func (s *Services) healthz(w http.ResponseWriter, _ *http.Request) {
	if s.Hub.Draining() {
		httpbody.Error(w, http.StatusServiceUnavailable, "draining")
		return
	}
	w.Header().Set("Cache-Control", httpbody.NoStore)
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = w.Write([]byte("ok\n")) // the client has gone
}

func (p public) request(r *http.Request, path, protocol string) auth.Request {
	asked := auth.Request{
		Path: path, Protocol: protocol, Agent: r.UserAgent(), Site: siteOf(r), CDNSecret: r.Header.Get("X-Cdn-Secret"),
	}
	asked.Address, asked.Forwarded = connguard.ClientOf(r, p.Config().TrustedProxies)
	if !asked.Forwarded && asked.CDNSecret != "" { // it matters only for a CDN, and takes a lock
		asked.Forwarded = p.Guard.IsProxied(r.RemoteAddr)
	}
	if r.URL.RawQuery != "" {
		asked.Query, asked.RawQuery = r.URL.Query(), r.URL.RawQuery
	}
	return asked
}
