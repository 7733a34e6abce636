package rtsp

import "time"

const (
	// stallTime is the silence of all tracks after which a backlog is expected.
	stallTime = 500 * time.Millisecond
	// A backlog is over once no track has gained leastGain on real time for settleTime,
	// or for absenceTime if a track has yet to come.
	leastGain               = 50 * time.Millisecond
	settleTime, absenceTime = 100 * time.Millisecond, 400 * time.Millisecond
	// leastBacklog is how much a track must gain at the start, for that to be more than jitter.
	leastBacklog = 250 * time.Millisecond

	maxBacklogTime, maxBacklogBytes = 3 * time.Second, 32 << 20
)

// backlog puts the tracks' packets in order of time. At the start and after a stall, a camera may send seconds of one
// track before any of another, which the stream would take for a pause of that one.
type backlog struct {
	timeline *timeline
	tracks   []*track
	next     func(*track, packet)

	opened, holding bool
	heardAt         time.Duration
	since, gainedAt time.Duration
	size            int
}

// queue is a track's part of the backlog.
type queue struct {
	packets []packet
	heardAt time.Duration
	used    bool // ever
	awaited bool

	// trial places the packets on a timeline of their own, to see how far they run ahead of their arrival.
	trial    *clock
	first    packet
	lastGain time.Duration // the trial's lead at the time
}

func (b *backlog) take(t *track, p packet) {
	if !b.holding && (!b.opened || p.arrival-b.heardAt > stallTime) {
		b.begin(p.arrival)
	}
	q := &t.queue
	q.used = true
	q.heardAt = p.arrival
	b.heardAt = max(b.heardAt, p.arrival)
	if !b.holding {
		b.next(t, p)
		return
	}
	if t.hasTime(p) && q.gains(t, p) {
		b.gainedAt = max(b.gainedAt, p.arrival)
	}
	q.packets = append(q.packets, p.clone())
	if b.size += p.queuedSize(); b.size > maxBacklogBytes {
		b.flush()
	}
}

// begin holds packets back if there are two tracks to wait for.
func (b *backlog) begin(now time.Duration) {
	const lately = time.Second
	awaited := 0
	for _, t := range b.tracks {
		q := &t.queue
		q.trial = nil
		if q.awaited = !b.opened || q.used && b.heardAt-q.heardAt < lately; q.awaited {
			awaited++
		}
	}
	b.holding = awaited > 1
	b.opened = b.opened || !b.holding
	b.since = now
	b.gainedAt = now
}

func (q *queue) gains(t *track, p packet) bool {
	isFirst := q.trial == nil
	if isFirst {
		q.trial = (&timeline{onJump: func() {}}).add(t.kind, t.clock.rate)
		q.first = packet{stamp: p.stamp, arrival: p.arrival}
	}
	if isFirst || p.stamp != q.trial.stamp {
		q.trial.place(p.stamp, p.arrival)
	}
	if !isFirst && q.trial.lead < q.lastGain+leastGain {
		return false
	}
	q.lastGain = q.trial.lead
	return true
}

// expire passes on what need wait no longer.
func (b *backlog) expire(now time.Duration) {
	if !b.holding {
		return
	}
	wait := settleTime
	for _, t := range b.tracks {
		if len(t.probe.held) > 0 {
			wait = maxBacklogTime
		} else if t.queue.awaited && t.queue.trial == nil {
			wait = max(wait, absenceTime)
		}
	}
	if now-b.gainedAt >= wait || now-b.since >= maxBacklogTime {
		b.flush()
	} else if b.opened {
		b.merge()
	}
}

// merge passes packets on for as long as no earlier one can come.
func (b *backlog) merge() {
	for {
		var earliest *track
		for _, t := range b.tracks {
			switch {
			case len(t.queue.packets) > 0 && (earliest == nil || t.nextTime() < earliest.nextTime()):
				earliest = t
			case len(t.queue.packets) == 0 && t.queue.awaited:
				return
			}
		}
		if earliest == nil {
			return
		}
		q := &earliest.queue
		p := q.packets[0]
		q.packets[0] = packet{}
		q.packets = q.packets[1:]
		b.size -= p.queuedSize()
		b.next(earliest, p)
	}
}

// nextTime is the track's last time, if the next packet has none.
func (t *track) nextTime() time.Duration {
	if p := t.queue.packets[0]; t.hasTime(p) {
		return t.clock.timeOf(p.stamp)
	}
	return t.clock.timeOf(t.clock.stamp)
}

func (b *backlog) flush() {
	if !b.holding {
		return
	}
	if !b.opened {
		b.open()
	}
	for _, t := range b.tracks {
		t.queue.awaited = false
	}
	b.merge()
	for _, t := range b.tracks {
		t.queue.packets = nil
	}
	b.holding = false
}

// open lines the tracks up by their first packets, or by their newest if they came with a backlog.
func (b *backlog) open() {
	b.opened = true
	hasBacklog := false
	for _, t := range b.tracks {
		q := &t.queue
		hasBacklog = hasBacklog || q.trial != nil && q.trial.lead+q.first.arrival > leastBacklog
	}
	for _, t := range b.tracks {
		if q := &t.queue; q.trial != nil && hasBacklog {
			t.clock.start(q.first.stamp, -q.trial.lead, q.first.arrival)
		} else if q.trial != nil {
			t.clock.start(q.first.stamp, q.first.arrival, q.first.arrival)
		}
	}
	b.timeline.open()
}
