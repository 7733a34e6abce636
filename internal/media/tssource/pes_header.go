package tssource

import (
	"bytes"
	"encoding/binary"
	"errors"
)

var (
	errShortHeader   = errors.New("the PES header goes on in the next packet")
	errDamagedHeader = errors.New("the PES header is damaged")
	errNoMedia       = errors.New("the PES packet is padding, or private")
)

type pesHeader struct {
	streamID     byte
	size, length int
	timed        bool
	pts, dts     int64
	// overlong is set if the size as it was given took in a start code, and has been corrected.
	overlong bool
}

func readPESHeader(b []byte) (h pesHeader, _ error) {
	const fixedSize, timeSize, hasPTS, hasDTS, hasOthers, padding, private2 = 9, 5, 0x80, 0x40, 0x3F, 0xBE, 0xBF
	switch {
	case len(b) < fixedSize:
		return h, errShortHeader
	case !bytes.HasPrefix(b, startCode):
		return h, errDamagedHeader
	case b[3] == padding || b[3] == private2:
		return h, errNoMedia
	}
	h = pesHeader{streamID: b[3], size: fixedSize + int(b[8]), length: int(binary.BigEndian.Uint16(b[4:]))}
	if len(b) < h.size {
		return h, errShortHeader
	}
	fields := b[fixedSize:h.size]
	if b[7]&hasPTS != 0 {
		if len(fields) < timeSize {
			return h, errDamagedHeader
		}
		h.timed = true
		h.pts = readTime(fields)
		h.dts = h.pts
		fields = fields[timeSize:]
		if b[7]&hasDTS != 0 && len(fields) >= timeSize {
			h.dts = readTime(fields)
			fields = fields[timeSize:]
		}
	}
	if rest := b[h.size-len(fields):]; b[7]&hasOthers == 0 && len(fields) > 0 &&
		(bytes.HasPrefix(rest, startCode) || bytes.HasPrefix(rest, longStartCode)) {
		h.size -= len(fields)
		h.overlong = len(fields) > 1 // one zero may be stuffing
	}
	return h, nil
}

func readTime(b []byte) int64 {
	return int64(b[0]>>1&7)<<30 | int64(binary.BigEndian.Uint16(b[1:])>>1)<<15 |
		int64(binary.BigEndian.Uint16(b[3:])>>1)
}
