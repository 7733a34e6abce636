package acmecert

import (
	"crypto/tls"
	"net/http"
	"slices"
	"strings"

	"github.com/mholt/acmez/v3"

	"spillway/internal/httpx/httpbody"
)

// ServeHTTP answers the authority's requests under /.well-known/acme-challenge/, for this node or another. It does
// not go by the Host header, which a proxy may have replaced.
func (m *Manager) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", httpbody.NoStore)
	named := r.WithContext(r.Context())
	for _, n := range m.names {
		if named.Host = n.name; m.issuer.HandleHTTPChallenge(w, named) {
			return
		}
	}
	http.Error(w, "there is no such challenge", http.StatusNotFound)
}

// ConfigForClient returns the settings for the authority's own handshake, and nil for any other.
func (m *Manager) ConfigForClient(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	isAsked := func(n *name) bool { return strings.EqualFold(n.name, hello.ServerName) }
	protocols := hello.SupportedProtos
	if len(protocols) != 1 || protocols[0] != acmez.ACMETLS1Protocol || !slices.ContainsFunc(m.names, isAsked) {
		return nil, nil
	}
	return m.magic.TLSConfig(), nil
}
