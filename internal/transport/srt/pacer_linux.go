package srt

import "time"

// pacer decides whether to pause between reads, so that the process is not woken for each datagram.
type pacer struct {
	longest time.Duration // pause

	since time.Time
	count int // of datagrams since then
	busy  bool
}

// newPacer keeps a pause so short that the socket's buffer could hold a burst of a gigabit link.
func newPacer(bufferSize int) pacer {
	const accounted, burstStep = 2304, 10 * time.Microsecond // for each datagram, by Linux and on that link
	fills := time.Duration(bufferSize/accounted) * burstStep
	for _, pause := range []time.Duration{tick / 2, tick / 4, tick / 8} {
		if pause <= fills {
			return pacer{longest: pause}
		}
	}
	return pacer{}
}

func (p *pacer) add(datagrams int) {
	const period, busyStep = 100 * time.Millisecond, time.Millisecond
	p.count += datagrams
	if elapsed := time.Since(p.since); elapsed >= period {
		p.busy = time.Duration(p.count) >= elapsed/busyStep
		p.since = time.Now()
		p.count = 0
	}
}

// pause returns the period of the reads, or 0 if the next should wait for a datagram.
func (p *pacer) pause() time.Duration {
	if p.busy {
		return p.longest
	}
	return 0
}
