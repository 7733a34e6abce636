package tssource

import (
	"bytes"

	"spillway/internal/media/elementary"
	"spillway/remux"
)

var (
	mp2 = leftOut(remux.Audio, "MP2")
	mp3 = carried(remux.Audio, remux.MP3)
)

// probe tells a PID's format from how its PES packets start, because tables are missing, vague or wrong.
// It also tells MP3 from MP2, which has the same stream type. Browsers and FLV players fail on MP2, and the video
// fails with it, while it is what ffmpeg and broadcast encoders send unless they are told otherwise.
type probe struct {
	listed  format
	isVideo bool // by its stream id

	// seen is how the last packet started, and found is what is sure. Audio's sync words are short enough to be
	// chance, so it takes two in a row.
	seen, found format
	// layer is that of the first MPEG audio header, wherever in a packet that was.
	layer format
}

// learn is given the first bytes of a PES packet's payload, and reports whether the format has changed.
func (p *probe) learn(streamID byte, data []byte) bool {
	const videoIDs = 0xE0
	if p.found.kind != "" {
		return false
	}
	before := p.format()
	p.isVideo = streamID&0xF0 == videoIDs
	seen := probeVideo(data)
	if seen.kind == "" {
		seen = probeAudio(data)
	}
	if seen.kind == remux.Video || seen == p.seen {
		p.found = seen
	}
	p.seen = seen
	for ; p.layer.kind == "" && len(data) > 0 && seen.codec != remux.AAC; data = data[1:] {
		p.layer = probeLayer(data)
	}
	return p.format() != before
}

// list takes what a table says. If that is new, the content may be too.
func (p *probe) list(f format) {
	if f != p.listed && p.listed.kind != "" {
		*p = probe{}
	}
	p.listed = f
}

// format has no kind while it is not known.
func (p *probe) format() format {
	switch listed := p.listed; {
	case listed.kind == remux.Data || listed.codec == remux.Opus || listed.name != "" && listed != mpeg2Video:
		return listed // the probe does not know these, or would be misled by them
	case p.found.kind != "" && (listed.kind == "" || listed.kind == p.found.kind):
		return p.found
	case listed == mp3:
		return p.layer
	}
	return p.listed
}

func probeVideo(data []byte) format {
	const sequenceHeader = 0xB3
	unit := bytes.TrimLeft(data, "\x00")
	if len(data)-len(unit) < 2 || len(unit) < 6 || unit[0] != 1 {
		return format{}
	}
	switch unit = unit[1:]; {
	case unit[0] == 0x09 && unit[1]&0x1F == 0x10 && unit[2] == 0 && unit[3] == 0, // a delimiter
		unit[0]&0x9F == 0x07 && bytes.IndexByte([]byte{66, 77, 100}, unit[1]) >= 0 && unit[2]&3 == 0: // an SPS
		return carried(remux.Video, remux.H264)
	case unit[0] == 0x46 && unit[1] == 1 && unit[2]&0x1F == 0x10, // a delimiter
		unit[0] == 0x40 && unit[1] == 1 && unit[4] == 0xFF: // a VPS
		return carried(remux.Video, remux.HEVC)
	case unit[0] == sequenceHeader:
		return mpeg2Video
	}
	return format{}
}

func probeAudio(b []byte) format {
	const lastAC3Version = 10
	switch {
	case len(b) < 7:
		return format{}
	case elementary.ADTSSize(b) > 0:
		return carried(remux.Audio, remux.AAC)
	case isLATM(b):
		return latm
	case b[0] == 0x0B && b[1] == 0x77 && b[5]>>3 <= lastAC3Version:
		return carried(remux.Audio, remux.AC3)
	case b[0] == 0x0B && b[1] == 0x77:
		return carried(remux.Audio, remux.EAC3)
	}
	return probeLayer(b)
}

func isLATM(b []byte) bool { return b[0] == 0x56 && b[1]&0xE0 == 0xE0 }

func probeLayer(b []byte) format {
	if len(b) < 3 || b[0] != 0xFF || b[1]&0xE0 != 0xE0 || b[2]>>4 == 0xF || b[2]>>4 == 0 {
		return format{}
	}
	return [4]format{1: mp3, 2: mp2}[b[1]>>1&3]
}
