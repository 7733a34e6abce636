// Package stats puts together all that is known of the streams, for the
// API, the metrics and the webhooks.
package stats

import (
	"fmt"

	"spillway/internal/access/acmecert"
	"spillway/internal/access/auth"
	"spillway/internal/access/budget"
	"spillway/internal/access/clients"
	"spillway/internal/access/connguard"
	"spillway/internal/media/livehls"
	"spillway/internal/media/record"
	"spillway/internal/media/stream"
	"spillway/internal/observe/health"
	"spillway/internal/observe/webhook"
	"spillway/internal/transport/cluster"
	"spillway/internal/transport/relay"
)

// Stream is one stream, from every side.
type Stream struct {
	stream.Status
	Viewers   Viewers            `json:"viewers"`
	Health    health.Report      `json:"health"`
	Recording bool               `json:"recording"`
	Pushes    []relay.PushStatus `json:"pushes"`
}

// Viewers are counted, but for those of HLS, which are estimated.
type Viewers struct {
	Total     int `json:"total"`
	HLS       int `json:"hls"`
	FLV       int `json:"flv"`
	MP4       int `json:"mp4"`
	WebSocket int `json:"websocket"`
	RTMP      int `json:"rtmp"`
}

// Sources are where the facts come from.
type Sources struct {
	Hub         *stream.Hub
	Clients     *clients.Registry
	Pulls       *relay.Puller
	Pushes      *relay.Pusher
	Audience    *Audience
	Webhooks    *webhook.Sender
	HookOutages func() []auth.HookOutage
	// Recordings is nil if there are none.
	Recordings *record.Store

	Memory      *budget.Budget
	Certificate *connguard.Certificate
	// ACME is nil unless the server gets its own certificate.
	ACME *acmecert.Manager
	// Membership is nil on a single node.
	Membership *cluster.Cluster
}

// Streams describes those that have not ended, by path.
func (o Sources) Streams() []Stream { return o.describe(o.Hub.Streams()) }

// Stream describes just one.
func (o Sources) Stream(s *stream.Stream) Stream { return o.describe([]*stream.Stream{s})[0] }

func (o Sources) describe(streams []*stream.Stream) []Stream {
	list, index := []Stream{}, map[string]int{}
	for _, s := range streams {
		status := s.Status()
		index[s.Path] = len(list)
		list = append(list, Stream{
			Status: status, Viewers: Viewers{HLS: status.Pollers}, Pushes: []relay.PushStatus{},
		})
	}
	o.Clients.Each(func(c *clients.Client) {
		if i, ok := index[c.Path]; ok && c.Kind == clients.Viewer {
			list[i].Viewers.count(c.Protocol)
		}
	})
	for _, push := range o.Pushes.List() {
		if i, ok := index[push.Path]; ok {
			list[i].Pushes = append(list[i].Pushes, push)
		}
	}
	for i := range list {
		s := &list[i]
		s.Viewers.Total = s.Viewers.HLS + s.Viewers.FLV + s.Viewers.MP4 + s.Viewers.WebSocket + s.Viewers.RTMP
		s.Health = health.Check(s.Status, livehls.Of(streams[i]).Packager().Stats(), o.findings(s)...)
	}
	return list
}

func (v *Viewers) count(protocol string) {
	switch protocol {
	case "flv":
		v.FLV++
	case "mp4":
		v.MP4++
	case "websocket":
		v.WebSocket++
	case "rtmp", "rtmps":
		v.RTMP++
	}
}

func (o Sources) findings(s *Stream) (findings []health.Finding) {
	if o.Recordings != nil {
		var problem error
		if s.Recording, problem = o.Recordings.Status(s.Path); problem != nil {
			findings = append(findings, health.Finding{Code: "recording_stopped", Level: health.Bad,
				Message: fmt.Sprintf("Recording has stopped: %v. Viewers are not affected. Check the free space and "+
					"the permissions of record-dir, and it resumes by itself.", problem)})
		} else if o.Recordings.LostFile(s.Path) {
			findings = append(findings, health.Finding{Code: "recording_file_lost", Level: health.Warning,
				Message: "The file that was being recorded has been deleted or moved. Recording goes on in a new one."})
		}
	}
	return append(findings, pushFindings(s.Pushes)...)
}
