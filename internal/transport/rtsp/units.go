package rtsp

import (
	"encoding/binary"

	"spillway/remux"
)

// This file reads the payloads of H.264 (RFC 6184) and HEVC (RFC 7798).

type layout uint8

const (
	unreadable layout = iota
	single
	aggregate
	fragment
)

// videoPayload is one packet's.
type videoPayload struct {
	layout layout
	// A NAL unit starts with so many bytes of head, which the packet has in another form or apart from the body.
	head     [2]byte
	headSize int
	body     []byte
	// starts and ends say which part of its unit a fragment is.
	starts, ends bool
	// gap is how many bytes lie between the units of an aggregate.
	gap int
}

// readVideoPayload skips any numbers of decoding order, as cameras send their units in that order anyway.
// In HEVC, the SDP says whether there are any.
func readVideoPayload(codec remux.Codec, b []byte, numbered bool) videoPayload {
	if codec == remux.HEVC {
		return readHEVCPayload(b, numbered)
	}
	const stapA, stapB, mtap16, mtap24, fuA, fuB = 24, 25, 26, 27, 28, 29
	switch kind := b[0] & 0x1F; {
	case kind == stapA:
		return videoPayload{layout: aggregate, body: b[1:]}
	case kind == stapB && len(b) >= 3:
		return videoPayload{layout: aggregate, body: b[3:]}
	case kind == fuA && len(b) >= 2, kind == fuB && len(b) >= 4:
		return videoPayload{
			layout: fragment, head: [2]byte{b[0]&0x60 | b[1]&0x1F}, headSize: 1, body: b[2+2*(kind-fuA):],
			starts: b[1]&0x80 != 0, ends: b[1]&0x40 != 0,
		}
	case kind == stapB, kind == mtap16, kind == mtap24, kind == fuA, kind == fuB:
		return videoPayload{}
	}
	return videoPayload{layout: single, body: b}
}

func readHEVCPayload(b []byte, numbered bool) videoPayload {
	const aggregation, fragmentation, contentInformation = 48, 49, 50
	number := 0
	if numbered {
		number = 2
	}
	switch kind := b[0] >> 1 & 0x3F; {
	case kind == fragmentation && len(b) >= 3:
		starts := b[2]&0x80 != 0
		if !starts {
			number = 0
		}
		return videoPayload{
			layout: fragment, head: [2]byte{b[0]&0x81 | b[2]&0x3F<<1, b[1]}, headSize: 2,
			body: b[min(3+number, len(b)):], starts: starts, ends: b[2]&0x40 != 0,
		}
	case len(b) < 2+number, kind == fragmentation, kind == contentInformation:
		return videoPayload{}
	case kind == aggregation:
		return videoPayload{layout: aggregate, body: b[2+number:], gap: number / 2}
	}
	return videoPayload{layout: single, head: [2]byte(b), headSize: 2, body: b[2+number:]}
}

// nextUnit takes one off an aggregate, or returns nil. It passes over padding, and over a size that is too large.
func (p *videoPayload) nextUnit() []byte {
	for len(p.body) > 2 {
		end := min(2+int(binary.BigEndian.Uint16(p.body)), len(p.body))
		unit := p.body[2:end]
		if p.body = p.body[min(end+p.gap, len(p.body)):]; len(unit) > 0 {
			return unit
		}
	}
	return nil
}
