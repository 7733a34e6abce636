package ladder

import (
	"slices"
	"time"

	"spillway/internal/media/stream"
	"spillway/remux"
)

// member is the subscriber of one rendition's stream. Its group's lock guards it, but for kind.
type member struct {
	group *group
	path  string
	index uint8
	kind  stream.Kind // of its source; changed only while it is out of the group

	tracks   []*remux.Track
	renamed  map[remux.Kind]renaming
	lastSeen time.Time
	lastKey  time.Duration
	keyStep  time.Duration // between the last two keyframes, or 0

	aligned bool           // it is in the ladder
	offset  time.Duration  // from its timeline to the ladder's
	held    []*remux.Frame // from a keyframe on
	heldAt  time.Time      // when that keyframe came, or would have if it had not been part of a burst
	tookAt  time.Time      // when it did come
}

// renaming is a track, and the same as the ladder has it.
type renaming struct{ from, to *remux.Track }

func (m *member) OnAir(source stream.SourceInfo) {
	m.Interrupt(nil)
	m.kind = source.Kind
}

func (m *member) Begin(tracks []*remux.Track) {
	if !m.kind.IsOwned() { // another node makes the ladder
		return
	}
	g := m.group
	g.mu.Lock()
	defer g.mu.Unlock()
	m.tracks = tracks
	m.renamed = map[remux.Kind]renaming{}
	m.held = nil
	m.lastSeen = time.Now()
	m.lastKey = -1
	m.keyStep = 0
	g.join(m)
	if g.source != nil {
		g.source.Carry(m.names())
	}
}

// names lists the paths whose media the member brings.
func (m *member) names() []string {
	if s := m.group.owner.Hub.Find(m.path); s != nil {
		return append([]string{m.path}, s.Names()...)
	}
	return []string{m.path}
}

func (m *member) Interrupt(error) {
	m.group.mu.Lock()
	defer m.group.mu.Unlock()
	m.group.leave(m)
}

func (m *member) End(cause error) {
	defer m.group.owner.release(m.group)
	m.Interrupt(cause)
}

func (m *member) WriteFrame(f *remux.Frame) {
	if !m.kind.IsOwned() {
		return
	}
	m.group.mu.Lock()
	defer m.group.mu.Unlock()
	m.lastSeen = time.Now()
	key := f.Key && f.Track.Is(m.tracks[0])
	if key && m.lastKey >= 0 {
		m.keyStep = f.DTS - m.lastKey
	}
	if key {
		m.lastKey = f.DTS
	}
	m.group.take(m, f, key)
}

func (m *member) hold(key *remux.Frame) {
	m.held, m.heldAt, m.tookAt = []*remux.Frame{key}, time.Now(), time.Now()
}

// backdate allows for a member that begins with a backlog, as a pull or a reconnecting encoder does.
func (m *member) backdate(f *remux.Frame) {
	if m.held == nil || !f.Track.Is(m.tracks[0]) {
		return
	}
	if at := time.Now().Add(m.held[0].DTS - f.DTS); at.Before(m.heldAt) {
		m.heldAt = at
	}
}

func (m *member) absent() bool { return time.Since(m.lastSeen) > absence }

func (m *member) audio() *remux.Track {
	if i := slices.IndexFunc(m.tracks, func(t *remux.Track) bool { return t.Kind == remux.Audio }); i >= 0 {
		return m.tracks[i]
	}
	return nil
}

// rename numbers a video track by its rendition, and the ladder's one audio track 0.
func (m *member) rename(t *remux.Track) *remux.Track {
	if t.Kind == remux.Data {
		return t
	}
	if m.renamed[t.Kind].from != t {
		to := *t
		to.ID = 0
		if t.Kind == remux.Video {
			to.ID = m.index
		}
		m.renamed[t.Kind] = renaming{t, &to}
	}
	return m.renamed[t.Kind].to
}
