package rtsp

import (
	"time"

	"spillway/internal/media/elementary"
	"spillway/internal/media/stream"
	"spillway/remux"
)

// depacketizer puts a track's frames together.
type depacketizer interface {
	take(packet)
	// lose says that so many packets are missing, or with 0 that the sender has restarted.
	lose(packets int)
	// flush says that no more will come.
	flush()
}

// track takes its packets through its sequence, its probe and the session's backlog to its depacketizer.
// A track of MPEG-TS has its times within, and so needs no more than the first and the last.
type track struct {
	*media
	depacketizer depacketizer
	sequence     sequence
	probe        probe
	queue        queue
	clock        *clock
	// hasTime reports whether a packet's timestamp is that of a frame.
	hasTime func(packet) bool

	// foreignPackets counts those of another payload type, until one of its own has come.
	foreignPackets int
	foreignType    uint8
}

// receiver makes a stream's messages from a session's packets. Its times count from the start of the session.
type receiver struct {
	out elementary.Writer
	// fail ends the session.
	fail     func(error)
	reorders bool
	program  uint16

	timeline timeline
	backlog  backlog
	byIndex  [maxMedia]*track // nil for one that is discarded
	tracks   []*track
	video    *video
	audioIDs uint8
	leftOut  []string
	tally    tally
}

func newReceiver(o Options, write func(stream.Message), fail func(error)) *receiver {
	r := &receiver{out: elementary.Writer{Write: write}, fail: fail, reorders: o.UDP, program: o.Program}
	r.out.Describe = r.describe
	r.timeline.onJump = func() { r.out.Fault(remux.RepairTimeJump) }
	r.backlog = backlog{timeline: &r.timeline, next: r.deliver}
	return r
}

func (r *receiver) add(index int, m *media) {
	t := &track{media: m, sequence: sequence{reorders: r.reorders}}
	r.byIndex[index] = t
	r.tracks = append(r.tracks, t)
	if m.isTS() {
		t.depacketizer = newTransportStream(r)
		t.sequence.next = func(p packet) { r.deliver(t, p) }
		return
	}
	r.out.Announce(m.kind, r.audioIDs, "")
	if m.kind == remux.Video {
		t.clock = r.timeline.add(m.kind, m.clockRate())
		r.video = newVideo(&r.out, m, t.clock)
		t.depacketizer = r.video
		t.hasTime = r.video.hasTime
		t.probe.judge = r.video.findRate
	} else {
		a := newAudio(&r.out, m, r.audioIDs)
		t.clock = r.timeline.add(m.kind, a.clockRate())
		a.clock = t.clock
		t.depacketizer = a
		t.hasTime = func(packet) bool { return true }
		t.probe.judge = a.findRate
		r.audioIDs++
	}
	t.sequence.next = t.probe.take
	t.probe.next = func(p packet) { r.backlog.take(t, p) }
	r.backlog.tracks = append(r.backlog.tracks, t)
}

// expects reports whether a track has packets of a payload type.
func (r *receiver) expects(index int, payloadType uint8) bool {
	t := r.byIndex[index]
	return t != nil && t.accepts(payloadType)
}

// takeRTP keeps none of the packet's memory. Call settle after each batch of packets.
func (r *receiver) takeRTP(index int, b []byte, now time.Duration) {
	p, ok := readPacket(b)
	switch {
	case len(b) > 1 && isRTCP(b[1]) && !r.expects(index, b[1]&0x7F):
		r.takeRTCP(index, b, now)
	case !ok:
		r.skip(len(b), obstacleNotRTP)
	default:
		p.arrival = now
		r.take(index, p)
	}
}

func (r *receiver) take(index int, p packet) {
	t := r.byIndex[index]
	switch {
	case t == nil:
		r.skip(len(p.payload), obstacleDiscarded)
	case len(p.payload) == 0:
		t.sequence.foreign++
	case !t.accepts(p.payloadType):
		r.skipForeign(t, p)
	default:
		r.accept(t, p)
		t.sequence.take(p)
	}
}

func (r *receiver) takeRTCP(index int, b []byte, now time.Duration) {
	if report := findSenderReport(b); report != nil {
		r.report(index, readSenderReport(report, now))
	}
}

func (r *receiver) report(index int, report senderReport) {
	if t := r.byIndex[index]; t != nil && t.clock != nil {
		t.clock.report = report
	}
}

func (r *receiver) deliver(t *track, p packet) {
	if p.lost > 0 || p.restarts {
		t.depacketizer.lose(p.lost)
	}
	if p.lost > 0 && !t.isTS() { // its reader knows whether they mattered
		r.out.Fault(remux.RepairLostPackets)
	}
	t.depacketizer.take(p)
}

// settle passes on what has waited long enough. While something still waits, it must be called again soon.
func (r *receiver) settle(now time.Duration) (waits bool) {
	r.count(now)
	for _, t := range r.tracks {
		t.sequence.expire(now)
		t.probe.expire(now)
		waits = waits || len(t.sequence.held) > 0 || len(t.probe.held) > 0
	}
	if r.backlog.expire(now); waits || r.backlog.holding {
		return true
	}
	return r.video != nil && r.video.expire(now)
}

func (r *receiver) flush() {
	for _, t := range r.tracks {
		t.sequence.flush()
		t.probe.flush()
	}
	r.backlog.flush()
	for _, t := range r.tracks {
		t.depacketizer.flush()
	}
}
