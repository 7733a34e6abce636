package srt

import (
	"sync"
	"time"
)

// position is a packet's sequence number without the wrap.
type position int64

// number returns the 31 bits that are sent.
func (p position) number() uint32 { return uint32(p) & (1<<31 - 1) }

// near returns the position of a sequence number that is closest to this one.
func (p position) near(number uint32) position { return p + position(int32((number-uint32(p))<<1)>>1) }

// span is a run of packets, with its last.
type span struct{ first, last position }

// payload is what one packet holds. Whoever takes one from a buffer releases it.
type payload struct {
	size int
	// missed is how many packets right before it never came in time.
	missed int64
	bytes  [maxDatagram - headerSize]byte
}

var payloads = sync.Pool{New: func() any { return new(payload) }}

func (p *payload) data() []byte { return p.bytes[:p.size] }
func (p *payload) release()     { payloads.Put(p) }

type slot struct {
	payload *payload // nil while it is missing
	// at is when it is due, or else when it was found to be missing.
	at time.Duration
}

// buffer holds packets until they are due, in a ring that grows as far as the window.
type buffer struct {
	slots []slot
	// next is the first that has not been passed on, whole the first that is missing, and end follows the newest.
	next, whole, end position
	held             int
	missed           int64 // since the last that was passed on
	// far is the last packet that was beyond the window, if strayed is set.
	far     position
	strayed bool

	received, lost int64
}

func newBuffer(first uint32) buffer {
	const leastSlots = 64
	at := position(first)
	return buffer{slots: make([]slot, leastSlots), next: at, whole: at, end: at}
}

func (b *buffer) slot(at position) *slot { return &b.slots[int(at)&(len(b.slots)-1)] }

// wants reports whether a packet is new, in time, and within the window. The window moves to packets beyond it once
// it is empty, as after a long outage, but not for a single one, which may be damaged.
func (b *buffer) wants(at position) bool {
	if at >= b.next+window {
		follows := b.strayed && at > b.far && at < b.far+window
		b.far = at
		b.strayed = true
		if !follows || b.held > 0 {
			return false
		}
		b.lost += int64(at - b.end)
		b.missed += int64(at - b.next)
		b.next, b.whole, b.end = at, at, at
	}
	b.strayed = false
	return at >= b.end || at >= b.next && b.slot(at).payload == nil
}

// put takes a packet that is wanted. It returns the gap that this has opened, if any.
func (b *buffer) put(at position, p *payload, due, now time.Duration) (gap span, opened bool) {
	if at >= b.end {
		b.grow(int(at - b.next + 1))
		for missing := b.end; missing < at; missing++ {
			*b.slot(missing) = slot{at: now}
		}
		gap = span{b.end, at - 1}
		opened = at > b.end
		b.lost += int64(at - b.end)
		b.end = at + 1
	}
	*b.slot(at) = slot{p, due}
	b.held++
	b.received++
	b.advanceWhole()
	return gap, opened
}

func (b *buffer) advanceWhole() {
	b.whole = max(b.whole, b.next)
	for b.whole < b.end && b.slot(b.whole).payload != nil {
		b.whole++
	}
}

func (b *buffer) grow(needed int) {
	size := len(b.slots)
	if needed <= size {
		return
	}
	for size < needed {
		size *= 2
	}
	old := *b
	b.slots = make([]slot, size)
	for at := b.next; at < b.end; at++ {
		*b.slot(at) = *old.slot(at)
	}
}

// firstDue returns the oldest packet that is held, if that is due.
func (b *buffer) firstDue(now time.Duration) (position, bool) {
	for at := b.next; at < b.end; at++ {
		if s := b.slot(at); s.payload != nil {
			return at, s.at <= now
		}
	}
	return 0, false
}

// take appends the packets that are due, and gives up those that are missing before them.
func (b *buffer) take(due []*payload, now time.Duration) []*payload {
	for at, found := b.firstDue(now); found; at, found = b.firstDue(now) {
		s := b.slot(at)
		s.payload.missed = b.missed + int64(at-b.next)
		due = append(due, s.payload)
		s.payload = nil
		b.missed = 0
		b.next = at + 1
		b.held--
	}
	b.advanceWhole()
	return due
}

// gaps appends the oldest that had been found by a time, as far as there is capacity.
func (b *buffer) gaps(list []span, by time.Duration) []span {
	for at := b.whole; at < b.end; at++ {
		switch s, n := b.slot(at), len(list); {
		case s.payload != nil:
		case s.at > by:
			return list
		case n > 0 && list[n-1].last == at-1:
			list[n-1].last = at
		case n == cap(list):
			return list
		default:
			list = append(list, span{at, at})
		}
	}
	return list
}
