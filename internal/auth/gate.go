// Package auth is the one check that every protocol and every object passes.
package auth

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"spillway/internal/clients"
	"spillway/internal/config"
	"spillway/internal/stream"
)

// Request is someone asking for a path.
type Request struct {
	// Path has been decoded once.
	Path     string
	Query    url.Values
	Address  netip.Addr
	Protocol string
	Agent    string
	// Disconnect ends the client, and must not wait.
	Disconnect func()

	// Login is what an RTMP client answered to a challenge.
	Login Login
	// PageURL is the Referer header.
	PageURL string
	// CDNSecret is the X-CDN-Secret header.
	CDNSecret string
	// Fields are those of a hook's form that only the protocol knows.
	Fields url.Values
}

// Grant lets a request through.
type Grant struct {
	// Path is the stream to use, which a hook may have changed.
	Path string
	// Query is what the viewer's next requests must carry.
	Query string
	// Done must be called when a publisher or a connected viewer leaves.
	Done func()

	visit *visit // or nil
}

// Denial is a refusal. Its reason is safe to show and to log.
type Denial struct {
	Status int // of HTTP
	Reason string
}

func (d *Denial) Error() string { return d.Reason }

func unauthorized(reason string) error { return &Denial{http.StatusUnauthorized, reason} }
func forbidden(reason string) error    { return &Denial{http.StatusForbidden, reason} }

// Gate decides by the settings of the moment. Set its fields, then call Run.
type Gate struct {
	Config  func() *config.Config
	Clients *clients.Registry
	// Log should be rate-limited.
	Log *slog.Logger

	// Refusals counts the denials.
	Refusals atomic.Int64

	challenges challenges
	visits     visits
	hooks      hooks
}

// Equal compares secrets in a time that tells nothing of them.
func Equal(a, b string) bool {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:]) == 1
}

// Publish admits a publisher.
func (g *Gate) Publish(ctx context.Context, r Request) (Grant, error) {
	rule := g.Config().For(r.Path)
	grant, err := Grant{}, checkPublisher(rule, r)
	if err == nil {
		grant, err = g.admit(ctx, r, clients.Publisher, rule)
	}
	if rule.OnPublish != "" {
		r.Path = path.Dir(r.Path) // back ends often take the name as the secret
	}
	return grant, g.noted(err, "publisher refused", r)
}

// Play admits a viewer who stays connected.
func (g *Gate) Play(ctx context.Context, r Request) (Grant, error) {
	rule := g.Config().For(r.Path)
	grant, err := Grant{}, checkViewer(rule, r)
	if err == nil {
		grant, err = g.admit(ctx, r, clients.Viewer, rule)
	}
	return grant, g.noted(err, "viewer refused", r)
}

// Fetch admits one of a viewer's many requests, as for HLS. Requests that are
// alike are one visit to the hooks. Call [Gate.Count] too before sending media.
func (g *Gate) Fetch(ctx context.Context, r Request) (Grant, error) {
	settings := g.Config()
	rule := settings.For(r.Path)
	if err := checkViewer(rule, r); err != nil {
		return Grant{}, g.noted(err, "viewer refused", r)
	}
	if fromCDN(rule, r) {
		return Grant{Path: r.Path}, nil
	}
	query := carriedQuery(rule, r.Query)
	if callFor(clients.Viewer, rule).isEmpty() && settings.MaxViewers == 0 && settings.MaxViewersPerAddress == 0 {
		return Grant{Path: r.Path, Query: query}, nil
	}
	v, err := g.visit(ctx, r, rule, query)
	if err != nil {
		return Grant{}, g.noted(err, "viewer refused", r)
	}
	return Grant{Path: v.client.Path, Query: query, visit: v}, nil
}

// Count holds a grant of Fetch against the limits on viewers. It is a step of
// its own so that a page, or a request for an absent stream, takes nobody's place.
func (g *Gate) Count(grant Grant) error {
	if grant.visit == nil {
		return nil
	}
	c := grant.visit.client
	return g.noted(g.seat(grant.visit), "viewer refused", Request{Path: c.Path, Address: c.Address, Protocol: c.Protocol})
}

