// Package tssource makes a stream's messages from an MPEG transport stream.
//
// go-astits reads the tables and the adaptation fields. Frames are put together here, because its demuxer copies all
// of a PES packet again for each 188 bytes, has no limit on their size, and holds video until the next frame starts.
package tssource

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/asticode/go-astits"

	"spillway/internal/media/elementary"
	"spillway/internal/media/stream"
	"spillway/remux"
)

const (
	packetSize = astits.MpegTsPacketSize
	syncByte   = 0x47
	// maxJunk is how much may be skipped before the first table.
	maxJunk = 32 << 10
)

// ErrNotTS refuses another container.
var ErrNotTS = errors.New("what it sends is not MPEG-TS; with ffmpeg, add -f mpegts")

// Reader reads one program of one source.
type Reader struct {
	// Program is the number of the one to read, or 0 for the first. Set it before the first Write.
	Program uint16

	out     elementary.Writer
	clock   clock
	fields  *decoder // of single packets
	program program
	tracks  []*track

	partial []byte // of a packet
	junk    int
	adrift  bool // the start of a packet is being searched for
}

// NewReader returns a reader that calls write from its methods.
func NewReader(write func(stream.Message)) *Reader {
	return &Reader{
		out: elementary.Writer{Write: write}, fields: newDecoder(), program: program{tables: newDecoder()},
		adrift: true,
	}
}

// Write takes the next bytes, however they are cut, and keeps none of their memory.
func (r *Reader) Write(data []byte) error {
	r.out.Count(len(data))
	if len(r.partial) > 0 {
		data = append(r.partial, data...)
	}
	for len(data) >= packetSize {
		// A sync byte that has been searched for may be chance, so the next packet must confirm it.
		if data[0] != syncByte || r.adrift && len(data) > packetSize && data[packetSize] != syncByte {
			data, r.junk, r.adrift = data[1:], r.junk+1, true
			continue
		}
		r.adrift = false
		r.readPacket(data[:packetSize])
		data = data[packetSize:]
	}
	r.partial = append(r.partial[:0], data...)
	if r.junk > maxJunk && r.program.number == 0 {
		return ErrNotTS
	}
	return nil
}

// Skip says that so many bytes at most are missing before the next. The continuity
// counters tell which tracks they belonged to, unless they may have come full circle.
func (r *Reader) Skip(bytes int) {
	r.partial, r.adrift = r.partial[:0], true
	if bytes >= 15*packetSize {
		for _, t := range r.tracks {
			t.counter = counter{}
			t.payload.lose()
		}
		r.out.Fault(remux.RepairLostPackets)
	}
}

// Report passes on the state of the connection.
func (r *Reader) Report(link stream.Link) {
	r.out.Send(stream.Message{Link: &link, LeftOut: r.program.leftOut})
}

// Flush passes on what waits for a sign of its end.
func (r *Reader) Flush() {
	for _, t := range r.tracks {
		t.payload.flush()
	}
	r.out.Postpone(false)
}

func (r *Reader) readPacket(b []byte) {
	const damaged, starts, scrambled, hasField, hasPayload = 0x80, 0x40, 0xC0, 0x20, 0x10
	pid := binary.BigEndian.Uint16(b[1:]) & 0x1FFF
	if b[1]&damaged != 0 || b[3]&scrambled != 0 || b[3]&hasPayload == 0 {
		return
	}
	if r.program.isTable(pid) {
		r.readTable(b, b[1]&starts != 0)
		return
	}
	if b[1]&starts != 0 && r.program.layers.learn(pid, b) {
		r.follow()
	}
	t := r.track(pid)
	if t == nil {
		return
	}
	p, restarts := piece{data: b[4:], starts: b[1]&starts != 0}, false
	if b[3]&hasField != 0 {
		packet, err := r.fields.packet(b)
		if err != nil {
			r.out.Fault(remux.RepairMalformed)
			return
		}
		field := packet.AdaptationField
		p.data, restarts = packet.Payload, field.DiscontinuityIndicator
		p.padded = field.StuffingLength > 0 || field.Length == 0 || field.Length == 1 && b[5] == 0
	}
	switch t.counter.follow(b) {
	case repeated:
		return
	case broken:
		if !restarts {
			t.payload.lose()
			r.out.Fault(remux.RepairLostPackets)
		}
	}
	t.payload.take(p)
}

func (r *Reader) track(pid uint16) *track {
	for _, t := range r.tracks {
		if t.pid == pid {
			return t
		}
	}
	return nil
}

// piece is the payload of one packet.
type piece struct {
	data   []byte
	starts bool // a PES packet or a section
	padded bool // which a muxer has to do at the end of a PES packet
}

// payload puts a track's pieces together.
type payload interface {
	take(piece)
	// lose says that pieces are missing, and flush that no more will come.
	lose()
	flush()
}

type continuity uint8

const (
	continued continuity = iota
	repeated
	broken
)

// counter follows a track's continuity counter.
type counter struct {
	last  [packetSize]byte
	moves bool // some muxers leave it at 0
}

func (c *counter) follow(packet []byte) continuity {
	known, step := c.last[0] == syncByte, (packet[3]-c.last[3])&0xF
	if known && step == 0 && c.moves && bytes.Equal(packet[12:], c.last[12:]) { // a copy may have a later PCR
		return repeated
	}
	c.last, c.moves = [packetSize]byte(packet), c.moves || known && step != 0
	if known && c.moves && step != 1 {
		return broken
	}
	return continued
}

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
	c.last, c.known = ticks, true
	return duration(ticks)
}

func duration(ticks int64) time.Duration { return elementary.Duration(ticks, 90000) }

// decoder hands go-astits one packet at a time.
type decoder struct {
	*astits.Demuxer
	unread []byte
}

// errDrained stands in for io.EOF, at which the demuxer would give up a table that is half read.
var errDrained = errors.New("no packet is left")

func newDecoder() *decoder {
	d := new(decoder)
	d.Demuxer = astits.NewDemuxer(context.Background(), d, astits.DemuxerOptPacketSize(packetSize))
	return d
}

func (d *decoder) Read(p []byte) (int, error) {
	n := copy(p, d.unread)
	if d.unread = d.unread[n:]; n == 0 {
		return 0, errDrained
	}
	return n, nil
}

// survive turns the panics of go-astits, at some lengths that are wrong, into an error.
func survive(err *error) {
	if recover() != nil {
		*err = errors.New("a length is wrong")
	}
}

func (d *decoder) packet(b []byte) (_ *astits.Packet, err error) {
	defer survive(&err)
	d.unread = b
	return d.NextPacket()
}

// table returns the next that is whole, or errDrained.
func (d *decoder) table() (_ *astits.DemuxerData, err error) {
	defer survive(&err)
	return d.NextData()
}
