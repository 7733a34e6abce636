package web

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"spillway/internal/httpx/httpbody"
)

// secureURL returns where a page of the domain that was asked for over plain HTTP is served over HTTPS, or "".
// Media stays where it is, since CDNs, edges and other nodes fetch it, and not every player follows a redirect.
func (p *public) secureURL(r *http.Request) string {
	if r.TLS != nil || !isPage(r) || p.config().PublicURL != "" ||
		strings.EqualFold(r.Header.Get("X-Forwarded-Proto"), "https") {
		return ""
	}
	asked := url.URL{Host: r.Host}
	host := strings.ToLower(strings.TrimSuffix(asked.Hostname(), "."))
	secure, err := netip.ParseAddrPort(p.listeners["https"])
	pair := p.certificate.For(host)
	if err != nil || !slices.Contains(p.config().Domain, host) ||
		pair == nil || pair.Leaf.VerifyHostname(host) != nil || time.Now().After(pair.Leaf.NotAfter) {
		return ""
	}
	// If port 80 has led to another one, the ports are mapped, and 443 is taken to be so too.
	mapped := asked.Port() == "" && !strings.HasSuffix(p.listeners["http"], ":80")
	if secure.Port() != 443 && !mapped {
		host = net.JoinHostPort(host, strconv.Itoa(int(secure.Port())))
	}
	return "https://" + host + r.URL.RequestURI()
}

// redirectPages does not do so for good, so that browsers come back if the certificate is lost.
func (p *public) redirectPages(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if target := p.secureURL(r); target != "" {
			w.Header().Set("Cache-Control", httpbody.NoStore)
			http.Redirect(w, r, target, http.StatusTemporaryRedirect)
			return
		}
		next(w, r)
	}
}
