package codec

import (
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/g711"
)

// No browser decodes G.711, but all decode FLAC, which can hold the same samples as they are.
// A frame keeps FLV's byte in front, whose lowest bit says stereo.

const (
	g711Rate       = 8000 // whatever that byte says
	maxG711Samples = 4096
)

type g711Parser struct {
	name   string
	format *Format
}

func (*g711Parser) Configure([]byte) {}

func (p *g711Parser) Parse(units []Unit, m Message) []Unit {
	channels := 1 + int(m.Data[0]&1)
	if p.format == nil || p.format.Channels != channels {
		var info bitWriter
		info.write(16, 16) // the least that may be stated
		info.write(16, maxG711Samples)
		info.zeros(48)
		info.write(20, g711Rate)
		info.write(3, channels-1)
		info.write(5, 16-1)
		info.zeros(36 + 128)
		p.format = &Format{
			Codec: p.name, CodecString: "fLaC", Config: info.data, SampleRate: g711Rate, Channels: channels,
		}
	}
	for samples := range slices.Chunk(m.Data[1:], maxG711Samples*channels) {
		u := Unit{Format: p.format, Data: m.Data, Samples: len(samples) / channels}
		if len(samples) < len(m.Data)-1 {
			u.Data = slices.Concat(m.Data[:1], samples)
		}
		if u.Samples > 0 {
			units = append(units, u)
		}
	}
	return units
}

// silentG711 has no sample of zero in A-law, and takes the nearest.
func silentG711(f *Format, last []byte) (frame []byte, samples int) {
	const sixteenBit = 2
	head, quiet := byte(0x70), byte(0xD5)
	if f.Codec == NamePCMU {
		head, quiet = 0x80, 0xFF
	}
	if head |= sixteenBit | byte(f.Channels-1); len(last) > 0 {
		head = last[0]
	}
	samples = g711Rate / 50
	return append([]byte{head}, slices.Repeat([]byte{quiet}, samples*f.Channels)...), samples
}

// G711AsFLAC expands a frame, whose first sample has the given number.
func G711AsFLAC(name string, frame []byte, position int64) []byte {
	const verbatim = 1 << 1
	var aLaw g711.Alaw
	var muLaw g711.Mulaw
	if name == NamePCMA {
		aLaw.Unmarshal(frame[1:])
	} else {
		muLaw.Unmarshal(frame[1:])
	}
	pcm, channels := append(aLaw, muLaw...), 1+int(frame[0]&1)
	samples := len(pcm) / 2 / channels
	subframes := make([]byte, 0, len(pcm)+channels)
	for channel := range channels {
		subframes = append(subframes, verbatim)
		for i := range samples {
			subframes = append(subframes, pcm[2*(i*channels+channel):][:2]...)
		}
	}
	return flacFrame(position, samples, g711Rate, channels, 16, subframes)
}
