package stream

import "time"

// Footprint is the memory that a stream's media takes.
type Footprint struct {
	Stream *Stream
	Since  time.Time
	// Held is the frames that it keeps, and Encoded the formats that it has made for its readers.
	Held, Encoded int64
	// Needed is the most that it holds once a first viewer could start. It is 0 if no media is coming.
	Needed int64
	// Watched says that it has been polled of late, as for HLS, which takes more than Held or Needed.
	Watched bool
	// Unmeasured says that it is filling at a rate that is not known yet.
	Unmeasured bool
}

// Footprints describes every stream, also those that have just ended.
func (h *Hub) Footprints() (all []Footprint) {
	for _, s := range h.all() {
		all = append(all, s.footprint())
	}
	return all
}

func (s *Stream) footprint() Footprint {
	s.mu.Lock()
	defer s.mu.Unlock()
	usage := s.Usage()
	f := Footprint{
		Stream: s, Since: s.startedAt, Held: usage.FrameBytes, Encoded: usage.EncodedBytes, Watched: usage.Polled,
	}
	if rate := s.mediaRate(); rate > 0 {
		f.Needed = int64(rate * usage.Needs.Seconds())
	} else {
		f.Unmeasured = len(s.sources) > 0 && usage.Filling
	}
	return f
}

// mediaRate is the bytes in a second of media, or 0 if too little has come. Unlike the
// bitrate, it does not change when a source sends a burst or falls behind.
func (s *Stream) mediaRate() float64 {
	if s.onAir == nil || len(s.onAir.meter.readings) == 0 {
		return 0
	}
	m := &s.onAir.meter
	if span := m.front - m.readings[0].front; span >= time.Second {
		return float64(m.bytes-m.readings[0].bytes) / span.Seconds()
	}
	return 0
}

// Shrink has every stream keep its shortest window, or its usual one again.
func (h *Hub) Shrink(short bool) { h.short.Store(short) }

// Shrunk reports what Shrink last said.
func (h *Hub) Shrunk() bool { return h.short.Load() }

// Shrunk reports whether the outputs should keep as little as they can.
func (s *Stream) Shrunk() bool { return s.hub.Shrunk() }

// Evict is Drop for a stream that may have ended already, and lets go of its media at once.
func (s *Stream) Evict(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drop(cause)
	s.hub.remove(s)
}
