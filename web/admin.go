package web

import (
	_ "embed"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"strings"

	"github.com/go-chi/chi/v5"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"spillway/internal/access/auth"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/observe/stats"
)

//go:embed openapi.yaml
var openAPI []byte

type admin struct {
	*Services
	site
}

// Admin returns the routes of the console, the API, the metrics and the profiles.
func Admin(s *Services) http.Handler {
	a := admin{s, newSite(s)}
	router := chi.NewRouter()
	router.Get("/healthz", a.healthz)
	router.Head("/healthz", a.healthz)
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(
		stats.Collector{Sources: s.Sources, Version: s.Version, Refusals: s.Gate.Refusals.Load},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	router.Group(func(r chi.Router) {
		r.Use(a.guard)
		r.Get("/", func(w http.ResponseWriter, r *http.Request) {
			servePage(w, r, "console.html", page{Title: "Spillway"}, "; frame-ancestors 'none'")
		})
		r.Get(assetPrefix+"*", serveAsset)
		r.Handle("/metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
		// pprof's cmdline is left out, since flags hold secrets.
		r.Get("/debug/pprof/*", pprof.Index)
		r.Get("/debug/pprof/profile", pprof.Profile)
		r.Get("/debug/pprof/trace", pprof.Trace)
		r.Route("/api/v1", a.routes)
	})
	return router
}

// guard keeps other sites' pages out. With no token, it also wants a Host that
// DNS rebinding cannot give.
func (a admin) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token := a.Config().AdminToken
		switch {
		case fromOtherSite(r):
			apiError(w, http.StatusForbidden, "a page of another site may not use the admin listener")
		case token == "" && !isLocalHost(r.Host):
			apiError(w, http.StatusForbidden,
				"without an admin-token, the Host must be localhost or a loopback address")
		case token != "" && !auth.Equal(presentedToken(r), token):
			w.Header().Set("WWW-Authenticate", `Basic realm="Spillway: any user, with the admin token as the password"`)
			apiError(w, http.StatusUnauthorized, "send the admin token as a bearer token, or as the password")
		default:
			httpbody.KeepPrivate(w)
			next.ServeHTTP(w, r)
		}
	})
}

// fromOtherSite lets a link to the console through, as opening it changes nothing.
func fromOtherSite(r *http.Request) bool {
	if r.Header["Origin"] != nil {
		return !siteOf(r).IsOwnOrigin()
	}
	switch r.Header.Get("Sec-Fetch-Site") {
	case "", "none", "same-origin":
		return false
	}
	return r.URL.Path != "/" || r.Header.Get("Sec-Fetch-Mode") != "navigate"
}

func isLocalHost(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	addr, _ := netip.ParseAddr(strings.Trim(host, "[]"))
	return addr.IsLoopback() || strings.EqualFold(host, "localhost")
}

func presentedToken(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return password
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return token
}
