// Package web has the HTTP routes: the public ones for viewers, and the admin
// listener's console, API and metrics.
package web

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/go-chi/chi/v5"

	"spillway/internal/auth"
	"spillway/internal/cluster"
	"spillway/internal/config"
	"spillway/internal/httpbody"
	"spillway/internal/listen"
	"spillway/internal/overview"
	"spillway/internal/relay"
	"spillway/internal/stream"
)

// Services are what the routes serve from.
type Services struct {
	overview.Sources
	// Life ends the viewers whose connections have left the HTTP server.
	Life    context.Context
	Config  func() *config.Config
	Gate    *auth.Gate
	Streams *relay.Puller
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
	if s.Cluster != nil {
		get("/_spillway/cluster/*", s.Cluster.ServeHTTP)
	}
	get("/*", p.serveStream)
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

// allowOrigin narrows the CORS answer, and refuses too, since browsers apply
// no CORS to a WebSocket.
func allowOrigin(w http.ResponseWriter, r *http.Request, allowed []string) bool {
	if len(allowed) == 0 || slices.Contains(allowed, "*") {
		return true
	}
	h, origin := w.Header(), r.Header.Get("Origin")
	h.Add("Vary", "Origin")
	h.Del("Access-Control-Allow-Origin")
	if origin == "" {
		return true
	}
	if !sameOrigin(r) && !slices.ContainsFunc(allowed, func(a string) bool { return originMatches(a, origin) }) {
		httpbody.Error(w, http.StatusForbidden, "pages of this site may not play the stream")
		return false
	}
	h.Set("Access-Control-Allow-Origin", origin)
	return true
}

// originMatches lets https://*.example.com stand for any host under that one.
func originMatches(allowed, origin string) bool {
	allowed, origin = strings.ToLower(allowed), strings.ToLower(origin)
	if scheme, domain, isWild := strings.Cut(allowed, "://*."); isWild {
		return strings.HasPrefix(origin, scheme+"://") && strings.HasSuffix(origin, "."+domain)
	}
	return allowed == origin
}

func sameOrigin(r *http.Request) bool {
	if r.Header.Get("Sec-Fetch-Site") == "same-origin" {
		return true // the browser knows, even if a proxy has changed the Host
	}
	origin, err := url.Parse(r.Header.Get("Origin"))
	return err == nil && strings.EqualFold(origin.Host, r.Host)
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
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = w.Write([]byte("ok\n")) // the client has gone
}

func (p public) request(r *http.Request, path, protocol string) auth.Request {
	asked := auth.Request{
		Path: path, Protocol: protocol, Address: listen.ClientOf(r, p.Config().TrustedProxies),
		Agent: r.UserAgent(), PageURL: r.Referer(), CDNSecret: r.Header.Get("X-Cdn-Secret"),
	}
	if r.URL.RawQuery != "" {
		asked.Query = r.URL.Query()
	}
	return asked
}
