package tssource

import "encoding/binary"

const patPID, nullPID = 0, 0x1FFF

// packet is one of the transport stream.
type packet [packetSize]byte

func (b *packet) pid() uint16      { return binary.BigEndian.Uint16(b[1:]) & 0x1FFF }
func (b *packet) starts() bool     { return b[1]&0x40 != 0 }
func (b *packet) scrambled() bool  { return b[3]&0xC0 != 0 }
func (b *packet) hasField() bool   { return b[3]&0x20 != 0 }
func (b *packet) hasPayload() bool { return b[3]&0x10 != 0 }
func (b *packet) count() uint8     { return b[3] & 0xF }

// flagged reports whether a receiver on the way has found errors that it could not correct.
func (b *packet) flagged() bool { return b[1]&0x80 != 0 }

// restarts reports whether the counter may jump here.
func (b *packet) restarts() bool { return b.hasField() && b[4] > 0 && b[5]&0x80 != 0 }

// piece is the payload of one packet.
type piece struct {
	data   []byte
	starts bool // a PES packet or a section
	padded bool // which a muxer has to do at the end of a PES packet
}

// piece returns the payload, which may be empty, and whether the adaptation field fits the packet.
func (b *packet) piece() (_ piece, sound bool) {
	switch {
	case !b.hasPayload():
		return piece{}, true
	case !b.hasField():
		return piece{data: b[4:], starts: b.starts()}, true
	case 5+int(b[4]) > packetSize:
		return piece{}, false
	}
	end := 5 + int(b[4])
	return piece{data: b[end:], starts: b.starts(), padded: isPadding(b[5:end])}, true
}

// isPadding reports whether an adaptation field is longer than what it has to say.
func isPadding(field []byte) bool {
	const pcr, originalPCR, countdown, private, extension, pcrSize = 0x10, 0x08, 0x04, 0x02, 0x01, 6
	if len(field) == 0 || field[0] == 0 {
		return len(field) != 1+pcrSize // some muxers leave the room of a PCR blank within a frame
	}
	used := 1
	for _, flag := range [...]byte{pcr, originalPCR, countdown, private, extension} {
		switch {
		case field[0]&flag == 0:
		case flag == pcr || flag == originalPCR:
			used += pcrSize
		case flag == countdown || used >= len(field):
			used++
		default:
			used += 1 + int(field[used])
		}
	}
	return used < len(field)
}

type continuity uint8

const (
	continued continuity = iota
	repeated
	broken
)

// counter follows a track's continuity counter.
type counter struct {
	known bool
	last  uint8
	// sample is of the last packet, past any PCR, which a copy may change.
	sample [3]uint64
	moves  bool // some muxers leave it at 0
	// rests is set once it has stood still for a packet with no payload, as it should. Some muxers count those too.
	rests bool
}

func (c *counter) follow(b *packet) continuity {
	word := binary.LittleEndian.Uint64
	sample := [3]uint64{word(b[12:]), word(b[packetSize/2:]), word(b[packetSize-8:])}
	step := (b.count() - c.last) & 0xF
	known := c.known
	if known && step == 0 && c.moves && sample == c.sample {
		return repeated
	}
	c.known = true
	c.last = b.count()
	c.sample = sample
	c.moves = c.moves || known && step != 0
	if known && c.moves && step != 1 {
		return broken
	}
	return continued
}

// pass takes a packet that has nothing in it.
func (c *counter) pass(b *packet) {
	switch step := (b.count() - c.last) & 0xF; {
	case step == 1 && (b.hasPayload() || !c.rests):
		c.last = b.count()
	case step == 0 && c.known && !b.hasPayload():
		c.rests = true
	}
	if b.restarts() {
		c.known = false
	}
}
