package rtsp

import (
	"cmp"
	"slices"
	"time"
)

const (
	// Over UDP, so many packets wait so long for one that they have overtaken.
	reorderWait, maxReordered = 100 * time.Millisecond, 256
	// A sender has restarted its numbers if so many packets in a row seem late.
	maxLate = 32
)

// sequence follows a track's sequence numbers. It drops duplicates, and marks the packet that follows a loss.
type sequence struct {
	next     func(packet)
	reorders bool

	started, counts bool // some cameras do not number their packets in turn
	last            packet
	// foreign counts the packets with no media since the last. Cameras may number those among a track's own.
	foreign int
	late    int
	held    []packet // in order
}

func (s *sequence) step(p packet) int { return int(int16(p.sequence - s.last.sequence)) }

func (s *sequence) take(p packet) {
	switch step := s.step(p); {
	case !s.started:
	case p.ssrc != s.last.ssrc && step != 1:
		s.flush()
		p.restarts = s.counts
	case step == 0 && s.counts && p.stamp == s.last.stamp:
		return
	case !s.reorders:
	case step <= 0 && step > -maxReordered && s.late < maxLate:
		s.late++
		return
	case step <= 0:
		s.flush()
		p.restarts = true
	case step > 1+s.foreign:
		s.hold(p)
		return
	}
	s.pass(p)
	s.expire(p.arrival)
}

func (s *sequence) hold(p packet) {
	s.late = 0
	at, found := slices.BinarySearchFunc(s.held, p, func(a, b packet) int { return cmp.Compare(s.step(a), s.step(b)) })
	if !found {
		s.held = slices.Insert(s.held, at, p.clone())
	}
	s.expire(p.arrival)
}

// expire passes on the packets that need wait no longer.
func (s *sequence) expire(now time.Duration) {
	isOverdue := func(p packet) bool { return now-p.arrival >= reorderWait }
	for len(s.held) > 0 &&
		(s.step(s.held[0]) <= 1+s.foreign || len(s.held) > maxReordered || slices.ContainsFunc(s.held, isOverdue)) {
		s.passHeld()
	}
}

func (s *sequence) flush() {
	for len(s.held) > 0 {
		s.passHeld()
	}
}

func (s *sequence) passHeld() {
	p := s.held[0]
	s.held = slices.Delete(s.held, 0, 1)
	if s.step(p) > 0 {
		s.pass(p)
	}
}

func (s *sequence) pass(p packet) {
	step := s.step(p)
	if s.counts && !p.restarts {
		p.lost = max(step-1-s.foreign, 0)
	}
	s.counts = s.counts || s.started && step == 1
	s.started = true
	s.last = packet{sequence: p.sequence, ssrc: p.ssrc, stamp: p.stamp}
	s.foreign = 0
	s.late = 0
	s.next(p)
}
