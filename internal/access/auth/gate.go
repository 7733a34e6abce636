// Package auth admits viewers and publishers, whatever their protocol.
//
// [Gate.Play] returns a [Viewer], and [Gate.Publish] a [Publisher]. These handles are the only way from a public
// route to media, as a route is given the gate and neither the hub nor the recordings.
//
// A guard belongs to the media, not to the URL. A viewer first passes the rule of the path that it asks for, and
// then, inside whichever method gives it media, that of every other name which the media has.
//
// The locks are taken in the order visits.mu, then notices.mu or that of the client registry. None is held while a
// hook is called or the hub is asked.
package auth

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"spillway/internal/access/clients"
	"spillway/internal/config"
	"spillway/internal/media/record"
	"spillway/internal/media/stream"
)

// maxQuery is twice what a signed CDN URL reaches. A query is repeated in each
// URI of a playlist, and is kept for the done hooks.
const maxQuery = 4 << 10

// Request is someone asking for a path.
type Request struct {
	// Path has been decoded once.
	Path  string
	Query url.Values
	// RawQuery is the query as it was sent, if the protocol has one such.
	RawQuery string
	Address  netip.Addr
	// Forwarded means that the address is not the peer's, but one that a trusted proxy gave.
	Forwarded bool
	Protocol  string
	Agent     string
	// Disconnect ends a publisher or a [Connected] viewer, and must not wait.
	Disconnect func()

	// Presence is that of a viewer.
	Presence Presence
	// Via lists the nodes that a viewer's request has passed, and is nil unless it comes from another node.
	Via []string

	// Peer is a publisher's address and port, for operators to see.
	Peer string
	// Login is a publisher's proof of its user and password.
	Login Login
	// Unlock, for SRT, returns an error unless the publisher has just this passphrase, which is empty for none.
	Unlock func(passphrase string) error
	// Route is what a restreaming server has told.
	Route stream.Route
	// Site is what a browser says of the page that asks.
	Site Site
	// CDNSecret is the X-CDN-Secret header.
	CDNSecret string
	// Fields are those of a hook's form that only the protocol knows.
	Fields url.Values
}

// Denial is a refusal. Its reason is safe to show and to log.
type Denial struct {
	Status int // of HTTP
	Reason string
	// Audience is that of a refused viewer.
	Audience Audience
}

func (d *Denial) Error() string { return d.Reason }

func deny(status int, reason string) error { return &Denial{Status: status, Reason: reason} }

func unauthorized(reason string) error { return deny(http.StatusUnauthorized, reason) }
func forbidden(reason string) error    { return deny(http.StatusForbidden, reason) }
func noRoom(reason string) error       { return deny(http.StatusTooManyRequests, reason) }

// Media is what lies behind a gate.
type Media struct {
	Hub *stream.Hub
	// Recordings is nil if there are none.
	Recordings *record.Store
	// Ingest makes a publisher a source of its stream, here or on the node that owns that.
	Ingest func(ctx context.Context, path string, info stream.SourceInfo) (stream.Intake, error)
	// IsLive reports whether a stream is going on at the path, here or on another node.
	IsLive func(path string) bool
}

// Gate decides by the settings of the moment. It is safe for concurrent use.
type Gate struct {
	Config func() *config.Config
	// Log is rate-limited.
	Log *slog.Logger
	// Refusals counts the denials.
	Refusals atomic.Int64

	media      Media
	clients    *clients.Registry
	challenges challenges
	visits     visits
	notices    notices
	outages    outages
	// A crowd of viewers that waits for a slow back end must not keep an encoder out.
	publishHooks, playHooks *hookPool
}

// NewGate returns a gate whose Run must be called. The log should be rate-limited.
func NewGate(settings func() *config.Config, registry *clients.Registry, media Media, log *slog.Logger) *Gate {
	return &Gate{
		Config: settings, Log: log, media: media, clients: registry,
		publishHooks: newHookPool(), playHooks: newHookPool(),
	}
}

// Run ends idle visits until ctx ends, and then waits for the last done hooks.
func (g *Gate) Run(ctx context.Context) {
	for tick := time.Tick(2 * time.Second); ctx.Err() == nil; {
		select {
		case now := <-tick:
			g.expire(now)
		case <-ctx.Done():
		}
	}
	g.expire(time.Now().Add(2 * barredFor))
	g.notices.sending.Wait()
	g.publishHooks.transport.CloseIdleConnections()
	g.playHooks.transport.CloseIdleConnections()
}

// Has reports whether this node has a stream at the path, for a route whose URL can be read in two ways.
func (g *Gate) Has(path string) bool { return g.media.Hub.Find(path) != nil }

// HasRecordings reports whether the server keeps any.
func (g *Gate) HasRecordings() bool { return g.media.Recordings != nil }

// refuse counts and logs an error, if there is one, and returns it.
func (g *Gate) refuse(err error, kind clients.Kind, a *admission) error {
	if err == nil {
		return nil
	}
	r := &a.request
	shown := r.Path
	if g.mayHoldSecret(shown) {
		shown = ""
	}
	log := g.Log
	if a.id != 0 {
		log = log.With("client", a.id)
	}
	g.Refusals.Add(1)
	log.Warn(string(kind)+" refused", "stream", shown, "address", r.Address, "protocol", r.Protocol, "cause", err)
	return err
}

// mayHoldSecret is for those who put a key or a token where the name belongs, which OBS calls the stream key.
func (g *Gate) mayHoldSecret(streamPath string) bool {
	return stream.CheckPath(streamPath) != nil || tokenShape.MatchString(streamPath) ||
		g.Config().HoldsSecret(streamPath)
}

func checkPath(streamPath string) error {
	if err := stream.CheckPath(streamPath); err != nil {
		return deny(http.StatusNotFound, err.Error())
	}
	return nil
}

func checkRequest(r Request) error {
	if err := checkPath(r.Path); err != nil {
		return err
	}
	size := 0
	for name, values := range r.Query {
		for _, value := range values {
			if !isDirective(name) {
				size += len(name) + len("=&") + len(value)
			}
		}
	}
	if size > maxQuery+1 { // the last has no &
		return deny(http.StatusRequestURITooLong, fmt.Sprintf("the query is longer than %d bytes", maxQuery))
	}
	return nil
}

// isDirective is for the arguments that a Low-Latency HLS player adds. They are neither kept nor passed on.
func isDirective(name string) bool { return strings.HasPrefix(name, "_HLS_") }

func (g *Gate) enter(c clients.Client) (leave func(), _ error) {
	leave, err := g.clients.Admit(c)
	return leave, overLimit(err)
}

// overLimit tells a lack of memory, which is the server's trouble and passes, from the operator's limits.
func overLimit(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, clients.ErrMemory):
		return deny(http.StatusServiceUnavailable, err.Error())
	}
	return noRoom(err.Error())
}
