package server

import (
	"context"
	"time"

	"spillway/internal/media/stream"
	"spillway/internal/observe/health"
	"spillway/internal/observe/webhook"
)

// onEvent leaves the events of a copy to the node that owns the stream.
func (s *Server) onEvent(e stream.Event) {
	if e.Source.Kind.IsOwned() {
		s.webhooks.Send(webhook.Event{
			Type: string(e.Type), Path: e.Stream.Path, Client: e.Source.Client, Role: string(e.Source.Role),
			Cause: e.Cause,
		})
	}
	s.notifyPusher()
}

func (s *Server) notifyPusher() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// watchStreams counts the viewers each second, and sends an event when a stream's warnings change.
func (s *Server) watchStreams(ctx context.Context) {
	known := map[string]string{}
	for tick := time.Tick(time.Second); ; {
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
		streams, now := s.stats.Streams(), map[string]string{}
		s.stats.Audience.Record(streams)
		for _, st := range streams {
			now[st.Path] = warnings(st.Health)
			if now[st.Path] == known[st.Path] {
				continue
			}
			if live := s.hub.Find(st.Path); live != nil && live.Kind().IsOwned() {
				s.webhooks.Send(webhook.Event{Type: "stream.health_changed", Path: st.Path, Health: &st.Health})
			}
		}
		known = now
	}
}

// warnings leaves out the messages, whose figures change all the time.
func warnings(report health.Report) (codes string) {
	for _, f := range report.Findings {
		if f.Level != health.Note {
			codes += f.Code + " "
		}
	}
	return codes
}
