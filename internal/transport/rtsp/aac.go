package rtsp

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"strconv"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"

	"spillway/internal/media/elementary"
	"spillway/remux"
)

// aac is the state of a track of MPEG4-GENERIC (RFC 3640) or MP4A-LATM (RFC 6416).
type aac struct {
	config     *mpeg4audio.AudioSpecificConfig // nil if it comes in band
	sampleRate int                             // the configuration's, or 0
	guessed    bool                            // neither the SDP nor a packet has had a configuration
	fields     unitFields

	partStamp   uint32
	partAt      time.Duration
	followsLoss bool // so the part may lack its start
}

// unitFields are the widths in bits of what comes before the frames of MPEG4-GENERIC.
type unitFields struct {
	size, index, indexDelta, cts, dts, flags, auxiliary int
}

func (a *audio) describeAAC() {
	const usualRate = 16000
	given, _ := hex.DecodeString(a.options["config"])
	width := func(name string, usual int) int {
		if bits, err := strconv.ParseUint(a.options[name], 10, 5); err == nil {
			return int(bits)
		}
		return usual
	}
	a.fields = unitFields{
		size: cmp.Or(width("sizelength", 0), 13), index: width("indexlength", 3),
		indexDelta: width("indexdeltalength", width("indexlength", 3)),
		cts:        width("ctsdeltalength", 0), dts: width("dtsdeltalength", 0),
		flags:     width("randomaccessindication", 0) + width("streamstateindication", 0),
		auxiliary: width("auxiliarydatasizelength", 0),
	}
	isLATM := a.encoding == "MP4A-LATM"
	if isLATM {
		given = firstLayer(given)
	}
	config := new(mpeg4audio.AudioSpecificConfig)
	a.guessed = config.Unmarshal(given) != nil || config.SampleRate == 0
	switch {
	case isLATM && (a.guessed || a.options["cpresent"] == "1"):
		a.guessed = false
		return
	case a.guessed:
		config = &mpeg4audio.AudioSpecificConfig{
			Type: mpeg4audio.ObjectTypeAACLC, ChannelConfig: uint8(a.channels),
			SampleRate: cmp.Or(nearest(float64(a.rate), 0.01, audioRates...), usualRate),
		}
	}
	a.config = config
	a.sampleRate = config.SampleRate
	a.track.ConfigureAAC(config)
}

// firstLayer returns a StreamMuxConfig from its first layer's configuration on, as senders cut the rest short or
// get it wrong.
func firstLayer(b []byte) (shifted []byte) {
	for i := 1; i+1 < len(b); i++ { // it starts at bit 15
		shifted = append(shifted, b[i]<<7|b[i+1]>>1)
	}
	return shifted
}

func (a *audio) correctSampleRate(rate int) {
	if a.config.ExtensionSampleRate == 0 {
		a.config.SampleRate = rate
		a.track.ConfigureAAC(a.config)
	}
}

// bitCursor reads zeros beyond its end.
type bitCursor struct {
	b  []byte
	at int
}

func (c *bitCursor) read(bits int) (value int) {
	for end := c.at + bits; c.at < end; c.at++ {
		if value <<= 1; c.at/8 < len(c.b) {
			value |= int(c.b[c.at/8] >> (7 - c.at%8) & 1)
		}
	}
	return value
}

// skipOptional passes over a field that a flag announces, if the SDP has given it a width.
func (c *bitCursor) skipOptional(bits int) {
	if bits > 0 && c.read(1) == 1 {
		c.at += bits
	}
}

func (a *audio) writeGeneric(p packet, at time.Duration) time.Duration {
	if len(a.part) > 0 && p.stamp != a.partStamp { // its size was overstated, or its start was lost
		if !a.followsLoss {
			a.writeUnit(a.part, a.partAt)
		}
		a.part = a.part[:0]
	}
	if elementary.ADTSSize(p.payload) > 0 { // with no sizes before it
		return a.writeUnit(p.payload, at)
	}
	a.partStamp = p.stamp
	a.partAt = at
	end, ok := a.writeUnits(p.payload, at)
	if !ok {
		a.lose(0)
		a.track.Writer.Fault(remux.RepairMalformed)
	}
	return end
}

// writeUnits reads the sizes that open a packet, and reports whether they fit it.
func (a *audio) writeUnits(payload []byte, at time.Duration) (end time.Duration, ok bool) {
	if len(payload) < 2 {
		return at, false
	}
	f, headerBits := a.fields, int(binary.BigEndian.Uint16(payload))
	if headerBits == 0 || 2+(headerBits+7)/8 > len(payload) {
		return at, false
	}
	headers, data := bitCursor{b: payload[2:]}, payload[2+(headerBits+7)/8:]
	if f.auxiliary > 0 {
		auxiliary := bitCursor{b: data}
		data = data[min((auxiliary.read(f.auxiliary)+f.auxiliary+7)/8, len(data)):]
	}
	for indexBits := f.index; headers.at+f.size <= headerBits; indexBits = f.indexDelta {
		size := headers.read(f.size)
		headers.at += indexBits
		headers.skipOptional(f.cts)
		headers.skipOptional(f.dts)
		headers.at += f.flags
		if whole := elementary.ADTSSize(data); len(a.part) == 0 && (whole == size+7 || whole == size+9) {
			size = whole // it was that of the frame within
		}
		n := min(size-len(a.part), len(data))
		if n <= 0 || size > maxAudioFrame {
			return at, false
		}
		a.part = append(a.part, data[:n]...)
		if data = data[n:]; len(a.part) == size {
			at = a.writeUnit(a.part, at)
			a.part = a.part[:0]
		}
	}
	return at, true
}

// writeUnit takes one frame, or several of ADTS.
func (a *audio) writeUnit(unit []byte, at time.Duration) time.Duration {
	a.followsLoss = false
	size := elementary.ADTSSize(unit)
	if size == 0 || size > len(unit) {
		return a.track.WriteAAC(unit, at)
	}
	a.guessed = false
	a.sampleRate = 0
	for ; size > 0 && size <= len(unit); size = elementary.ADTSSize(unit) {
		at = a.track.WriteAAC(unit[:size], at)
		unit = unit[size:]
	}
	return at
}

func (a *audio) writeLATM(p packet, at time.Duration) time.Duration {
	const full = 1000 // a shorter packet is a frame's last, even from a camera that sets no marker
	if len(a.part) > 0 && p.stamp != a.partStamp {
		a.writeElements(a.partAt)
	}
	a.partStamp = p.stamp
	a.partAt = at
	if a.part = append(a.part, p.payload...); p.marker || len(p.payload) < full || len(a.part) > maxAudioFrame {
		return a.writeElements(at)
	}
	return at
}

// writeElements takes as many frames as there are, whatever the configuration says, and ignores what follows them.
func (a *audio) writeElements(at time.Duration) time.Duration {
	rest, frames := a.part, 0
	a.part = a.part[:0]
	if a.config == nil {
		return a.track.WriteLATM(rest, nil, at)
	}
	for size := 0; len(rest) > 0; {
		more := rest[0] == 0xFF
		size += int(rest[0])
		if rest = rest[1:]; more {
			continue
		} else if size == 0 || size > len(rest) {
			break
		}
		at = a.track.WriteAAC(rest[:size], at)
		rest = rest[size:]
		size = 0
		frames++
	}
	if frames == 0 {
		a.track.Writer.Fault(remux.RepairMalformed)
	}
	return at
}
