package segments

import "time"

// calendar dates segments by when their frames arrived. Dates run on without a
// break within a period, but follow an encoder's drift a millisecond at a time.
type calendar struct {
	next     time.Time // where the last segment ended
	earliest time.Time // that the open segment can have begun, going by arrivals
	fresh    bool      // no segment of this period has a date yet
	current  time.Time
	drift    time.Duration
	off      time.Duration // how much later than its date the last segment came
	settled  bool          // a manifest has stated dates
}

// dateTolerance is how far dates may be off before they are corrected.
const dateTolerance = 100 * time.Millisecond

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
	c.drift, c.off = 0, c.earliest.Sub(c.current)
	if c.settled && c.off.Abs() > dateTolerance && duration >= MinSegment {
		c.drift = max(-time.Millisecond, min(c.off, time.Millisecond))
	}
	c.next, c.earliest = c.current.Add(duration), time.Time{}
}

// settle corrects all dates at once, while nobody has seen them. A source that
// opens with a burst would otherwise be dated in the future for good.
func (c *calendar) settle(w *Window) {
	c.settled = true
	off := c.off
	if open := w.Open(); open != nil && len(open.Parts) > 0 {
		off = min(off, c.earliest.Sub(open.Date))
	}
	if off.Abs() <= dateTolerance {
		return
	}
	off = off.Round(time.Millisecond)
	c.current, c.next = c.current.Add(off), c.next.Add(off)
	breaks := map[*AdBreak]bool{}
	for _, s := range w.segments {
		s.Date = s.Date.Add(off)
		breaks[s.Ad], breaks[s.AdEnded] = true, true
	}
	delete(breaks, nil)
	for ad := range breaks {
		ad.Date = ad.Date.Add(off)
	}
}
