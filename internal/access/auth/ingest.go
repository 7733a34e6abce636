package auth

import (
	"cmp"
	"context"
	"path"
	"strings"
	"unicode"
	"unicode/utf8"

	"spillway/internal/access/clients"
	"spillway/internal/config"
	"spillway/internal/media/stream"
)

// Publisher has been admitted, and is a source of its stream until it is closed.
type Publisher struct {
	// Path is the one asked for, unless a hook has chosen another.
	Path string
	stream.Intake
	connection *connection
}

// Publish admits a publisher, who must be closed. Any error has been logged. It is a [*Denial], or else the reason
// why the stream takes no such source.
func (g *Gate) Publish(ctx context.Context, r Request) (*Publisher, error) {
	c := &connection{gate: g}
	var p *Publisher
	defer func() {
		if p == nil { // it was refused, or there has been a panic
			c.Close()
		}
	}()
	a, err := g.admitPublisher(ctx, c, r)
	if err != nil {
		return nil, err
	}
	var intake stream.Intake
	role, err := stream.ParseRole(r.Query.Get("role"))
	if err == nil {
		disconnect := r.Disconnect
		intake, err = g.media.Ingest(ctx, a.path, stream.SourceInfo{
			Client: a.id, Role: role, Protocol: r.Protocol, Address: r.Peer, Agent: clients.ShortAgent(r.Agent),
			Type: r.Fields.Get("type"), Disconnect: func(error) { disconnect() },
			Query: cmp.Or(r.RawQuery, r.Query.Encode()), Route: r.Route,
		})
	}
	if err != nil {
		g.Log.Warn("publisher refused", "client", a.id, "stream", a.path, "address", r.Address, "cause", err)
		return nil, err
	}
	p = &Publisher{Path: a.path, Intake: intake, connection: c}
	return p, nil
}

// MayPublish is Publish for a client that needs the right and sends no media. The hooks hear it come and go.
func (g *Gate) MayPublish(ctx context.Context, r Request) error {
	c := &connection{gate: g}
	defer c.Close()
	_, err := g.admitPublisher(ctx, c, r)
	return err
}

// Stream returns the one that the publisher feeds, or nil if another node owns it.
func (p *Publisher) Stream() *stream.Stream {
	if s := p.connection.gate.media.Hub.Find(p.Path); s != nil && s.Kind().IsOwned() {
		return s
	}
	return nil
}

// Close takes the source away, and frees its place under the limits. The cause is nil for a clean end.
func (p *Publisher) Close(cause error) {
	defer p.connection.Close()
	p.Intake.Close(cause)
}

func (g *Gate) admitPublisher(ctx context.Context, c *connection, r Request) (*admission, error) {
	a := &admission{request: r, path: r.Path, id: g.clients.NewID()}
	settings := g.Config()
	rule := settings.For(r.Path)
	err := checkPublishRequest(r, rule)
	if err == nil {
		err = a.checkPublisher(settings, rule)
	}
	if err == nil {
		a.path, err = g.consult(ctx, &c.session, a.id, r, callFor(clients.Publisher, rule))
	}
	if err == nil { // a hook may have been asked about a stream key that is no name
		err = checkPath(a.path)
	}
	if err == nil { // the hook has vouched for the new name, but not for the address
		renamed := settings.For(a.path)
		err = checkAddress(r.Address, renamed.PublishAllow, renamed.PublishDeny)
		if err == nil && renamed != rule && renamed.SRTPassphrase != "" {
			err = checkPassphrase(renamed, r)
		}
	}
	if err == nil {
		err = c.register(a, clients.Publisher)
	}
	if rule.OnPublish != "" {
		a.request.Path = path.Dir(r.Path) // for the log, as back ends often take the name as the secret
	}
	return a, g.refuse(err, clients.Publisher, a)
}

// checkPublishRequest lets any printable stream key reach a back end, which may give the stream another name.
func checkPublishRequest(r Request, rule *config.Rule) error {
	const maxKey = 1 << 10
	app, key := path.Split(r.Path)
	if rule.OnPublish != "" && key != "" && len(key) <= maxKey && utf8.ValidString(key) &&
		!strings.ContainsFunc(key, unicode.IsControl) {
		r.Path = app + "key"
	}
	return checkRequest(r)
}
