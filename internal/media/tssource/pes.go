package tssource

import (
	"bytes"
	"errors"
	"time"

	"spillway/internal/media/elementary"
	"spillway/remux"
)

// fullPES is so close to the largest length that the rest of a frame may well be in the next packet.
const fullPES = 65000

// times are those of the first frame that starts in a PES packet.
type times struct {
	dts, pts time.Duration
	given    bool
}

// content takes what PES packets hold.
type content interface {
	// begin comes with the first bytes of a packet, which may be none.
	begin(t times, data []byte)
	add(data []byte)
	// pause says that the packet has ended, or that it seems to have. More may be added to it even so.
	pause()
	lose()
	flush()
}

// pes takes the headers off PES packets, and finds their ends.
type pes struct {
	out     *elementary.Writer
	clock   *clock
	content content

	header       []byte // while it is not whole
	open         bool
	length, left int // as declared, or 0
}

func (p *pes) take(in piece) {
	switch {
	case in.starts:
		p.open = false
		p.header = p.header[:0]
		if !p.begin(in.data) {
			p.header = append(p.header, in.data...)
		}
	case len(p.header) > 0:
		p.header = append(p.header, in.data...)
		if p.begin(p.header) {
			p.header = p.header[:0]
		}
	case p.open:
		p.content.add(p.within(in.data))
	}
	if ended := p.length > 0 && p.left == 0; p.open && (ended && p.length < fullPES || p.length == 0 && in.padded) {
		p.content.pause()
	}
}

// within counts data against the length. What goes beyond is kept if it is more than
// padding, since some muxers write the length of a large frame modulo 65536.
func (p *pes) within(data []byte) []byte {
	if p.length > 0 && len(data) > p.left {
		if beyond := data[p.left:]; bytes.Count(beyond, []byte{0xFF}) == len(beyond) {
			data = data[:p.left]
		} else {
			p.length = 0
		}
	}
	p.left = max(p.left-len(data), 0)
	return data
}

// begin returns false if the header is not whole yet.
func (p *pes) begin(data []byte) bool {
	const uncounted = 6
	h, err := readPESHeader(data)
	switch {
	case errors.Is(err, errShortHeader):
		return false
	case errors.Is(err, errNoMedia):
		return true
	case err != nil:
		p.content.lose()
		p.out.Fault(remux.RepairDamaged)
		return true
	case h.overlong:
		p.out.Fault(remux.RepairDamaged)
	}
	var t times
	if h.timed {
		t.dts = p.clock.advance(h.dts)
		t.pts = duration(p.clock.near(h.pts))
		t.given = true
	}
	p.open = true
	p.length = h.length
	p.left = max(h.length+uncounted-h.size, 0)
	p.content.begin(t, p.within(data[h.size:]))
	return true
}

func (p *pes) lose() {
	p.header = p.header[:0]
	p.open = false
	p.content.lose()
}

func (p *pes) flush() {
	if p.open && p.length > 0 && p.left == 0 {
		p.content.pause()
	}
	p.content.flush()
}
