package remux

import (
	"bytes"
	"encoding/binary"
)

var startCode = []byte{0, 0, 1}

// maxNALs bounds the work for one message. A picture of 8K has fewer slices.
const maxNALs = 8192

// splitNALs finds a message's NAL units. Lengths are believed if they tile it
// exactly, since every length from 256 to 511 looks like a start code.
func splitNALs(nals [][]byte, data []byte, lengthSize int, report reporter) [][]byte {
	nals, rest := splitByLength(nals[:0], data, lengthSize)
	if len(rest) == 0 && !(hasStartCode(data) && len(nals[0]) <= 1 && !plausibleNALs(nals)) {
		return splitNested(nals, report)
	}
	report(RepairFraming)
	if len(nals) > 0 && len(nals[0]) > 1 && len(bytes.Trim(rest, "\x00")) == 0 {
		return nals // padded with zeros
	}
	for _, size := range []int{4, 2} {
		if other, rest := splitByLength(nil, data, size); size != lengthSize && len(rest) == 0 && plausibleNALs(other) {
			return other
		}
	}
	if hasStartCode(data) && (len(nals) == 0 || len(nals[0]) <= 1 || !plausibleNALs(nals) || data[2] == 1 && len(nals) == 1) {
		return splitByStartCode(nals[:0], data)
	}
	// Keep what is whole, and a last unit that is cut short: decoders conceal.
	if len(rest) > lengthSize+1 && rest[0] == 0 && rest[lengthSize]&0x80 == 0 {
		nals = append(nals, rest[lengthSize:])
	}
	return nals
}

func hasStartCode(b []byte) bool {
	zeros := len(b) - len(bytes.TrimLeft(b, "\x00"))
	return zeros >= 2 && zeros < len(b) && b[zeros] == 1
}

func plausibleNALs(nals [][]byte) bool {
	for _, nal := range nals {
		if len(nal) > 0 && (nal[0]&0x80 != 0 || bytes.Contains(nal, startCode)) {
			return false
		}
	}
	return len(nals) > 0
}

func splitByLength(nals [][]byte, data []byte, lengthSize int) (_ [][]byte, rest []byte) {
	for len(data) >= lengthSize && len(nals) < maxNALs {
		size := 0
		for _, b := range data[:lengthSize] {
			size = size<<8 | int(b)
		}
		if size < 0 || size > len(data)-lengthSize {
			break
		}
		nals, data = append(nals, data[lengthSize:lengthSize+size]), data[lengthSize+size:]
	}
	return nals, data
}

func splitByStartCode(nals [][]byte, data []byte) [][]byte {
	for nal := range bytes.SplitSeq(data, startCode) {
		if nal = bytes.TrimRight(nal, "\x00"); len(nal) > 0 && len(nals) < maxNALs {
			nals = append(nals, nal)
		}
	}
	return nals
}

// splitNested undoes a common shortcut: a whole access unit, start codes and
// all, behind one length. Only the heads are searched, since such a unit opens
// with a start code or with something small.
func splitNested(nals [][]byte, report reporter) [][]byte {
	const head = 96
	var flat [][]byte
	for i, nal := range nals {
		if bytes.Contains(nal[:min(len(nal), head)], startCode) {
			if flat == nil {
				report(RepairFraming)
				flat = append(make([][]byte, 0, len(nals)), nals[:i]...)
			}
			flat = splitByStartCode(flat, nal)
		} else if flat != nil {
			flat = append(flat, nal)
		}
	}
	if flat != nil {
		return flat
	}
	return nals
}

// joinNALs puts 4-byte lengths before the units. Where the end of message
// already is just that, as it nearly always is, nothing is copied.
func joinNALs(nals [][]byte, message []byte) []byte {
	size := 0
	for _, nal := range nals {
		size += 4 + len(nal)
	}
	if size <= len(message) && liesIn(nals, message[len(message)-size:]) {
		return message[len(message)-size : len(message) : len(message)]
	}
	joined := make([]byte, 0, size)
	for _, nal := range nals {
		joined = append(binary.BigEndian.AppendUint32(joined, uint32(len(nal))), nal...)
	}
	return joined
}

func liesIn(nals [][]byte, joined []byte) bool {
	for _, nal := range nals {
		if &joined[4] != &nal[0] || int(binary.BigEndian.Uint32(joined)) != len(nal) {
			return false
		}
		joined = joined[4+len(nal):]
	}
	return true
}
