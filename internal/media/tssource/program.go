package tssource

import (
	"slices"

	"spillway/remux"
)

const (
	// programPatience is how long a program that is sent waits for one that is listed before it.
	programPatience = second
	// tablePatience is how long media waits for tables, before its program is guessed.
	tablePatience = 3 * second
	maxHeld       = 4 << 20 / packetSize
)

// program is one that the PAT lists, or a guess, which has no number.
type program struct {
	number, pid uint16
	// matched is set once a PMT has had its number, and strays counts those on its PID with another.
	matched bool
	strays  int

	described bool // by a PMT
	entries   []entry
	copies    int // of that PMT
}

func (p *program) isGuess() bool { return p.number == 0 }

func (p *program) shares(other *program) bool {
	return slices.ContainsFunc(p.entries, func(a entry) bool {
		return slices.ContainsFunc(other.entries, func(b entry) bool { return a.pid == b.pid })
	})
}

func numbered(programs []*program, number uint16) *program {
	for _, p := range programs {
		if p.number == number {
			return p
		}
	}
	return nil
}

// choice is of the program that plays. It stands for as long as the PAT lists that one.
type choice struct {
	playing *program

	// held are the packets that have come while none plays, so that the wait costs no keyframe.
	held      []packet
	heldSince int64
	checkedAt int64
	// waiting is set while a program could play, but is not the first.
	waiting      bool
	waitingSince int64
}

func (r *Reader) hold(b *packet) {
	const checkEvery = second / 50
	c := &r.choice
	if len(c.held) == 0 {
		c.heldSince = r.pids.now
	}
	c.held = append(c.held, *b)
	full := len(c.held) == maxHeld || r.pids.now-c.heldSince > tablePatience+second
	if full || r.pids.now-c.checkedAt >= checkEvery {
		c.checkedAt = r.pids.now
		r.choose(full)
	}
	if full {
		c.held = c.held[:0]
	}
}

// choose starts a program if it can. In a hurry, it waits for no better one.
func (r *Reader) choose(hurry bool) {
	c := &r.choice
	programs := r.tables.programs
	if r.Program != 0 {
		if p := numbered(programs, r.Program); p != nil && p.described {
			r.play(p)
		}
		return
	}
	if len(programs) == 1 && programs[0].described {
		r.play(programs[0])
		return
	}
	first := slices.IndexFunc(programs, r.isPlayable)
	if first > 0 && !c.waiting {
		c.waiting = true
		c.waitingSince = r.pids.now
	}
	switch {
	case first == 0, first > 0 && (hurry || r.pids.now-c.waitingSince >= programPatience):
		r.play(programs[first])
	case first < 0 && r.pids.now-c.heldSince >= tablePatience:
		if p := r.guess(); p != nil {
			r.out.Fault(remux.RepairMissingTables)
			r.play(p)
		}
	}
}

// isPlayable reports whether any audio or video of the program is sent, in the clear and in a codec that is carried.
func (r *Reader) isPlayable(p *program) bool {
	return slices.ContainsFunc(p.entries, func(e entry) bool {
		pid := r.pids.get(e.pid)
		f := pid.probe.format()
		return r.pids.isSent(pid) && pid.scrambled == 0 && f.isMedia() && f.codec != ""
	})
}

// guess makes a program of the media that no table lists, unless that is of several, or its video is not known yet.
func (r *Reader) guess() *program {
	p := &program{described: true}
	videos := 0
	for _, pid := range r.pids.all {
		if pid.probe.listed.kind != "" || !r.pids.isSent(pid) {
			continue
		}
		f := pid.probe.format()
		if f.kind == remux.Video {
			videos++
		}
		if videos > 1 || pid.probe.isVideo && f.kind == "" {
			return nil
		}
		if f.isMedia() && len(p.entries) < maxTracks {
			p.entries = append(p.entries, entry{pid: pid.number})
		}
	}
	if !r.isPlayable(p) {
		return nil
	}
	slices.SortFunc(p.entries, func(a, b entry) int { return int(a.pid) - int(b.pid) })
	return p
}

// play changes the program, to none if it is nil.
func (r *Reader) play(p *program) {
	held := r.choice.held
	r.choice = choice{playing: p, heldSince: r.pids.now}
	r.follow()
	for i := range held {
		if pid := r.pids.get(held[i].pid()); pid.track != nil {
			r.readMedia(pid, &held[i])
		}
	}
	r.reportPrograms()
}
