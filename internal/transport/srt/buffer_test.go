package srt

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/datarhei/gosrt/packet"
	"pgregory.net/rapid"

	"spillway/internal/testing/testkit"
)

// TestTheBufferAgreesWithAModel loses, repeats and reorders packets, across the wrap and as the ring grows.
func TestTheBufferAgreesWithAModel(t *testing.T) {
	const latency = 5
	offsets := rapid.OneOf(rapid.Just(0), rapid.IntRange(-20, 5), rapid.IntRange(-200, 200))
	rapid.Check(t, func(t *rapid.T) {
		first := 1<<31 - position(rapid.IntRange(1, 300).Draw(t, "before the wrap"))
		b := newBuffer(first.number())
		held := map[position]time.Duration{}
		next, end := first, first
		var now time.Duration
		for range rapid.IntRange(1, 400).Draw(t, "steps") {
			at := end + position(offsets.Draw(t, "offset"))
			_, isHeld := held[at]
			wanted := b.wants(b.next.near(at.number()))
			if wanted != (at >= next && !isHeld) {
				t.Fatalf("packet %d is wanted: %t", at-first, wanted)
			}
			if wanted {
				gap, opened := b.put(at, &payload{size: int(at - first)}, now+latency, now)
				if opened != (at > end) || opened && gap != (span{end, at - 1}) {
					t.Fatalf("packet %d opens the gap %v", at, gap)
				}
				held[at] = now + latency
				end = max(end, at+1)
			}
			now += time.Duration(rapid.IntRange(0, 1).Draw(t, "wait"))

			var want, got []string
			for at := next; at < end; at++ {
				if due, isHeld := held[at]; isHeld && due > now {
					break
				} else if isHeld {
					want = append(want, fmt.Sprint(at-first, " after ", at-next))
					delete(held, at)
					next = at + 1
				}
			}
			for _, p := range b.take(nil, now) {
				got = append(got, fmt.Sprint(p.size, " after ", p.missed))
			}
			var missing, asked []position
			for at := next; at < end; at++ {
				if _, isHeld := held[at]; !isHeld {
					missing = append(missing, at)
				}
			}
			for _, gap := range b.gaps(make([]span, 0, 400), now) {
				for at := gap.first; at <= gap.last; at++ {
					asked = append(asked, at)
				}
			}
			if !slices.Equal(got, want) || !slices.Equal(asked, missing) || b.whole != append(missing, end)[0] {
				t.Fatalf("it gives %v, asks for %v, and acks %d; want %v and %v", got, asked, b.whole, want, missing)
			}
		}
	})
}

func TestPacketsBeyondTheWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const far = 1_000_000
		c := idleConn()
		var got []string
		for _, n := range []uint32{0, far, 1, 2 * far, 2*far + 1, 2*far + 2} { // a damaged one, and then an outage
			c.hear(data(n, c.now()))
			time.Sleep(time.Second)
			due, _, _ := c.collect(nil)
			for _, p := range due {
				got = append(got, fmt.Sprint(n, "-", p.missed))
			}
		}
		if fmt.Sprint(got) != "[0-0 1-0 2000001-1999999 2000002-0]" || c.link(0).Lost != 1999999 {
			t.Errorf("%v, with %+v", got, c.link(0))
		}
	})
}

// TestASenderThatLosesPackets runs a link with a round trip of 100 ms that loses 5% each way.
func TestASenderThatLosesPackets(t *testing.T) {
	const count, oneWay = 5000, 50 * time.Millisecond
	synctest.Test(t, func(t *testing.T) {
		chance := rand.New(rand.NewPCG(1, 2))
		inFlight := map[time.Duration][][]byte{}
		var c *Conn
		answer := func(d []byte, after time.Duration) {
			if chance.IntN(100) >= 5 {
				inFlight[c.now()+after] = append(inFlight[c.now()+after], d)
			}
		}
		numbered := func(n uint32) []byte {
			return dataWith(n, time.Duration(n)*time.Millisecond, binary.BigEndian.AppendUint32(nil, n))
		}
		var acknowledged, acks uint32
		c = newConn(terms{first: sequence(0), latency: 500 * time.Millisecond}, new(ticker), func(d []byte) {
			if chance.IntN(100) < 5 {
				return
			}
			switch d := datagram(d); d.controlType() {
			case packet.CTRLTYPE_ACK:
				var ack packet.CIFACK
				testkit.Check(t, ack.Unmarshal(d.body()))
				acknowledged = ack.LastACKPacketSequenceNumber.Distance(sequence(0))
				acks++
				confirmation := packet.PacketHeader{ControlType: packet.CTRLTYPE_ACKACK, TypeSpecific: d.detail()}
				answer(control(confirmation, nil), 2*oneWay)
			case packet.CTRLTYPE_NAK:
				var nak packet.CIFNAK
				testkit.Check(t, nak.Unmarshal(d.body()))
				for gap := range slices.Chunk(nak.LostPacketSequenceNumber, 2) {
					for n := gap[0].Distance(sequence(0)); n <= gap[1].Distance(sequence(0)); n++ {
						again := numbered(n)
						again[4] |= 0x04
						answer(again, 2*oneWay)
						if n < acknowledged {
							t.Errorf("packet %d was acknowledged, and is asked for", n)
						}
					}
				}
			}
		})
		var delivered uint32
		for n := uint32(0); delivered < count; n++ {
			answer(numbered(n), oneWay)
			for _, d := range inFlight[c.now()] {
				c.hear(d)
			}
			if c.now()%tick == 0 {
				c.tick(time.Now())
			}
			due, _, _ := c.collect(nil)
			for _, p := range due {
				late := c.now() - time.Duration(delivered)*time.Millisecond
				if got := binary.BigEndian.Uint32(p.data()); got != delivered || late != oneWay+c.latency {
					t.Fatalf("packet %d came in place of %d, after %v", got, delivered, late)
				}
				delivered++
			}
			time.Sleep(time.Millisecond)
		}
		link := c.link(0)
		if link.Lost < 200 || link.Retransmitted > 2*link.Lost || link.RoundTrip != 0.1 ||
			acknowledged < count || acks > 60 {
			t.Errorf("%+v, with %d ACKs up to %d", link, acks, acknowledged)
		}
	})
}

// cycle has a connection take a packet, and pass on those that are due.
func cycle(c *Conn) func() {
	d := dataWith(0, 0, make([]byte, 1316))
	at := position(sequence(0).Val())
	var due []*payload
	return func() {
		binary.BigEndian.PutUint32(d, at.number())
		at++
		c.hear(d)
		due = c.buffer.take(due[:0], c.now()+c.latency)
		for _, p := range due {
			p.release()
		}
	}
}

func TestAPacketAllocatesNothing(t *testing.T) {
	c := idleConn()
	if n := testing.AllocsPerRun(1000, cycle(c)); n != 0 || c.link(0).Received != 1001 {
		t.Errorf("%v allocations, with %+v", n, c.link(0))
	}
}

func BenchmarkPacket(b *testing.B) {
	b.ReportAllocs()
	for next := cycle(idleConn()); b.Loop(); {
		next()
	}
}
