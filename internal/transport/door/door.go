// Package door lets publishers in, whatever their protocol.
package door

import (
	"cmp"
	"context"
	"log/slog"

	"spillway/internal/access/auth"
	"spillway/internal/access/clients"
	"spillway/internal/media/stream"
)

// Door checks a publisher, and makes it a source of its stream.
type Door struct {
	Gate    *auth.Gate
	Publish func(ctx context.Context, path string, info stream.SourceInfo) (stream.Intake, error)
	// Log should be rate-limited.
	Log *slog.Logger
}

// Publisher has been let in, and must be closed.
type Publisher struct {
	// Path is the one asked for, unless a hook has chosen another.
	Path string
	stream.Intake
	done func()
}

// Admit logs any refusal. The peer is the publisher's address and port, for operators to see.
func (d Door) Admit(ctx context.Context, r auth.Request, peer string) (*Publisher, error) {
	grant, err := d.Gate.Publish(ctx, r)
	if err != nil {
		return nil, err
	}
	p := &Publisher{Path: grant.Path, done: grant.Done}
	defer func() {
		if p.Intake == nil { // it was refused, or there has been a panic
			grant.Done()
		}
	}()
	var intake stream.Intake
	role, err := stream.ParseRole(r.Query.Get("role"))
	if err == nil {
		intake, err = d.Publish(ctx, grant.Path, stream.SourceInfo{
			Client: grant.Client, Role: role, Protocol: r.Protocol, Address: peer, Agent: clients.ShortAgent(r.Agent),
			Type: r.Fields.Get("type"), Disconnect: func(error) { r.Disconnect() },
			Query: cmp.Or(r.RawQuery, r.Query.Encode()), Route: r.Route,
		})
	}
	if err != nil {
		d.Log.Warn("publisher refused", "client", grant.Client, "stream", grant.Path, "address", r.Address,
			"cause", err)
		return nil, err
	}
	p.Intake = intake
	return p, nil
}

// Close takes the source away. The cause is nil for a clean end.
func (p *Publisher) Close(cause error) {
	defer p.done()
	p.Intake.Close(cause)
}
