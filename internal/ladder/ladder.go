// Package ladder joins separate publishes into one stream with a video track for each.
//
// Each publish has its own timeline. They are lined up by their keyframes,
// which an encoder of a ladder sends at the same moment.
package ladder

import (
	"context"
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

	aligned  bool
	offset   time.Duration
	held     []*remux.Frame // from a keyframe on
	heldAt   time.Time
	lastSeen time.Time
	renamed  map[remux.Kind][2]*remux.Track // the last track of each kind, and it as the ladder has it
}

func (m *member) OnAir(stream.SourceInfo) { m.Flush() }

func (m *member) Begin(tracks []*remux.Track) {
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

func (g *group) allWaiting() bool {
	if g.source == nil && len(g.members) < g.owner.users(g) {
		return false // some have connected, and will send at any moment
	}
	return !slices.ContainsFunc(g.members, func(m *member) bool {
		return time.Since(m.lastSeen) <= absence && (m.held == nil || g.meeting.Sub(m.heldAt) > together)
	})
}

// regroup declares the tracks anew, at the keyframes that the members hold.
func (g *group) regroup() {
	g.meeting, g.stale, g.voice = time.Time{}, false, nil
	waiting := slices.DeleteFunc(slices.Clone(g.members), func(m *member) bool { return m.held == nil })
	if len(waiting) > 0 && g.connect() {
		align(waiting, g.front)
		g.source.Begin(g.tracks())
		g.release(waiting)
	}
	for _, m := range waiting {
		m.held = nil
	}
}

func align(waiting []*member, front time.Duration) {
	i := slices.IndexFunc(waiting, func(m *member) bool { return m.aligned })
	if i < 0 {
		i, waiting[0].offset = 0, front+100*time.Millisecond-waiting[0].held[0].DTS
	}
	model := waiting[i]
	for _, m := range waiting {
		if !m.aligned {
			m.aligned, m.offset = true, model.held[0].PTS+model.offset-m.held[0].PTS
			if apart := m.heldAt.Sub(model.heldAt); apart.Abs() > together {
				m.offset, m.held = m.offset+apart, m.held[:0] // its keyframes are at other moments, so it starts at its next
			}
		}
	}
}

func (g *group) tracks() (tracks []*remux.Track) {
	for _, m := range g.members {
		if m.aligned && m.tracks[0].Kind == remux.Video {
			tracks = append(tracks, m.rename(m.tracks[0]))
		}
		if m.aligned && g.voice == nil && m.audio() != nil {
			g.voice = m
		}
	}
	if g.voice != nil {
		tracks = append(tracks, g.voice.rename(g.voice.audio()))
	}
	return tracks
}

func (m *member) audio() *remux.Track {
	if i := slices.IndexFunc(m.tracks, func(t *remux.Track) bool { return t.Kind == remux.Audio }); i >= 0 {
		return m.tracks[i]
	}
	return nil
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

func (g *group) connect() bool {
	if g.source != nil && !g.expelled.Swap(false) {
		return true
	}
	ctx, cancel := context.WithCancel(context.Background())
	cancel() // a member's publisher must not wait for the name
	var err error
	g.source, err = g.owner.Hub.Publish(ctx, g.path, stream.SourceInfo{
		Role: stream.Primary, Protocol: "ladder", Disconnect: func(error) { g.expelled.Store(true) },
	})
	if err != nil && !g.refused {
		g.owner.Log.Warn("the ladder cannot go on air", "stream", g.path, "cause", err)
	}
	g.refused = err != nil
	return err == nil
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
