package remux

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
)

const (
	obuSequenceHeader    = 1
	obuTemporalDelimiter = 2
	obuFrameHeader       = 3
	obuFrame             = 6
	obuPadding           = 15
	obuHasSize           = 2 // a bit of the header

	unspecifiedColor = 2
)

type av1Parser struct {
	report reporter
	record []byte
	header obu // the newest sequence header
	track  *Track
}

type obu struct{ head, body []byte }

func (o obu) kind() byte { return o.head[0] >> 3 & 0xF }

// append writes the unit with its size, which MP4 requires and FLV does not.
func (o obu) append(b []byte) []byte {
	b = append(append(b, o.head[0]|obuHasSize), o.head[1:]...)
	return append(binary.AppendUvarint(b, uint64(len(o.body))), o.body...)
}

func splitOBUs(data []byte) (obus []obu, whole bool) {
	for len(data) > 0 && len(obus) < maxNALs {
		headSize := 1 + int(data[0]>>2&1)
		if len(data) < headSize || data[0]&0x80 != 0 {
			break
		}
		head, rest := data[:headSize], data[headSize:]
		size, n := uint64(len(rest)), 0
		if head[0]&obuHasSize != 0 {
			if size, n = binary.Uvarint(rest); n <= 0 || size > uint64(len(rest)-n) {
				break
			}
		}
		obus, data = append(obus, obu{head, rest[n:][:size]}), rest[n:][size:]
	}
	return obus, len(data) == 0
}

func (p *av1Parser) configure(record []byte) {
	if bytes.Equal(record, p.record) {
		p.report(RepairRepeatedConfig)
		return
	}
	if record[0]&0x80 != 0 && len(record) >= 4 {
		p.record, record = record, record[4:]
	}
	obus, _ := splitOBUs(record)
	p.noteHeader(obus)
}

func (p *av1Parser) noteHeader(obus []obu) (found bool) {
	for _, o := range obus {
		if o.kind() == obuSequenceHeader && len(o.body) > 0 && len(o.body) <= maxSetSize {
			p.header, found = obu{bytes.Clone(o.head), bytes.Clone(o.body)}, true
		}
	}
	return found
}

func (p *av1Parser) parse(units []unit, packet *Packet) []unit {
	obus, whole := splitOBUs(packet.Data)
	if !whole {
		p.report(RepairMalformed)
	}
	hasHeader := p.noteHeader(obus)
	at := slices.IndexFunc(obus, func(o obu) bool { return (o.kind() == obuFrame || o.kind() == obuFrameHeader) && len(o.body) > 0 })
	if at < 0 {
		return units
	}
	if p.header.head == nil {
		p.report(RepairMissingConfig)
		return units
	}
	const stillPicture, shownKeyFrame = 0x08, 0x1
	u := unit{key: obus[at].body[0]>>4 == shownKeyFrame || p.header.body[0]&stillPicture != 0}
	if u.key != packet.Key {
		p.report(RepairKeyFlag)
	}
	if u.key {
		p.describe()
		if !hasHeader {
			obus = slices.Insert(obus, 0, p.header)
		}
	}
	u.track = p.track
	if u.track == nil {
		p.report(RepairMissingKeyframe)
		return units
	}
	u.data = make([]byte, 0, len(packet.Data))
	for _, o := range obus {
		if o.kind() != obuTemporalDelimiter && o.kind() != obuPadding {
			u.data = o.append(u.data)
		}
	}
	if len(u.data) < cap(u.data)/2 {
		u.data = bytes.Clone(u.data) // it was mostly padding
	}
	return append(units, u)
}

func (p *av1Parser) describe() {
	header := p.header.append(nil)
	if p.track != nil && bytes.Equal(header, p.track.Config[4:]) {
		return
	}
	h, whole := readAV1Header(p.header.body)
	t, record := &Track{Kind: Video, Codec: AV1, Width: h.width, Height: h.height, Color: h.color}, h.record()
	if !whole {
		p.report(RepairBadConfig)
		copy(record, p.record)
	}
	depth := 8 + 2*(record[2]>>6&1) + 2*(record[2]>>5&1)
	t.CodecString = fmt.Sprintf("av01.%d.%02d%c.%02d", record[1]>>5, record[1]&0x1F, "MH"[record[2]>>7], depth)
	t.Config = append(record, header...)
	p.track = t.withSaneSize()
}
