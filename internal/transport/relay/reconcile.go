package relay

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"spillway/internal/media/stream"
)

var errOutdated = errors.New("its origin has changed")

// connection is a pull's connection to one origin, from before it is dialled.
type connection struct {
	origin Origin
	cancel func(error)
	// hasPrograms says that the origin sends MPEG-TS.
	hasPrograms atomic.Bool
	// hasFallback says that the path has another origin.
	hasFallback atomic.Bool

	// The pull writes these with the puller's settings lock held for reading, and Reconcile with it held for writing.
	ahead    []Origin       // those that the settings list before the origin
	source   *stream.Source // nil until the origin has shown that it has the stream
	outdated bool
}

// Reconcile moves the pulls to new settings, which give each path the origins that next returns.
//
// It closes each connection that those settings would not have made, and then calls commit, which must put them in
// force, with the paths that have lost a source. No pull joins a stream between the two. So no frame of an old origin
// comes in under the new settings, and none of a new origin under the old.
func (p *Puller) Reconcile(next func(path string) []Origin, commit func(closed map[string]bool)) {
	p.settings.Lock()
	defer p.settings.Unlock()
	closed := map[string]bool{}
	ownNames := map[*stream.Source][]string{}
	for _, pl := range p.all() {
		c := pl.connection
		if c == nil || c.origin.Node != nil { // the node that owns the stream follows its origins
			continue
		}
		origin, isCurrent := c.follow(next(pl.path))
		if !isCurrent {
			c.outdated = true
			c.cancel(errOutdated)
		}
		switch {
		case c.source == nil:
			c.origin.OwnNames = origin.OwnNames
		case isCurrent:
			ownNames[c.source] = origin.OwnNames
		default:
			c.source.Close(errOutdated)
			closed[pl.path] = true
		}
	}
	commit(closed)
	p.version++
	for source, names := range ownNames {
		source.Carry(names)
	}
	p.failures.keep(next)
	p.mu.Lock()
	clear(p.misses)
	p.mu.Unlock()
	p.wantAlwaysOn()
}

func (p *Puller) all() []*pull {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Values(p.pulls))
}

// follow finds the connection's origin in a new list. It reports false if that is gone, has to be dialled in another
// way, or has come to stand behind one that it did not stand behind before.
func (c *connection) follow(origins []Origin) (_ Origin, isCurrent bool) {
	i := indexOf(origins, c.origin.URL)
	if i < 0 || slices.ContainsFunc(origins[:i], func(o Origin) bool { return indexOf(c.ahead, o.URL) < 0 }) {
		return Origin{}, false
	}
	c.ahead = origins[:i]
	c.hasFallback.Store(len(origins) > 1)
	isSRT := strings.HasPrefix(c.origin.shown(), "srt:")
	mayHavePrograms := isSRT || c.source == nil || c.hasPrograms.Load()
	return origins[i], (!isSRT || origins[i].SRTLatency == c.origin.SRTLatency) &&
		(!mayHavePrograms || origins[i].TSProgram == c.origin.TSProgram)
}

func indexOf(origins []Origin, url string) int {
	return slices.IndexFunc(origins, func(o Origin) bool { return o.URL == url })
}

// plan is the origins of a path, as one version of the settings gave them.
type plan struct {
	origins []Origin
	version uint64
}

func (p *Puller) plan(path string) plan {
	p.settings.RLock()
	version := p.version
	p.settings.RUnlock()
	return plan{p.Origins(p.ctx, path), version}
}

// register shows a connection to Reconcile, unless the settings have changed since the plan was made.
func (p *Puller) register(pl *pull, c *connection, from plan) error {
	p.settings.RLock()
	defer p.settings.RUnlock()
	if from.version != p.version {
		return errOutdated
	}
	c.ahead = from.origins[:indexOf(from.origins, c.origin.URL)]
	c.hasFallback.Store(len(from.origins) > 1)
	pl.connection = c
	return nil
}

// unregister reports whether Reconcile has closed the pull's connection.
func (p *Puller) unregister(pl *pull) (outdated bool) {
	p.settings.RLock()
	defer p.settings.RUnlock()
	outdated = pl.connection.outdated
	pl.connection = nil
	return outdated
}

// publish makes a connection a source of the pull's stream. The hub never makes a pull wait.
func (p *Puller) publish(ctx context.Context, pl *pull, up *upstream) (_ *stream.Source, err error) {
	p.settings.RLock()
	defer p.settings.RUnlock()
	c := pl.connection
	if c.outdated {
		return nil, errOutdated
	}
	info := stream.SourceInfo{
		Kind: stream.Pull, Role: stream.Primary, Protocol: up.protocol, Address: c.origin.shown(), Via: up.via,
		Disconnect: c.cancel,
	}
	if len(c.origin.OwnNames) > 0 { // or else the origin's paths mean nothing here
		info.Names = slices.Concat(c.origin.OwnNames, up.names)
	}
	if up.feed != nil {
		info.Kind = stream.Device
	} else if c.origin.Node != nil {
		info.Kind = stream.Copy
	}
	c.source, err = p.Hub.Publish(ctx, pl.path, info)
	return c.source, err
}
