// Package tssource makes a stream's messages from an MPEG transport stream.
//
// go-astits reads a table when it changes. Packets are read here, where they lie, because its demuxer allocates for
// each, has no limit on the size of a PES packet, and holds video until the next frame starts.
package tssource

import (
	"errors"

	"spillway/internal/media/elementary"
	"spillway/internal/media/stream"
	"spillway/remux"
)

// maxJunk is how much may be skipped before the first packets.
const maxJunk = 32 << 10

// ErrNotTS refuses another container.
var ErrNotTS = errors.New("what it sends is not MPEG-TS; with ffmpeg, add -f mpegts")

// Reader reads one program of one source.
type Reader struct {
	// Program is the number of the one to read, or 0 for the first that is sent. Set it before the first Write.
	Program uint16

	out    elementary.Writer
	framer framer
	pids   pids
	tables tables
	choice choice
	clock  clock

	tracks   []*track
	video    *video // the content of one of them, or nil
	leftOut  []string
	reported []stream.Program
}

// NewReader returns a reader that calls write from its methods.
func NewReader(write func(stream.Message)) *Reader {
	r := &Reader{framer: framer{stride: packetSize}}
	r.out = elementary.Writer{Write: write, Describe: r.describe}
	r.watchTable(patPID)
	return r
}

// Write takes the next bytes, however they are cut, and keeps none of their memory.
func (r *Reader) Write(data []byte) error {
	f := &r.framer
	f.feed(data)
	for b := f.next(); b != nil; b = f.next() {
		r.readPacket(b)
	}
	if r.video != nil {
		r.video.settle()
	}
	if f.slipped {
		f.slipped = false
		r.out.Fault(remux.RepairDamaged)
	}
	r.out.Count(len(data))
	if f.junk > maxJunk && f.junk > f.packets*packetSize && r.choice.playing == nil {
		return ErrNotTS
	}
	return nil
}

// Skip says that so many bytes at most are missing before the next. The continuity
// counters tell which tracks they belonged to, unless they may have come full circle.
func (r *Reader) Skip(bytes int) {
	r.framer.restart()
	if bytes >= 15*packetSize {
		r.choice.held = nil
		for _, t := range r.tracks {
			t.counter = counter{}
			t.payload.lose()
		}
		r.out.Fault(remux.RepairLostPackets)
	}
}

// Report passes on the state of the connection.
func (r *Reader) Report(link stream.Link) { r.out.Send(stream.Message{Link: &link}) }

// Flush passes on what waits for a sign of its end.
func (r *Reader) Flush() {
	if r.choice.playing == nil {
		r.choose(true)
	}
	for _, t := range r.tracks {
		t.payload.flush()
	}
	r.out.Postpone(false)
}

func (r *Reader) readPacket(b *packet) {
	if b.flagged() {
		r.out.Fault(remux.RepairDamaged)
		return
	}
	p := r.pids.get(b.pid())
	if p.sections != nil {
		if in, sound := b.piece(); sound && !b.scrambled() {
			p.sections.take(in)
		}
		return
	}
	if b.pid() == nullPID {
		return
	}
	learnt := r.pids.note(p, b)
	if r.choice.playing == nil {
		r.hold(b)
		return
	}
	if learnt {
		r.follow()
	}
	if p.track != nil {
		r.readMedia(p, b)
	}
}

func (r *Reader) readMedia(p *pid, b *packet) {
	t := p.track
	in, sound := b.piece()
	if !sound {
		r.out.Fault(remux.RepairDamaged) // the counter of the next packet shows the loss
		return
	}
	if len(in.data) == 0 {
		t.counter.pass(b)
		return
	}
	continuity := t.counter.follow(b)
	switch {
	case continuity == repeated:
		return
	case b.scrambled():
		t.payload.lose()
		if p.isScrambled() {
			r.out.Fault(remux.RepairScrambled)
		} else {
			r.out.Fault(remux.RepairDamaged)
		}
		return
	case continuity == broken && !b.restarts():
		t.payload.lose()
		r.out.Fault(remux.RepairLostPackets)
	}
	t.payload.take(in)
}
