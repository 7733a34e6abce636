package ladder

import (
	"context"
	"slices"
	"time"

	"spillway/internal/stream"
	"spillway/remux"
)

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
