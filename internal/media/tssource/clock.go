package tssource

import (
	"time"

	"spillway/internal/media/elementary"
)

// second is in the ticks of MPEG-TS.
const second = 90000

// clock undoes the wrap of a program's 33-bit times. Jumps are left to the stream, which repairs them.
type clock struct {
	last  int64
	known bool
}

// near returns the time closest to the last.
func (c *clock) near(ticks int64) int64 { return c.last + (ticks-c.last)<<31>>31 }

func (c *clock) advance(ticks int64) time.Duration {
	if c.known {
		ticks = c.near(ticks)
	}
	*c = clock{last: ticks, known: true}
	return duration(ticks)
}

func duration(ticks int64) time.Duration { return elementary.Duration(ticks, second) }
