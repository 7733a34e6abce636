package fanout

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"spillway/internal/contain"
	"spillway/remux"
)

// This file is how formats share a feed for as long as they come to the same bytes.

// idleLife keeps a feed for the next viewer, which saves encoding it again.
const idleLife = 2 * time.Second

// group is the viewers of a feed that have asked for one format.
type group struct {
	format Format
	// feed changes, with the lock of the old one held, when that is split. Each viewer then moves by itself.
	feed atomic.Pointer[feed]

	// The feed's lock guards the rest.
	viewers int
	awaited *ticket // held by those that wait for the next entry point
}

// lock returns the group's feed, with its lock held.
func (g *group) lock() *feed {
	for {
		f := g.feed.Load()
		f.mu.Lock()
		if g.feed.Load() == f {
			return f
		}
		f.mu.Unlock()
	}
}

// ticket holds a viewer's first entry point, so that it misses nothing however late its first send is.
type ticket = atomic.Pointer[entryPoint]

func (g *group) ticket(newest *entryPoint) *ticket {
	if newest != nil {
		t := new(ticket)
		t.Store(newest)
		return t
	}
	g.awaited = cmp.Or(g.awaited, new(ticket))
	return g.awaited
}

// join returns nil unless the feed goes on, and has the format's bytes.
func (f *feed) join(format Format) *Viewer {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.log.ended != nil {
		return nil
	}
	i := slices.IndexFunc(f.groups, func(g *group) bool { return g.format == format })
	if i < 0 {
		if wanted, chosen := format.resolve(f.offered); wanted != f.encoding || f.offered != nil && len(chosen) == 0 {
			return nil
		}
		i = len(f.groups)
		f.groups = append(f.groups, &group{format: format})
		f.groups[i].feed.Store(f)
	}
	g := f.groups[i]
	g.viewers++
	v := &Viewer{group: g, seeking: true, first: g.ticket(f.log.entry), slot: -1}
	v.enter(f.shards[f.broadcast.pool.leastBusy()])
	return v
}

func (g *group) leave() {
	f := g.lock()
	defer f.mu.Unlock()
	if g.viewers--; g.viewers == 0 {
		f.groups = slices.DeleteFunc(f.groups, func(other *group) bool { return other == g })
	}
	if len(f.groups) > 0 {
		return
	}
	life := idleLife
	if f.log.ended != nil {
		life = 0
	}
	if f.idle == nil {
		f.idle = contain.Viewer.After(life, f.retireIfIdle)
	} else {
		f.idle.Reset(life)
	}
}

// retireIfIdle lets go of a feed that has no viewers, and of its subscription if that has no other feed.
func (f *feed) retireIfIdle() {
	f.mu.Lock()
	retires := len(f.groups) == 0 && !f.retired
	if retires {
		f.retired = true
		f.log = log{loans: &f.loans, ended: ErrEnded}
	}
	f.mu.Unlock()
	if !retires {
		return
	}
	f.broadcast.change(func(feeds []*feed) []*feed {
		return slices.DeleteFunc(feeds, func(other *feed) bool { return other == f })
	})
	if f.subscriber.unretired.Add(-1) == 0 {
		f.subscriber.subscription.Cancel()
	}
}

// outcome is what new tracks mean for a format: an end, or else an encoding.
type outcome struct {
	end      error
	encoding encoding
}

// parting is the groups that have one outcome.
type parting struct {
	outcome
	chosen  []*remux.Track
	groups  []*group
	viewers int // that go on
}

// begin follows new tracks. The feed goes on for most of its viewers, and is split for those who need other bytes now.
func (f *feed) begin(all []*remux.Track) {
	partings := f.part(all)
	if len(partings) == 0 {
		f.log.ended = ErrChanged // it has no viewers
		return
	}
	hasRoom := func(g *group) bool { return f.broadcast.hasRoomFor(g.format) }
	for _, p := range partings[1:] {
		if p.end == nil && !slices.ContainsFunc(p.groups, hasRoom) {
			p.end = ErrTooManyFormats
		}
		f.split(p, all)
	}
	f.follow(partings[0], all)
	f.wake()
}

// part returns the groups by their outcome, with the most viewers first.
func (f *feed) part(all []*remux.Track) (partings []*parting) {
	for _, g := range f.groups {
		var o outcome
		encoding, chosen := g.format.resolve(all)
		switch {
		case f.tracks == nil && len(chosen) == 0:
			o.end = ErrNoTrack
		case f.tracks != nil && (len(chosen) == 0 || !g.format.follows(f.tracks, chosen) ||
			!g.format.Container.Follows(f.tracks, chosen)):
			o.end = ErrChanged
		default:
			o.encoding = encoding
		}
		i := slices.IndexFunc(partings, func(p *parting) bool { return p.outcome == o })
		if i < 0 {
			i = len(partings)
			partings = append(partings, &parting{outcome: o, chosen: chosen})
		}
		partings[i].groups = append(partings[i].groups, g)
		if o.end == nil {
			partings[i].viewers += g.viewers
		}
	}
	slices.SortStableFunc(partings, func(a, b *parting) int { return cmp.Compare(b.viewers, a.viewers) })
	return partings
}

// split gives some groups a feed of their own, which has the same bytes at the same offsets up to now.
func (f *feed) split(p *parting, all []*remux.Track) {
	other := newFeed(f.broadcast, f.subscriber, f.encoding)
	other.log = f.log.fork(&other.loans)
	other.tracks = f.tracks
	other.states = f.states
	other.base = f.base
	other.metadata = f.metadata
	other.follow(p, all)
	f.subscriber.feeds = append(f.subscriber.feeds, other)
	f.broadcast.change(func(feeds []*feed) []*feed { return append(feeds, other) })
	for _, g := range p.groups {
		g.feed.Store(other)
	}
}

func (f *feed) follow(p *parting, all []*remux.Track) {
	f.groups = p.groups
	f.offered = all
	if f.log.ended = p.end; p.end != nil {
		return
	}
	if p.encoding.container != f.encoding.container {
		f.setMuxer(p.encoding.container)
	}
	f.encoding = p.encoding
	f.setTracks(p.chosen)
}
