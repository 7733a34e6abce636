package srt

import (
	"time"

	"github.com/datarhei/gosrt/packet"
)

// peerClock maps a sender's timestamps to our time, by the quickest of its recent packets.
// So the latency stays what was agreed, however the two clocks drift and the route changes.
type peerClock struct {
	started bool
	stamp   uint32
	sent    time.Duration // the same, without the wrap

	quickest, quickestBefore time.Duration // arrival less sent, in this span and in the last
	spanEnd                  time.Duration
}

// arrival returns when a packet would have come at the earliest. One that was sent again tells nothing of the route.
func (c *peerClock) arrival(stamp uint32, now time.Duration, again bool) time.Duration {
	const span = 5 * time.Second
	sent := c.sent + time.Duration(int32(stamp-c.stamp))*time.Microsecond
	if transit := now - sent; !c.started {
		c.quickest, c.quickestBefore, c.spanEnd = transit, transit, now+span
	} else if !again && now >= c.spanEnd {
		c.quickest, c.quickestBefore, c.spanEnd = transit, c.quickest, now+span
	} else if !again {
		c.quickest = min(c.quickest, transit)
	}
	c.started, c.stamp, c.sent = true, stamp, sent
	return min(sent+min(c.quickest, c.quickestBefore), now)
}

// roundTrip is measured from each ACK to its confirmation.
type roundTrip struct {
	mean, variation time.Duration
	measured        bool
}

func (r *roundTrip) add(sample time.Duration) {
	if !r.measured {
		*r = roundTrip{sample, sample / 8, true}
	}
	r.variation += ((r.mean - sample).Abs() - r.variation) / 4
	r.mean += (sample - r.mean) / 8
}

// overdue is how long after a request its packet should have come.
func (r *roundTrip) overdue() time.Duration { return r.mean + min(2*r.variation, r.mean) + tick }

// nakInterval is how often a packet is asked for once it is overdue. A long latency leaves time to await each
// answer. A short one does not, and then a few copies are better than a hole.
func (r *roundTrip) nakInterval(latency time.Duration) time.Duration {
	const tries = 8
	return max(min((latency-2*r.mean)/tries, r.overdue()), tick)
}

// rates are what a sender is told of the link, for each second. Some encoders adapt their bitrate to them.
type rates struct {
	packets, bytes float64
	// capacity is in packets, and is measured between the two of each 16 that a sender does not space out.
	capacity float64

	since                  time.Duration
	packetCount, byteCount int
	probe                  position
	probedAt               time.Duration
}

func (r *rates) add(at position, size int, now time.Duration, again bool) {
	r.packetCount++
	r.byteCount += size
	if elapsed := now - r.since; elapsed >= time.Second {
		r.packets = float64(r.packetCount) / elapsed.Seconds()
		r.bytes = float64(r.byteCount) / elapsed.Seconds()
		r.since = now
		r.packetCount, r.byteCount = 0, 0
	}
	switch gap := now - r.probedAt; {
	case again:
	case at%16 == 0:
		r.probe = at
		r.probedAt = now
	case at == r.probe+1 && gap > 0: // two that are read at once tell nothing
		r.capacity += (float64(size)/packet.MAX_PAYLOAD_SIZE/gap.Seconds() - r.capacity) / 8
	}
}
