package tssource

import (
	"bytes"

	"spillway/internal/media/elementary"
	"spillway/internal/media/flvsource"
)

// splices reads the sections of SCTE-35.
type splices struct {
	out   *elementary.Writer
	clock *clock

	last   []byte // that has been passed on
	lastAt int64
}

// send skips the copies that encoders send in case one is lost.
func (s *splices) send(section []byte) {
	const table, copiesWithin = 0xFC, 5 * second
	now := s.clock.last
	if section[0] != table || !s.clock.known {
		return
	}
	if bytes.Equal(section, s.last) && now >= s.lastAt && now-s.lastAt < copiesWithin {
		return
	}
	at := now
	if ticks, given := flvsource.SpliceTime(section); given {
		at = s.clock.near(ticks)
	}
	m := flvsource.Splice(section, elementary.Timestamp(duration(now)), duration(at-now))
	if len(m.Packets) > 0 {
		s.last = bytes.Clone(section)
		s.lastAt = now
	}
	s.out.Send(m)
}
