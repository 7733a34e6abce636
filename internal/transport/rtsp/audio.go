package rtsp

import (
	"cmp"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/opus"

	"spillway/internal/media/elementary"
	"spillway/remux"
)

const (
	g711Rate, opusRate       = 8000, 48000
	payloadPCMU, payloadPCMA = 0, 8
	maxAudioFrame            = 64 << 10
)

var audioCodecs = map[string]remux.Codec{
	"MPEG4-GENERIC": remux.AAC, "MP4A-LATM": remux.AAC, "OPUS": remux.Opus, "PCMA": remux.PCMA, "PCMU": remux.PCMU,
}

type audio struct {
	*media
	aac
	track elementary.Audio
	clock *clock

	configured bool
	part       []byte // of a frame that is larger than a packet
}

func newAudio(out *elementary.Writer, m *media, id uint8) *audio {
	a := &audio{media: m, track: elementary.Audio{Writer: out, Codec: audioCodecs[m.encoding], ID: id}}
	if a.track.Codec == remux.AAC {
		a.describeAAC()
	}
	return a
}

// clockRate is the one to expect, until the packets show another.
func (a *audio) clockRate() int {
	if a.track.Codec == remux.Opus {
		return cmp.Or(a.rate, opusRate)
	}
	return cmp.Or(a.rate, a.sampleRate, videoRate)
}

func (a *audio) take(p packet) {
	if at, wanted := a.clock.place(p.stamp, p.arrival); wanted {
		a.clock.measure(at)
		a.write(p, at)
	}
}

// write returns the time at which the packet's frames end.
func (a *audio) write(p packet, at time.Duration) time.Duration {
	switch a.encoding {
	case "MPEG4-GENERIC":
		return a.writeGeneric(p, at)
	case "MP4A-LATM":
		return a.writeLATM(p, at)
	case "OPUS":
		return a.writeOpus(p.payload, at)
	}
	return a.writeG711(p, at)
}

// writeOpus goes by the first packet as well, since every SDP says that there are two channels.
func (a *audio) writeOpus(payload []byte, at time.Duration) time.Duration {
	const stereo = 4
	if !a.configured && (a.options["sprop-stereo"] == "1" || payload[0]&stereo != 0) {
		a.track.ConfigureOpus(2)
	} else if !a.configured {
		a.track.ConfigureOpus(1)
	}
	a.configured = true
	a.track.Write(payload, at)
	return at + elementary.Duration(opus.PacketDuration2(payload), opusRate)
}

// writeG711 adds the byte that its frames open with in a stream.
func (a *audio) writeG711(p packet, at time.Duration) time.Duration {
	const aLaw, muLaw = 0x72, 0x82
	head := byte(aLaw)
	a.track.Codec = remux.PCMA
	if p.payloadType == payloadPCMU || p.payloadType != payloadPCMA && a.encoding == "PCMU" {
		head = muLaw
		a.track.Codec = remux.PCMU
	}
	a.part = append(append(a.part[:0], head|byte(a.channels-1)), p.payload...)
	a.track.Write(a.part, at)
	return at + elementary.Duration(int64(len(p.payload)/a.channels), g711Rate)
}

func (a *audio) lose(int) {
	a.part = a.part[:0]
	a.followsLoss = true
}

func (a *audio) flush() {}
