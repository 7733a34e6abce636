package hls

import "time"

// calendar dates segments by when their frames arrived. Dates run on without a
// break within a period, but follow an encoder's drift a millisecond at a time.
type calendar struct {
	next     time.Time // where the last segment ended
	earliest time.Time // that the open segment can have begun, going by arrivals
	fresh    bool      // no segment of this period has a date yet
	current  time.Time
	drift    time.Duration
}

func (c *calendar) restart() { c.fresh, c.drift = true, 0 }

// observe notes that a frame from so far into the open segment has just come.
func (c *calendar) observe(offset time.Duration) {
	if began := time.Now().Add(-offset); c.earliest.IsZero() || began.Before(c.earliest) {
		c.earliest = began
	}
}

// fix returns the date of the open segment.
func (c *calendar) fix() time.Time {
	c.current = c.next.Add(c.drift)
	if c.fresh && c.earliest.After(c.next) {
		c.current = c.earliest.Round(0).Truncate(time.Millisecond).UTC()
	}
	c.fresh = false
	return c.current
}

func (c *calendar) advance(duration time.Duration) {
	const tolerance = 100 * time.Millisecond
	c.drift = 0
	if off := c.earliest.Sub(c.current); off.Abs() > tolerance && duration >= minSegment {
		c.drift = max(-time.Millisecond, min(off, time.Millisecond))
	}
	c.next, c.earliest = c.current.Add(duration), time.Time{}
}
