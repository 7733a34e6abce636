package ladder

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/media/stream"
	"spillway/remux"
)

// group is one ladder. When its members change they meet: each holds back its
// frames from a keyframe on, until all have one or the time is up.
type group struct {
	owner    *Groups
	path     string
	users    int
	expelled atomic.Bool

	mu        sync.Mutex // guards the rest, and every member
	members   []*member  // that have a source, by index
	source    *stream.Source
	refused   bool
	stale     bool      // the declared tracks are not the members'
	meeting   time.Time // when the first member began to wait for the rest
	audioFrom *member   // whose audio is used
	front     time.Duration
	lastSeen  time.Time // any member
}

func (g *group) join(m *member) {
	g.stale = true
	if !slices.Contains(g.members, m) {
		g.members = append(g.members, m)
		slices.SortFunc(g.members, func(a, b *member) int { return int(a.index) - int(b.index) })
	}
}

func (g *group) leave(m *member) {
	if !slices.Contains(g.members, m) {
		return
	}
	if len(g.members) == 1 && m.held != nil {
		g.regroup() // or its last frames would be lost
	}
	g.members = slices.DeleteFunc(g.members, func(other *member) bool { return other == m })
	m.aligned, m.held, g.stale = false, nil, true
	if len(g.members) > 0 {
		return
	}
	if g.source != nil {
		g.source.Close(nil)
	}
	g.source, g.meeting = nil, time.Time{}
}

// firstAligned returns nil if the ladder is not on air.
func (g *group) firstAligned() *member {
	if i := slices.IndexFunc(g.members, func(m *member) bool { return m.aligned }); i >= 0 {
		return g.members[i]
	}
	return nil
}

// isLate reports whether the ladder is on air without the member.
func (g *group) isLate(m *member) bool { return !m.aligned && g.firstAligned() != nil }

// tolerance is how far apart two keyframes may arrive and be of one moment,
// rather than of the one before or after.
func (g *group) tolerance() time.Duration {
	if m := g.firstAligned(); m != nil && m.keyStep > 0 {
		return min(together, m.keyStep/2)
	}
	return together
}

func (g *group) take(m *member, f *remux.Frame, key bool) {
	allPaused := time.Since(g.lastSeen) > absence/2
	g.lastSeen = time.Now()
	for _, other := range g.members {
		if allPaused {
			other.lastSeen = g.lastSeen
		}
		if other.aligned && other.absent() {
			other.aligned, g.stale = false, true
		}
	}
	if !m.aligned || g.expelled.Load() {
		g.stale = true
	}
	if g.isLate(m) {
		m.backdate(f)
	}
	outdated := g.isLate(m) && time.Since(m.heldAt) > g.tolerance()
	switch {
	case g.stale && key && (m.held == nil || outdated):
		m.hold(f)
		if g.meeting.IsZero() && (m.aligned || g.firstAligned() == nil) {
			g.meeting = m.heldAt
		}
	case m.held != nil && len(m.held) < maxHeldFrames:
		m.held = append(m.held, f)
	case m.held != nil && !m.aligned && g.meeting.IsZero():
		m.held = nil // its next keyframe will do
	case m.held != nil:
		m.held = append(m.held, f)
		g.regroup()
	case m.aligned:
		g.forward(m, f)
	}
	if !g.meeting.IsZero() && (time.Since(g.meeting) > together || g.allWaiting()) {
		g.regroup()
	}
}

func (g *group) allWaiting() bool {
	if g.source == nil && len(g.members) < max(2, g.owner.users(g)) {
		return false // others will send at any moment
	}
	return !slices.ContainsFunc(g.members, func(m *member) bool {
		mayBeBurst := g.isLate(m) && time.Since(m.tookAt) < burstWait
		return !m.absent() && (m.held == nil || mayBeBurst || g.meeting.Sub(m.heldAt) > g.tolerance())
	})
}

