// Package ladder joins separate publishes into one stream with a video track for each.
//
// Each publish has its own timeline. They are lined up by their keyframes,
// which an encoder of a ladder sends at the same moment.
package ladder

import (
	"log/slog"
	"sync"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
)

const (
	// together is the most that the keyframes of one moment may arrive apart.
	together = time.Second
	// slack keeps a keyframe that falls halfway between two others from missing both.
	slack = 100 * time.Millisecond
	// burstWait is how long a newcomer is watched, to see whether its keyframe starts a backlog.
	burstWait = 100 * time.Millisecond
	// absence is how long a member may send nothing before the rest go on without it.
	absence       = 2 * time.Second
	maxHeldFrames = 2048
)

// Groups holds the ladders that have members.
type Groups struct {
	Hub *stream.Hub
	Log *slog.Logger
	// LadderOf says which ladder a path is a rendition of at present, and with which index.
	LadderOf func(path string) (ladder string, index int, ok bool)

	mu     sync.Mutex // guards groups, and each one's users
	groups map[string]*group
}

// Output returns what makes a stream a rendition of the ladder that the settings name, for as long as they do.
func (gs *Groups) Output(s *stream.Stream) stream.Output { return &output{groups: gs, stream: s} }

// output is guarded by its stream's lock.
type output struct {
	groups       *Groups
	stream       *stream.Stream
	ladder       string // or empty
	index        int
	subscription *stream.Subscription
}

func (*output) Usage() stream.Usage { return stream.Usage{} }

func (o *output) Reconcile(*stream.SourceInfo) {
	ladder, index, isRendition := o.groups.LadderOf(o.stream.Path)
	if !isRendition {
		ladder, index = "", 0
	}
	if ladder == o.ladder && index == o.index {
		return
	}
	if o.ladder != "" {
		o.subscription.Cancel()
	}
	if o.ladder, o.index = ladder, index; isRendition {
		o.subscription = o.stream.Frames().Subscribe(o.groups.Member(ladder, o.stream.Path, index), stream.FromNow,
			contain.Source.Of(ladder))
	}
}

// Member returns the subscriber that makes a rendition's frames those with that index in the ladder at path.
func (gs *Groups) Member(path, rendition string, index int) stream.Subscriber {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if gs.groups == nil {
		gs.groups = map[string]*group{}
	}
	g := gs.groups[path]
	if g == nil {
		g = &group{owner: gs, path: path}
		gs.groups[path] = g
	}
	g.users++
	return &member{group: g, path: rendition, index: uint8(index)}
}

func (gs *Groups) release(g *group) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if g.users--; g.users == 0 {
		delete(gs.groups, g.path)
	}
}

func (gs *Groups) users(g *group) int {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	return g.users
}
