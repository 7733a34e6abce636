package srt

import (
	"math"
	"time"

	"github.com/datarhei/gosrt/circular"
	"github.com/datarhei/gosrt/packet"
)

const (
	// ackInterval is longer than libsrt's 10 ms. In live mode an ACK only frees the sender's
	// memory and measures the round trip, and each costs as much as two packets of media.
	ackInterval = 100 * time.Millisecond
	// ackEvery keeps a fast sender's window open.
	ackEvery = 512 // packets
)

// feedback is the state of what a sender is told: ACKs for what has come, and NAKs for what has not.
type feedback struct {
	roundTrip roundTrip
	rates     rates

	acks      [64]ack // by number
	lastACK   ack
	confirmed position

	nakInterval, nakAt time.Duration
}

type ack struct {
	number uint32
	upTo   position
	at     time.Duration
}

func newFeedback(first position) feedback {
	return feedback{
		confirmed: first, lastACK: ack{upTo: first}, nakInterval: 2 * tick,
		roundTrip: roundTrip{mean: 100 * time.Millisecond, variation: 50 * time.Millisecond}, // as libsrt assumes
	}
}

func (p position) circular() circular.Number {
	return circular.New(p.number(), packet.MAX_SEQUENCENUMBER)
}

func (c *Conn) acknowledge(now time.Duration) {
	f := &c.feedback
	upTo := c.buffer.whole
	early := now-f.lastACK.at < ackInterval && f.lastACK.number > 0 && upTo-f.lastACK.upTo < ackEvery
	if early || upTo == f.confirmed {
		return
	}
	f.lastACK = ack{number: f.lastACK.number%math.MaxInt32 + 1, upTo: upTo, at: c.now()}
	f.acks[f.lastACK.number%uint32(len(f.acks))] = f.lastACK
	// With less, libsrt would send a packet again only once in each round trip, however often it is asked.
	variation := max(f.roundTrip.variation, f.roundTrip.mean/4)
	c.tell(packet.CTRLTYPE_ACK, f.lastACK.number, &packet.CIFACK{
		LastACKPacketSequenceNumber: upTo.circular(), AvailableBufferSize: uint32(max(window-(upTo-c.buffer.next), 2)),
		RTT: micros(f.roundTrip.mean), RTTVar: micros(variation),
		PacketsReceivingRate: uint32(f.rates.packets), ReceivingRate: uint32(f.rates.bytes),
		EstimatedLinkCapacity: uint32(max(f.rates.capacity, f.rates.packets)),
	})
}

func (c *Conn) confirm(number uint32) {
	f := &c.feedback
	if sent := &f.acks[number%uint32(len(f.acks))]; sent.number == number && number != 0 {
		f.roundTrip.add(max(c.heardAt-sent.at, 0))
		f.nakInterval = f.roundTrip.nakInterval(c.latency)
		f.confirmed = sent.upTo
		sent.number = 0
	}
}

// requestOverdue asks again for the packets that should have come since they were first asked for.
func (c *Conn) requestOverdue(now time.Duration) {
	const maxGaps = 128 // which fit in a packet
	f := &c.feedback
	if now-f.nakAt < f.nakInterval {
		return
	}
	f.nakAt = now
	if c.buffer.whole == c.buffer.end {
		return
	}
	var room [maxGaps]span
	if gaps := c.buffer.gaps(room[:0], now-f.roundTrip.overdue()); len(gaps) > 0 {
		c.request(gaps)
	}
}

func (c *Conn) request(gaps []span) {
	list := make([]circular.Number, 0, 2*len(gaps))
	for _, gap := range gaps {
		list = append(list, gap.first.circular(), gap.last.circular())
	}
	c.tell(packet.CTRLTYPE_NAK, 0, &packet.CIFNAK{LostPacketSequenceNumber: list})
}
