package server

import (
	"context"
	"time"

	"spillway/internal/health"
	"spillway/internal/stream"
	"spillway/internal/webhook"
)

// onEvent leaves a mirrored stream's events to its owner.
func (s *Server) onEvent(e stream.Event) {
	if !e.Source.Mirrors {
		s.webhooks.Send(webhook.Event{Type: string(e.Type), Path: e.Stream.Path, Role: string(e.Source.Role), Cause: e.Cause})
	}
	s.notifyPusher()
}

func (s *Server) notifyPusher() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// watchHealth sends an event when a stream's warnings change.
func (s *Server) watchHealth(ctx context.Context) {
	known := map[string]string{}
	for tick := time.Tick(time.Second); ; {
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
		if s.settings.Load().Webhook == "" {
			continue
		}
		now := map[string]string{}
		for _, st := range s.overview.Streams() {
			for _, f := range st.Health.Findings {
				if f.Level != health.Note {
					now[st.Path] += f.Code + " "
				}
			}
			if live := s.hub.Find(st.Path); now[st.Path] != known[st.Path] && live != nil && !live.Mirrors() {
				s.webhooks.Send(webhook.Event{Type: "stream.health_changed", Path: st.Path, Health: &st.Health})
			}
		}
		known = now
	}
}
