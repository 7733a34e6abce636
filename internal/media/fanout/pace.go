package fanout

import (
	"slices"
	"time"

	"spillway/internal/httpx/wire"
)

// With many publishers, waking for each of their messages costs more than all
// the rest. So they too are read in batches, on a common tick that the writers
// follow closely: reading and writing share one delay.

// fewPublishers is how many for each writer are always read at once.
const fewPublishers = 16

// untilTick returns the wait for the next tick, or for a moment that is so long after one.
func (p *Pool) untilTick(period, after time.Duration) time.Duration {
	return period - (time.Since(p.started)+period-after)%period
}

// readPeriod is 0 if the stream's publisher should be read at once.
func (b *Broadcast) readPeriod() time.Duration {
	p := b.pool
	period := time.Duration(p.batchDelay.Load())
	if p.publishers.Load() > int64(fewPublishers*len(p.writers)) &&
		(b.viewers.Load() == 0 || p.writers[0].delay() == period) {
		return period
	}
	return 0
}

// pacing belongs to the goroutine that reads the connection.
type pacing struct {
	socket  wire.Socket
	feeds   []*Broadcast
	muted   bool // arriving data wakes nobody
	drained bool
}

// Feeds says that the connection publishes to a broadcast, until stop is
// called. Only the goroutine that reads it may call either.
func (c *Conn) Feeds(b *Broadcast) (stop func()) {
	c.pacing.socket = wire.SocketOf(c.Conn)
	c.pacing.feeds = append(c.pacing.feeds, b)
	b.pool.publishers.Add(1)
	return func() {
		i := slices.Index(c.pacing.feeds, b)
		c.pacing.feeds = slices.Delete(c.pacing.feeds, i, i+1)
		b.pool.publishers.Add(-1)
	}
}

func (c *Conn) Read(p []byte) (int, error) {
	if n := c.readBatch(p); n > 0 {
		return n, nil
	}
	if c.pacing.muted {
		c.pacing.muted = false
		c.pacing.socket.Mute(false)
	}
	return c.Conn.Read(p)
}

// readBatch leaves silence and errors to an ordinary read.
func (c *Conn) readBatch(p []byte) int {
	pace := &c.pacing
	if len(pace.feeds) != 1 || !pace.socket.IsKnown() {
		return 0
	}
	period := pace.feeds[0].readPeriod()
	if period == 0 {
		return 0
	}
	if !pace.muted {
		pace.muted = true
		pace.socket.Mute(true)
	}
	if pace.drained {
		time.Sleep(pace.feeds[0].pool.untilTick(period, 0))
	}
	n := pace.socket.TryRead(p)
	pace.drained = n < len(p)
	return n
}
