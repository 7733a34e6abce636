package remux

import (
	"bytes"
	"fmt"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/vp9"
)

// vp9Parser needs no configuration, since each keyframe describes itself. One
// that comes adds the level and the colours.
type vp9Parser struct {
	report reporter
	record []byte // without the version and flags
	track  *Track
}

func (p *vp9Parser) configure(record []byte) {
	if len(record) >= 12 && bytes.HasPrefix(record, []byte{1, 0, 0, 0}) {
		record = record[4:]
	}
	if len(record) < 6 {
		p.report(RepairBadConfig)
		return
	}
	p.record = record
}

func (p *vp9Parser) parse(units []unit, packet *Packet) []unit {
	var h vp9.Header
	key := unmarshal(&h, packet.Data) && !h.ShowExistingFrame && !h.NonKeyFrame && h.ColorConfig != nil
	if key != packet.Key {
		p.report(RepairKeyFlag)
	}
	if key {
		p.describe(h)
	}
	if p.track == nil {
		p.report(RepairMissingKeyframe)
		return units
	}
	return append(units, unit{track: p.track, key: key, data: packet.Data})
}

func (p *vp9Parser) describe(h vp9.Header) {
	t := &Track{Kind: Video, Codec: VP9, Width: h.Width(), Height: h.Height()}
	level, color := vp9Level(t.Width*t.Height), Color{unspecifiedColor, unspecifiedColor, unspecifiedColor}
	if r := p.record; r != nil {
		color = Color{r[3], r[4], r[5]}
		if r[1] >= 10 && r[1] <= 62 {
			level = r[1]
		}
	}
	c := h.ColorConfig
	t.Color, t.CodecString = color, fmt.Sprintf("vp09.%02d.%02d.%02d", h.Profile, level, c.BitDepth)
	t.Config = []byte{
		1, 0, 0, 0, h.Profile, level, c.BitDepth<<4 | h.ChromaSubsampling()<<1 | bit(c.ColorRange),
		color.Primaries, color.Transfer, color.Matrix, 0, 0,
	}
	if t = t.withSaneSize(); p.track == nil || !t.Continues(p.track) {
		p.track = t
	}
}

// vp9Level returns a level that allows 60 such pictures a second.
func vp9Level(pixels int) byte {
	switch {
	case pixels <= 1280*720:
		return 40
	case pixels <= 2048*1088:
		return 41
	case pixels <= 4096*2176:
		return 51
	}
	return 61
}
