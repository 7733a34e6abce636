package tssource

import (
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/opus"

	"spillway/internal/media/elementary"
	"spillway/remux"
)

// maxAudioSize is more than a PES packet with a length can hold.
const maxAudioSize = 128 << 10

// audio finds the frames in PES packets, which may hold several of them, and parts of one.
type audio struct {
	track elementary.Audio
	latm  bool

	data []byte
	at   time.Duration // of the frame that data starts with
	// next is for the first frame that starts in data[nextFrom:].
	next     times
	nextFrom int
	timed    bool
}

func (a *audio) begin(t times, data []byte) {
	a.pause()
	if t.given {
		a.next, a.nextFrom, a.timed = t, len(a.data), true
	}
	a.add(data)
}

func (a *audio) add(data []byte) {
	if len(a.data)+len(data) > maxAudioSize {
		a.pause()
	}
	if a.timed {
		a.data = append(a.data, data...)
	}
}

func (a *audio) pause() {
	used, skipped := 0, false
	for used < len(a.data) {
		if a.next.given && used >= a.nextFrom {
			a.at, a.next = a.next.pts, times{}
		}
		size := a.writeFrame(a.data[used:])
		if size == 0 {
			break
		}
		used, skipped = used+max(size, 1), skipped || size == noFrame && a.data[used] != 0xFF // which may be padding
	}
	a.data, a.nextFrom = a.data[:copy(a.data, a.data[used:])], a.nextFrom-used
	if skipped {
		a.track.Writer.Fault(remux.RepairDamaged)
	}
}

const noFrame = -1

// writeFrame returns the size of the frame that b starts with, 0 if more is needed, or noFrame.
func (a *audio) writeFrame(b []byte) (size int) {
	switch {
	case a.track.Codec == remux.Opus:
		return a.writeOpus(b)
	case a.latm:
		return a.writeLATM(b)
	case a.track.Codec == remux.AAC:
		return a.writeADTS(b)
	case a.next.given && a.nextFrom < len(a.data):
		b = b[:len(b)-(len(a.data)-a.nextFrom)]
	}
	a.track.Write(b, a.at) // the stream finds the frames of MP3 and AC-3 itself
	return len(b)
}

func (a *audio) writeADTS(b []byte) int {
	const headerSize = 7
	size := elementary.ADTSSize(b)
	switch {
	case len(b) < headerSize || size > len(b):
		return 0
	case size == 0:
		return noFrame
	}
	a.at = a.track.WriteAAC(b[:size], a.at)
	return size
}

func (a *audio) writeLATM(b []byte) int {
	const headerSize = 3
	if len(b) < headerSize {
		return 0
	} else if !isLATM(b) {
		return noFrame
	}
	size := headerSize + int(b[1]&0x1F)<<8 + int(b[2])
	if size > len(b) {
		return 0
	}
	a.at = a.track.WriteLATM(b[headerSize:size], nil, a.at)
	return size
}

// writeOpus reads the control header of ETSI's mapping. Its trims are for the ends of a file, and are skipped.
func (a *audio) writeOpus(b []byte) int {
	const startTrim, endTrim, extension, maxSize = 0x10, 0x08, 0x04, maxAudioSize / 2
	if len(b) < 3 {
		return 0
	} else if b[0] != 0x7F || b[1]&0xE0 != 0xE0 {
		return noFrame
	}
	at, size := 2, 0
	for more := true; more; at++ {
		if at == len(b) {
			return 0
		}
		if size, more = size+int(b[at]), b[at] == 0xFF; size > maxSize {
			return noFrame
		}
	}
	for _, trim := range []byte{startTrim, endTrim} {
		if b[1]&trim != 0 {
			at += 2
		}
	}
	if b[1]&extension != 0 {
		if at >= len(b) {
			return 0
		}
		at += 1 + int(b[at])
	}
	if at+size > len(b) {
		return 0
	}
	a.track.Write(b[at:at+size], a.at)
	a.at += elementary.Duration(opus.PacketDuration2(b[at:at+size]), 48000)
	return at + size
}

func (a *audio) lose() {
	a.pause()
	a.data, a.next, a.timed = a.data[:0], times{}, false
}

func (a *audio) flush() { a.pause() }
