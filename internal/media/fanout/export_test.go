package fanout

import (
	"net"
	"slices"
	"testing"
	"time"

	"spillway/internal/testing/testkit"
)

const (
	FewViewers = fewViewers
	MaxFormats = maxFormats
	MaxLag     = maxLag
	IdleLife   = idleLife
)

func (b *Broadcast) Feeds() int { return len(*b.feeds.Load()) }

// Size is that of all that a viewer of the first feed is sent, if it joined at the feed's only keyframe.
func (b *Broadcast) Size() int {
	l := (*b.feeds.Load())[0].snapshot()
	opening, configs := l.entry.preamble()
	return len(opening) + len(configs) + int(l.end)
}

// Age makes all that the feeds hold old, which a real socket's test cannot wait for.
func (b *Broadcast) Age() {
	for _, f := range *b.feeds.Load() {
		f.mu.Lock()
		f.log.slabs = slices.Clone(f.log.slabs)
		for i := range f.log.slabs {
			f.log.slabs[i].opened = time.Now().Add(-2 * maxLag)
		}
		f.mu.Unlock()
	}
}

// Swept returns how many viewers the first writer sweeps in the first feed.
func (b *Broadcast) Swept() int {
	s := (*b.feeds.Load())[0].shards[0]
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.viewers)
}

// Sweep adds bytes to the first feed, and sends them in place of the first writer.
func (b *Broadcast) Sweep(data []byte) {
	f := (*b.feeds.Load())[0]
	f.mu.Lock()
	f.log.append(data)
	f.mu.Unlock()
	f.shards[0].sweep()
}

var Resolve = Format.resolve

func TCP(t *testing.T) (ours, theirs net.Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	defer l.Close()
	theirs, err = net.Dial("tcp", l.Addr().String())
	testkit.Check(t, err)
	t.Cleanup(func() { _ = theirs.Close() })
	ours, err = l.Accept()
	testkit.Check(t, err)
	return ours, theirs
}
