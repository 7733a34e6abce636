// Package ladder joins separate publishes into one stream with a video track for each.
//
// Each publish has its own timeline. They are lined up by their keyframes,
// which an encoder of a ladder sends at the same moment.
package ladder

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/stream"
	"spillway/remux"
)

const (
	// together is how far apart the keyframes of one moment may arrive.
	together = 700 * time.Millisecond
	// absence is how long a member may send nothing before the rest go on without it.
	absence       = 2 * time.Second
	maxHeldFrames = 2048
)

// Groups holds the ladders that have members.
type Groups struct {
	Hub *stream.Hub
	Log *slog.Logger

	mu     sync.Mutex // guards groups, and each one's users
	groups map[string]*group
}

// Member returns the output that makes a stream the rung with that index of the ladder at path.
func (gs *Groups) Member(path string, index int) stream.Output {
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
	return &member{group: g, index: uint8(index)}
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

type group struct {
	owner *Groups
	path  string
	users int

	mu       sync.Mutex // guards the rest, and every member
	members  []*member  // that have a source, by index
	source   *stream.Source
	expelled atomic.Bool
	refused  bool
	stale    bool      // the declared tracks are not the members'
	meeting  time.Time // when the first member began to wait for the rest
	voice    *member   // whose audio is used
	front    time.Duration
}

type member struct {
	group  *group
	index  uint8
	tracks []*remux.Track

	mirrors  bool // another node makes the ladder; guarded by the stream's lock
	aligned  bool
	offset   time.Duration
	held     []*remux.Frame // from a keyframe on
	heldAt   time.Time
	lastSeen time.Time
	renamed  map[remux.Kind][2]*remux.Track // the last track of each kind, and it as the ladder has it
}

func (m *member) OnAir(source stream.SourceInfo) {
	m.Flush()
	m.mirrors = source.Mirrors
}

func (m *member) Begin(tracks []*remux.Track) {
	if m.mirrors {
		return
	}
	g := m.group
	g.mu.Lock()
	defer g.mu.Unlock()
	m.tracks, m.lastSeen, m.renamed, g.stale = tracks, time.Now(), map[remux.Kind][2]*remux.Track{}, true
	if m.held = nil; !slices.Contains(g.members, m) {
		g.members = append(g.members, m)
		slices.SortFunc(g.members, func(a, b *member) int { return int(a.index) - int(b.index) })
	}
}

func (m *member) Flush() {
	g := m.group
	g.mu.Lock()
	defer g.mu.Unlock()
	g.members = slices.DeleteFunc(g.members, func(other *member) bool { return other == m })
	m.aligned, m.held, g.stale = false, nil, true
	if len(g.members) == 0 && g.source != nil {
		g.source.Close(nil)
		g.source = nil
	}
}

func (m *member) End() {
	m.Flush()
	m.group.owner.release(m.group)
}

func (m *member) WriteFrame(f *remux.Frame) {
	if m.mirrors {
		return
	}
	g, now := m.group, time.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	m.lastSeen = now
	for _, other := range g.members {
		if other.aligned && now.Sub(other.lastSeen) > absence {
			other.aligned, g.stale = false, true
		}
	}
	g.stale = g.stale || !m.aligned || g.expelled.Load()
	switch key := f.Key && f.Track.Is(m.tracks[0]); {
	case g.stale && key && (m.held == nil || !m.aligned && now.Sub(m.heldAt) > together):
		m.held, m.heldAt = []*remux.Frame{f}, now
		if g.meeting.IsZero() && (m.aligned || !slices.ContainsFunc(g.members, func(o *member) bool { return o.aligned })) {
			g.meeting = now
		}
	case m.held != nil && len(m.held) < maxHeldFrames:
		m.held = append(m.held, f)
	case m.aligned:
		g.forward(m, f)
	}
	if !g.meeting.IsZero() && (now.Sub(g.meeting) > together || g.allWaiting()) {
		g.regroup()
	}
}

func (g *group) forward(m *member, f *remux.Frame) {
	switch {
	case g.source == nil:
	case f.Track.Kind == remux.Video && f.Track.Is(m.tracks[0]),
		f.Track.Kind == remux.Audio && m == g.voice && m.audio() != nil && f.Track.Is(m.audio()),
		f.Track.Kind == remux.Data && m == g.members[0]:
		moved := *f
		moved.Track, moved.DTS, moved.PTS = m.rename(f.Track), f.DTS+m.offset, f.PTS+m.offset
		g.front = max(g.front, moved.PTS)
		g.source.WriteFrame(&moved)
	}
}

func (m *member) rename(t *remux.Track) *remux.Track {
	if t.Kind == remux.Data {
		return t
	}
	if m.renamed[t.Kind][0] != t {
		renamed := *t
		if renamed.ID = 0; t.Kind == remux.Video {
			renamed.ID = m.index
		}
		m.renamed[t.Kind] = [2]*remux.Track{t, &renamed}
	}
	return m.renamed[t.Kind][1]
}