// regroup declares the tracks anew, at the keyframes that the members hold.
func (g *group) regroup() {
	g.meeting, g.stale = time.Time{}, false
	waiting := slices.DeleteFunc(slices.Clone(g.members), func(m *member) bool { return m.held == nil })
	if len(waiting) > 0 && g.connect() {
		g.align(waiting)
		g.source.Begin(g.declare())
		g.release(waiting)
	}
	for _, m := range waiting {
		m.held = nil
	}
}

// align gives each newcomer its place on the ladder's timeline.
func (g *group) align(waiting []*member) {
	tolerance, model := g.tolerance(), waiting[0]
	if i := slices.IndexFunc(waiting, func(m *member) bool { return m.aligned }); i >= 0 {
		model = waiting[i]
	} else {
		model.aligned, model.offset = true, g.front+100*time.Millisecond-model.held[0].DTS
	}
	for _, m := range waiting {
		if m.aligned {
			continue
		}
		m.aligned, m.offset = true, model.held[0].PTS+model.offset-m.held[0].PTS
		// Keyframes at other moments keep their place, or the video would be out of step with the audio.
		if apart := m.heldAt.Sub(model.heldAt); apart.Abs() > tolerance+slack {
			m.offset, m.held = m.offset+apart.Round(time.Millisecond), m.held[:0]
		}
	}
}

// declare picks the audio, and returns the ladder's tracks.
func (g *group) declare() (tracks []*remux.Track) {
	g.audioFrom = nil
	for _, m := range g.members {
		if m.aligned && m.tracks[0].Kind == remux.Video {
			tracks = append(tracks, m.rename(m.tracks[0]))
		}
		if m.aligned && g.audioFrom == nil && m.audio() != nil {
			g.audioFrom = m
		}
	}
	if g.audioFrom != nil {
		tracks = append(tracks, g.audioFrom.rename(g.audioFrom.audio()))
	}
	return tracks
}

// release sends the held frames in the order of time.
func (g *group) release(waiting []*member) {
	for {
		var next *member
		for _, m := range waiting {
			if len(m.held) > 0 && (next == nil || m.held[0].DTS+m.offset < next.held[0].DTS+next.offset) {
				next = m
			}
		}
		if next == nil {
			return
		}
		g.forward(next, next.held[0])
		next.held = next.held[1:]
	}
}

// uses reports whether a member's track is in the ladder.
func (g *group) uses(m *member, t *remux.Track) bool {
	switch t.Kind {
	case remux.Video:
		return t.Is(m.tracks[0])
	case remux.Audio:
		return m == g.audioFrom && m.audio() != nil && t.Is(m.audio())
	}
	return m == g.firstAligned()
}

func (g *group) forward(m *member, f *remux.Frame) {
	if g.source == nil || !g.uses(m, f.Track) {
		return
	}
	moved := *f
	moved.Track, moved.DTS, moved.PTS = m.rename(f.Track), f.DTS+m.offset, f.PTS+m.offset
	g.front = max(g.front, moved.DTS)
	g.source.WriteFrame(&moved)
}

// isPulledWhole reports whether an edge has the origin's own ladder, which its pulled renditions must not replace.
func (g *group) isPulledWhole() bool {
	if slices.ContainsFunc(g.members, func(m *member) bool { return !m.kind.IsRelayed() }) {
		return false
	}
	s := g.owner.Hub.Find(g.path)
	return s != nil && s.Kind().Yields() && s.State() == stream.Live
}

func (g *group) connect() bool {
	if expelled := g.expelled.Swap(false); g.source != nil && !expelled {
		return true
	}
	if g.isPulledWhole() {
		g.source = nil
		return false
	}
	ctx, cancel := context.WithCancel(context.Background())
	cancel() // a member's publisher must not wait for the name
	var names []string
	for _, m := range g.members {
		names = append(names, m.names()...)
	}
	var err error
	g.source, err = g.owner.Hub.Publish(ctx, g.path, stream.SourceInfo{
		Kind: stream.Ladder, Role: stream.Primary, Protocol: "ladder", Names: names,
		Disconnect: func(error) { g.expelled.Store(true) },
	})
	if err != nil && !g.refused {
		g.owner.Log.Warn("the ladder cannot go on air", "stream", g.path, "cause", err)
	}
	g.refused = err != nil
	return err == nil
}