func (g *Gate) noted(err error, message string, r Request) error {
	if err != nil {
		if g.mayHoldSecret(r.Path) {
			r.Path = ""
		}
		g.Refusals.Add(1)
		g.Log.Warn(message, "stream", r.Path, "address", r.Address, "protocol", r.Protocol, "cause", err)
	}
	return err
}

// mayHoldSecret is for those who put a key where the name belongs, which OBS calls the stream key.
func (g *Gate) mayHoldSecret(streamPath string) bool {
	holds := func(secret string) bool { return secret != "" && strings.Contains(streamPath, secret) }
	return stream.CheckPath(streamPath) != nil || slices.ContainsFunc(g.Config().Rules(), func(rule *config.Rule) bool {
		return holds(rule.PublishKey) || holds(rule.PublishPassword) || holds(rule.PlaySecret)
	})
}

func checkPlace(r Request, allow, deny config.Networks) error {
	if err := stream.CheckPath(r.Path); err != nil {
		return &Denial{http.StatusNotFound, err.Error()}
	}
	if deny.Contains(r.Address) || len(allow) > 0 && !allow.Contains(r.Address) {
		return forbidden("this address is not allowed")
	}
	return nil
}

func checkPublisher(rule *config.Rule, r Request) error {
	if err := checkPlace(r, rule.PublishAllow, rule.PublishDeny); err != nil {
		return err
	}
	keys := r.Query["key"]
	switch {
	case rule.PublishKey == "" && rule.PublishUser == "":
	case rule.PublishKey != "" && slices.ContainsFunc(keys, func(key string) bool { return Equal(key, rule.PublishKey) }):
	case r.Login.proves(rule):
	case rule.PublishKey == "":
		return unauthorized("this stream needs its user and password")
	case len(keys) == 0:
		return unauthorized("this stream needs a key: add ?key=… to its name")
	default:
		return forbidden("the key is wrong")
	}
	return nil
}

func fromCDN(rule *config.Rule, r Request) bool {
	return rule.CDNSecret != "" && Equal(r.CDNSecret, rule.CDNSecret)
}

func checkViewer(rule *config.Rule, r Request) error {
	if err := checkPlace(r, rule.PlayAllow, rule.PlayDeny); err != nil {
		return err
	}
	if rule.PlaySecret == "" || fromCDN(rule, r) {
		return nil
	}
	return checkToken(r.Query.Get("token"), rule.PlaySecret, r.Path)
}

// carriedQuery is empty unless it must not be, so that viewers share URLs.
func carriedQuery(rule *config.Rule, query url.Values) string {
	if rule.OnPlay == "" && rule.PlaySecret == "" {
		return ""
	}
	carried := url.Values{}
	for name, values := range query {
		if name == "token" || rule.OnPlay != "" && !strings.HasPrefix(name, "_HLS_") {
			carried[name] = values
		}
	}
	return carried.Encode()
}

func (g *Gate) admit(ctx context.Context, r Request, kind clients.Kind, rule *config.Rule) (Grant, error) {
	call := callFor(kind, rule)
	if kind == clients.Viewer && fromCDN(rule, r) {
		call = hookCall{}
	}
	form := g.form(r, call)
	streamPath, err := g.ask(ctx, call, form, r.Path)
	if err != nil {
		return Grant{}, err
	}
	leave, err := g.enter(r.client(kind, streamPath))
	if err != nil {
		g.tell(call, form)
		return Grant{}, err
	}
	if form == nil {
		return Grant{Path: streamPath, Done: leave}, nil
	}
	return Grant{Path: streamPath, Done: sync.OnceFunc(func() {
		leave()
		g.tell(call, form)
	})}, nil
}

func (r Request) client(kind clients.Kind, streamPath string) clients.Client {
	return clients.Client{Kind: kind, Protocol: r.Protocol, Path: streamPath, Address: r.Address, Agent: r.Agent, Disconnect: r.Disconnect}
}

func (g *Gate) enter(c clients.Client) (leave func(), _ error) {
	leave, err := g.Clients.Admit(c)
	if err != nil {
		return nil, &Denial{http.StatusTooManyRequests, err.Error()}
	}
	return leave, nil
}
