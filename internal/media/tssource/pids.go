package tssource

// sentWithin is how lately a PID must have had a packet to count as sent.
const sentWithin = 5 * second

// pids follows every PID that has been listed or sent, whether its program plays or not.
type pids struct {
	places [nullPID + 1]uint16 // in all, plus 1
	all    []*pid
	// now is how long media has been coming, by its own timestamps. So a choice does not depend on the network.
	now int64
}

type pid struct {
	number   uint16
	sections *sections // if it carries tables
	track    *track    // if it plays
	probe    probe

	heard     bool
	heardAt   int64
	fresh     bool // it has had a packet since the source was last described
	scrambled int  // packets in a row
	clock     clock
	elapsed   int64
}

func (ps *pids) get(number uint16) *pid {
	if ps.places[number] == 0 {
		ps.all = append(ps.all, &pid{number: number})
		ps.places[number] = uint16(len(ps.all))
	}
	return ps.all[ps.places[number]-1]
}

func (ps *pids) isSent(p *pid) bool { return p.heard && ps.now-p.heardAt <= sentWithin }

// isScrambled takes one such packet for a damaged one.
func (p *pid) isScrambled() bool { return p.scrambled > 1 }

// note reports whether the packet has changed what its PID is known to hold.
func (ps *pids) note(p *pid, b *packet) (learnt bool) {
	if !b.hasPayload() {
		return false
	}
	p.heard = true
	p.fresh = true
	p.heardAt = ps.now
	if b.scrambled() {
		p.scrambled = min(p.scrambled+1, 2)
		return false
	}
	p.scrambled = 0
	if !b.starts() {
		return false
	}
	in, _ := b.piece()
	h, err := readPESHeader(in.data)
	if err != nil {
		return false
	}
	if h.timed {
		ps.advance(p, h.dts)
	}
	return p.probe.learn(h.streamID, in.data[h.size:])
}

// advance limits each step, so that one jump or damaged time cannot make every other PID seem silent.
func (ps *pids) advance(p *pid, ticks int64) {
	if p.clock.known {
		step := p.clock.near(ticks) - p.clock.last
		p.elapsed = max(p.elapsed+min(max(step, -second), second), ps.now-second)
	} else {
		p.elapsed = ps.now
	}
	p.clock = clock{last: ticks, known: true}
	ps.now = max(ps.now, p.elapsed)
}
