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
	"spillway/internal/transport/relay"
)

// site is what the routes of both listeners know of the server. None of it leads to media.
type site struct {
	config      func() *config.Config
	listeners   map[string]string
	isDraining  func() bool
	isRecording func(path string) bool
}

// public reaches media only through the viewers that its gate admits.
type public struct {
	site
	life        context.Context
	gate        *auth.Gate
	guard       *connguard.Guard
	certificate *connguard.Certificate
	cluster     clusterRoutes // or nil
	challenges  http.Handler  // of ACME, or nil
}

// clusterRoutes serve only a node that has signed its request, or a viewer who has been admitted.
type clusterRoutes interface {
	http.Handler
	ServeHLS(w http.ResponseWriter, r *http.Request, viewer auth.Remote, name string, decided func(error))
}

func (p *public) routes() http.Handler {
	router := chi.NewRouter()
	router.Use(p.cors)
	router.MethodNotAllowed(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Allow", allowedMethods)
		httpbody.Error(w, http.StatusMethodNotAllowed, "only "+allowedMethods+" work here")
	})
	get := func(pattern string, handler http.HandlerFunc) {
		router.Get(pattern, handler)
		router.Head(pattern, handler)
	}
	get("/healthz", p.healthz)
	get(assetPrefix+"*", serveAsset)
	get("/_spillway/player.js", servePlayerScript)
	if p.cluster != nil {
		get(clusterPrefix+"*", p.cluster.ServeHTTP)
	}
	if p.challenges != nil {
		get("/.well-known/acme-challenge/*", p.challenges.ServeHTTP)
	}
	get("/*", p.redirectPages(p.serveStream))
	return router
}

const (
	allowedMethods = "GET, HEAD, OPTIONS"
	clusterPrefix  = "/_spillway/cluster/"
)

var (
	anyOrigin      = []string{"*"}
	exposedHeaders = []string{"Age, Content-Range, Date, ETag"}
)

// cors gives every answer, errors too, what a page on another site needs.
func (p *public) cors(next http.Handler) http.Handler {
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
// It follows the admission and each call of the viewer, since each name of the media may narrow that.
func admitted(w http.ResponseWriter, r *http.Request, viewer *auth.Viewer, err error) bool {
	var audience auth.Audience
	if viewer != nil {
		audience = viewer.Audience()
	} else if denial, ok := errors.AsType[*auth.Denial](err); ok {
		audience = denial.Audience
	}
	if audience.Private {
		httpbody.KeepPrivate(w)
	}
	if verdict, h := audience.Sites, w.Header(); verdict != auth.Unlimited {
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

func (s site) healthz(w http.ResponseWriter, _ *http.Request) {
	if s.isDraining() {
		httpbody.Error(w, http.StatusServiceUnavailable, "draining")
		return
	}
	w.Header().Set("Cache-Control", httpbody.NoStore)
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = w.Write([]byte("ok\n")) // the client has gone
}

func (p *public) request(r *http.Request, path, protocol string) auth.Request {
	asked := auth.Request{
		Path: path, Protocol: protocol, Agent: r.UserAgent(), Site: siteOf(r), CDNSecret: r.Header.Get("X-Cdn-Secret"),
	}
	asked.Address, asked.Forwarded = connguard.ClientOf(r, p.config().TrustedProxies)
	if !asked.Forwarded && asked.CDNSecret != "" { // it matters only for a CDN, and takes a lock
		asked.Forwarded = p.guard.IsProxied(r.RemoteAddr)
	}
	if r.URL.RawQuery != "" {
		asked.Query, asked.RawQuery = r.URL.Query(), r.URL.RawQuery
	}
	return asked
}
