package remux

import (
	"bytes"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/opus"
)

const opusHeadSize = 19

type opusParser struct {
	report reporter
	track  *Track
}

func (p *opusParser) configure(head []byte) {
	switch {
	case len(head) < opusHeadSize || len(head) > maxSetSize || !bytes.HasPrefix(head, []byte("OpusHead")) || head[9] == 0:
		p.report(RepairBadConfig)
	case p.track != nil && bytes.Equal(head, p.track.Config):
		p.report(RepairRepeatedConfig)
	default:
		p.track = &Track{Kind: Audio, Codec: Opus, CodecString: "opus", Config: head, SampleRate: 48000, Channels: int(head[9])}
	}
}

func (p *opusParser) upcoming() *Track { return p.track }

func (p *opusParser) parse(units []unit, packet *Packet) []unit {
	if p.track == nil { // the header is optional, and a stereo decoder takes mono too
		p.configure([]byte("OpusHead\x01\x02\x00\x00\x80\xBB\x00\x00\x00\x00\x00"))
	}
	samples := int(opus.PacketDuration2(packet.Data))
	if samples == 0 {
		p.report(RepairMalformed)
		return units
	}
	return append(units, unit{track: p.track, data: packet.Data, samples: samples})
}
