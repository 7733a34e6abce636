package codec

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/flac"
)

const streamInfoSize = 34

type flacParser struct {
	report reporter
	format *Format
}

// configure takes STREAMINFO with or without the marker and the block's header.
func (p *flacParser) Configure(config []byte) {
	config = bytes.TrimPrefix(config, []byte("fLaC"))
	if len(config) >= 4+streamInfoSize {
		config = config[4 : 4+streamInfoSize]
	}
	var info flac.StreamInfo
	switch {
	case len(config) != streamInfoSize || !unmarshal(&info, config) || info.SampleRate == 0:
		p.report(FaultBadConfig)
	case p.format != nil && bytes.Equal(config[:13], p.format.Config[:13]):
		p.report(FaultRepeatedConfig) // the rest is the length and the checksum
	default:
		p.format = &Format{
			Codec: NameFLAC, CodecString: "fLaC", Config: config,
			SampleRate: int(info.SampleRate), Channels: int(info.ChannelCount),
		}
	}
}

func (p *flacParser) Upcoming() *Format { return p.format }

func (p *flacParser) Parse(units []Unit, m Message) []Unit {
	samples := flacSamples(m.Data)
	switch {
	case p.format == nil:
		p.report(FaultMissingConfig)
	case samples == 0:
		p.report(FaultMalformed)
	default:
		units = append(units, Unit{Format: p.format, Data: m.Data, Samples: samples})
	}
	return units
}

// flacSamples reads a frame's block size (RFC 9639, section 9.1).
func flacSamples(b []byte) int {
	if len(b) < 6 || b[0] != 0xFF || b[1]&0xFE != 0xF8 {
		return 0
	}
	afterNumber := bitReader{data: b, pos: 8 * (4 + max(1, bits.LeadingZeros8(^b[4])))}
	switch code := int(b[2] >> 4); {
	case code >= 8:
		return 1 << code
	case code >= 6:
		return afterNumber.read(8*(code-5)) + 1
	case code >= 2:
		return 144 << code
	default:
		return 192 * code
	}
}

// flacRates have a code of their own. Code 0 refers to STREAMINFO, which GStreamer's decoder has lost by then.
var flacRates = []int{0, 88200, 176400, 192000, 8000, 16000, 22050, 24000, 32000, 44100, 48000, 96000}

// flacFrame puts a header and a check around the subframes of independent channels.
// A position of -1 is for a stream whose frames all have one length.
func flacFrame(position int64, samples, rate, channels, depth int, subframes []byte) []byte {
	const syncCode, sizeFollows = 0xFFF8, 7
	var w bitWriter
	w.write(16, syncCode|int(bit(position >= 0)))
	w.write(4, sizeFollows)
	w.write(4, max(slices.Index(flacRates, rate), 0))
	w.write(4, channels-1)
	w.write(4, max(slices.Index([]int{0, 8, 12, 0, 16, 20, 24}, depth), 0)<<1)
	writeFLACNumber(&w, max(position, 0)&(1<<36-1))
	w.write(16, samples-1)
	w.write(8, crc(w.data, 8, 7))
	frame := append(w.data, subframes...)
	return binary.BigEndian.AppendUint16(frame, uint16(crc16(frame)))
}

// writeFLACNumber codes it as UTF-8 would, in up to seven bytes.
func writeFLACNumber(w *bitWriter, n int64) {
	following := 0
	if n >= 0x80 {
		following = (bits.Len64(uint64(n)) - 2) / 5
		w.write(following+1, 0xFF)
	}
	w.write(8-w.pos%8, int(n>>(6*following)))
	for following--; following >= 0; following-- {
		w.write(8, 0x80|int(n>>(6*following))&0x3F)
	}
}

func silentFLAC(f *Format) (frame []byte, samples int) {
	const shortest = 16
	depth := int(f.Config[12]&1<<4|f.Config[13]>>4) + 1
	samples = max(int(binary.BigEndian.Uint16(f.Config[2:])), shortest)
	subframes := make([]byte, (f.Channels*(8+depth)+7)/8)
	return flacFrame(-1, samples, f.SampleRate, f.Channels, depth, subframes), samples
}
