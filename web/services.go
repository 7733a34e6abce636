// Package web has the HTTP routes: the public ones for viewers, and the admin
// listener's console, API and metrics.
package web

import (
	"context"
	"net/http"

	"spillway/internal/access/auth"
	"spillway/internal/access/connguard"
	"spillway/internal/config"
	"spillway/internal/observe/stats"
	"spillway/internal/transport/cluster"
)

// Services are what the routes serve from.
type Services struct {
	stats.Sources
	// Life ends the viewers whose connections have left the HTTP server.
	Life   context.Context
	Config func() *config.Config
	Gate   *auth.Gate
	Guard  *connguard.Guard
	// Cluster is nil on a single node.
	Cluster *cluster.Cluster
	// Listeners holds the bound addresses, by the name of their setting.
	Listeners map[string]string
	Version   string
}

// Public returns the routes for viewers and other nodes.
func Public(s *Services) http.Handler {
	p := &public{site: newSite(s), life: s.Life, gate: s.Gate, guard: s.Guard, certificate: s.Certificate}
	if s.Cluster != nil {
		p.cluster = s.Cluster
	}
	if s.ACME != nil {
		p.challenges = s.ACME
	}
	return p.routes()
}

func newSite(s *Services) site {
	isRecording := func(path string) (is bool) {
		if s.Recordings != nil {
			is, _ = s.Recordings.Status(path)
		}
		return is
	}
	return site{config: s.Config, listeners: s.Listeners, isDraining: s.Hub.Draining, isRecording: isRecording}
}
