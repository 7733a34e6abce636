package srt

import (
	"context"
	"time"

	"github.com/datarhei/gosrt/packet"

	"spillway/internal/media/stream"
	"spillway/internal/media/tssource"
)

const reportInterval = time.Second

// Feed reads the connection's MPEG-TS until either side ends it. It returns io.EOF if the peer has done so properly.
func (c *Conn) Feed(ctx context.Context, write func(stream.Message)) error {
	defer c.hangUp()
	c.ticker.add(c)
	defer c.ticker.remove(c)
	reader := tssource.NewReader(write)
	reader.Program = c.Program
	var due []*payload
	var dropped int64
	for {
		select {
		case <-c.wake:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		var report bool
		var end error
		due, report, end = c.collect(due[:0])
		for _, p := range due {
			if p.missed > 0 {
				dropped += p.missed
				reader.Skip(int(min(p.missed, window)) * packet.MAX_PAYLOAD_SIZE)
			}
			if err := reader.Write(p.data()); err != nil {
				return err
			}
			p.release()
		}
		clear(due)
		if report {
			reader.Report(c.link(dropped))
		}
		if end != nil {
			reader.Flush()
			return end
		}
	}
}

// collect appends the packets that are due. Those are all of them once the peer has gone.
func (c *Conn) collect(list []*payload) (due []*payload, report bool, end error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.now()
	if report = now >= c.reportAt; report {
		c.reportAt = now + reportInterval
	}
	if c.end != nil {
		now += c.latency
	}
	return c.buffer.take(list, now), report, c.end
}

func (c *Conn) link(dropped int64) stream.Link {
	c.mu.Lock()
	defer c.mu.Unlock()
	link := stream.Link{
		Latency: c.latency.Seconds(), Received: c.buffer.received, Lost: c.buffer.lost,
		Retransmitted: c.retransmitted, Dropped: dropped,
	}
	if roundTrip := c.feedback.roundTrip; roundTrip.measured {
		link.RoundTrip = roundTrip.mean.Round(100 * time.Microsecond).Seconds()
	}
	return link
}
