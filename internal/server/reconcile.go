package server

import (
	"errors"
	"slices"

	"spillway/internal/config"
	"spillway/internal/media/stream"
	"spillway/internal/transport/relay"
	"spillway/internal/transport/rtsp"
)

var errWithdrawn = errors.New("the settings no longer give it that origin")

// reconcile puts settings in force, and makes all that is running match them. Every change to a running server's
// settings goes through it, with s.reloading held.
//
// Guards are read from the settings at each request. So the media that the new settings do not provide for is taken
// away before they are stored, and what they add is started afterwards.
func (s *Server) reconcile(next *config.Config) {
	origins := func(path string) []relay.Origin { return originsOf(next, path) }
	s.puller.Reconcile(origins, func(closed map[string]bool) {
		change := originChange{hub: s.hub, before: s.settings.Load(), after: next, closed: closed}
		change.withdraw()
		s.store(next)
	})
	s.hub.Reconcile()
	s.budget.SetLimit(int64(next.MaxMemory))
	s.notifyPusher()
}

// store is all that a server with no streams yet needs of reconcile.
func (s *Server) store(c *config.Config) {
	s.pool.SetBatchDelay(c.BatchDelay)
	rtsp.SetBatchDelay(c.BatchDelay)
	_ = s.Level.UnmarshalText([]byte(c.LogLevel)) // it has been checked
	s.settings.Store(c)
}

func originsOf(settings *config.Config, path string) (origins []relay.Origin) {
	rule := settings.For(path)
	for _, url := range rule.Origin {
		origins = append(origins, relay.Origin{
			URL: url, OwnNames: settings.OwnNames(url, path), Named: settings.Names(path),
			SRTLatency: rule.SRTLatency, TSProgram: uint16(rule.TSProgram),
		})
	}
	return origins
}

// originChange finds the streams that cannot go on from one version of the settings to the next.
type originChange struct {
	hub           *stream.Hub
	before, after *config.Config
	closed        map[string]bool // the paths whose pull has just been disconnected
}

// withdraw makes a pass for each level of ladders, since a rendition's last frames may start its ladder anew.
func (c originChange) withdraw() {
	const maxPasses = 8
	for range maxPasses {
		if !c.hub.Withdraw(c.ends, errWithdrawn) {
			return
		}
	}
}

// ends reports whether a stream has lost its last origin, or changes its origin and its viewers' guards together.
// In the second case its old media would be served under the new guards, and its old viewers given the new media.
func (c originChange) ends(s *stream.Stream) bool {
	kind := s.Kind()
	if isLocal(kind) && !c.closed[s.Path] {
		return false
	}
	names := append([]string{s.Path}, s.Names()...)
	pulled := names
	var isLeftWithNothing bool
	if kind == stream.Ladder && !c.closed[s.Path] {
		pulled = slices.DeleteFunc(slices.Clone(s.Names()), c.isPublished)
		isLeftWithNothing = slices.ContainsFunc(pulled, c.losesLastOrigin) && !slices.ContainsFunc(s.Names(), c.isHere)
	} else {
		isLeftWithNothing = kind.IsOwned() && c.losesLastOrigin(s.Path) && !s.HasPublisher()
	}
	return isLeftWithNothing ||
		slices.ContainsFunc(pulled, c.movesOrigin) && slices.ContainsFunc(names, c.changesGuards)
}

func isLocal(kind stream.Kind) bool { return kind == stream.Publisher || kind == stream.Demo }

func (c originChange) isPublished(path string) bool {
	s := c.hub.Find(path)
	return s != nil && isLocal(s.Kind()) && !c.closed[path]
}

func (c originChange) isHere(path string) bool { return c.hub.Find(path) != nil }

func (c originChange) losesLastOrigin(path string) bool {
	return c.movesOrigin(path) && len(c.after.For(path).Origin) == 0
}

func (c originChange) movesOrigin(path string) bool {
	isGone := func(url string) bool { return !slices.Contains(c.after.For(path).Origin, url) }
	return c.closed[path] || slices.ContainsFunc(c.before.For(path).Origin, isGone)
}

func (c originChange) changesGuards(path string) bool {
	return !c.before.For(path).AdmitsSameViewers(c.after.For(path))
}
