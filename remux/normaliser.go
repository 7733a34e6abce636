package remux

import (
	"cmp"
	"slices"
	"time"
)

const (
	maxTracksOfKind = 16

	// The opening waits this long for a kind of track that has given no sign,
	// and longer for a track that has.
	openingWait     = time.Second
	longOpeningWait = 3 * time.Second
	maxHeldFrames   = 4096
	maxHeldBytes    = 64 << 20

	// keyWait bounds how long a change of audio tracks waits for a keyframe.
	keyWait = 10 * time.Second
	// audioAbsence is how long audio may be missing. Browsers stall on a
	// track that is declared but has no frames.
	audioAbsence = 10 * time.Second
)

// Normaliser mends one source's packets into frames whose timeline starts at 0.
// Set Sink before use. It is not safe for concurrent use.
type Normaliser struct {
	// Sink owns each frame that it is given.
	Sink Sink
	// OnRepair, if set, is told of each repair.
	OnRepair func(Repair)

	inputs []*input // in the order that Begin promises
	clock  clock

	opened    bool
	held      []*Frame // until opened
	heldBytes int
	origin    time.Duration
}

// input is the state of one track.
type input struct {
	kind     Kind
	id       uint8
	parsers  map[Codec]parser // one for each, so that a stray message costs no configuration
	units    []unit           // scratch
	sideInfo Packet
	clock    trackClock

	parsed, track *Track // as the parser has it, and with the id and side information
	declared      *Track // as Begin last listed it, or nil
	frames        int
	newest        *Frame // the last picture, while more slices may join it
	delayed       bool   // pictures come in pieces, so newest waits for the next
	waiting       bool   // has frames, but is not declared yet
	waitingSince  time.Duration
	emitted       time.Duration // just after the last frame that was handed on
}

// unit is a frame that has no time yet.
type unit struct {
	track        *Track
	data         []byte
	samples      int // at the track's SampleRate
	key, openGOP bool
	captions     bool
	reorders     bool // pictures are not in the order of display
	continuation bool // more slices of the last picture
}

// parser reads one codec's bitstream.
type parser interface {
	configure(config []byte)
	// parse appends the packet's frames to units.
	parse(units []unit, p *Packet) []unit
}

func newParser(kind Kind, codec Codec, report reporter) parser {
	switch codec {
	case H264:
		return &nalParser{dialect: h264Dialect{}, report: report}
	case HEVC:
		return &nalParser{dialect: hevcDialect{}, report: report}
	case AV1:
		return &av1Parser{report: report}
	case VP9:
		return &vp9Parser{report: report}
	case AAC:
		return &aacParser{report: report}
	case MP3:
		return &syncParser{header: mp3Header, report: report}
	case AC3, EAC3:
		return &syncParser{header: dolbyHeader, report: report}
	case Opus:
		return &opusParser{report: report}
	case FLAC:
		return &flacParser{report: report}
	}
	return &opaqueParser{track: &Track{Kind: kind, Codec: codec}}
}

func (n *Normaliser) report(r Repair) {
	if n.OnRepair != nil {
		n.OnRepair(r)
	}
}

// Write takes the next packet. Bad packets are reported as repairs, never as errors.
func (n *Normaliser) Write(p Packet) {
	if p.Kind == Data {
		at := n.clock.placeEvent(p.Timestamp)
		n.route(nil, &Frame{Track: DataTrack, DTS: at, PTS: at + max(p.Offset, 0), Data: p.Data, Cue: p.Cue})
		return
	}
	if len(p.Data) == 0 {
		n.report(RepairEmpty)
		return
	}
	in := n.input(&p)
	switch {
	case in == nil:
		n.report(RepairTooManyTracks)
	case p.Type == PacketConfig:
		in.parsers[p.Codec].configure(p.Data)
	case p.Type == PacketSideInfo:
		if string(p.Data) != string(in.sideInfo.Data) {
			in.sideInfo, in.parsed = p, nil
		}
	default:
		in.units = in.parsers[p.Codec].parse(in.units[:0], &p)
		for i, u := range in.units {
			n.take(in, u, &p, i > 0)
		}
		clear(in.units)
	}
}

// Flush hands on the frames that are held back. Call it when the source ends,
// or has sent nothing for a while.
func (n *Normaliser) Flush() {
	for _, in := range n.inputs {
		n.releaseNewest(in)
	}
	if !n.opened {
		n.open()
	}
}

func (n *Normaliser) input(p *Packet) *input {
	at, found := slices.BinarySearchFunc(n.inputs, p, func(in *input, p *Packet) int {
		return cmp.Or(cmp.Compare(p.Kind, in.kind), cmp.Compare(in.id, p.TrackID))
	})
	if !found {
		if n.count(p.Kind) == maxTracksOfKind {
			return nil
		}
		n.inputs = slices.Insert(n.inputs, at, &input{kind: p.Kind, id: p.TrackID, parsers: map[Codec]parser{}})
		n.clock.add(&n.inputs[at].clock, p.Kind, n.report)
	}
	in := n.inputs[at]
	if in.parsers[p.Codec] == nil {
		in.parsers[p.Codec] = newParser(p.Kind, p.Codec, n.report)
	}
	return in
}

func (n *Normaliser) count(kind Kind) (count int) {
	for _, in := range n.inputs {
		if in.kind == kind {
			count++
		}
	}
	return count
}

func (n *Normaliser) take(in *input, u unit, p *Packet, follows bool) {
	if u.continuation && n.join(in, u) {
		return
	}
	if u.track != in.parsed {
		t := *u.track
		t.ID, t.SideInfo = in.id, in.sideInfo.Data
		if t.Color.Transfer == 0 || t.Color.Transfer == unspecifiedColor {
			t.Color = cmp.Or(in.sideInfo.Color, t.Color)
		}
		in.parsed, in.track = u.track, &t
	}
	f := &Frame{Track: in.track, Key: u.key, OpenGOP: u.openGOP, Captions: u.captions, Data: u.data}
	if in.kind == Video {
		f.DTS, f.PTS = in.clock.stampVideo(p.Timestamp, p.Offset, u)
	} else {
		f.DTS, f.Duration = in.clock.stampAudio(p.Timestamp, u, follows)
		f.PTS, f.Key = f.DTS, true
	}
	in.frames++
	n.releaseNewest(in)
	if in.newest = f; !in.delayed {
		n.route(in, f)
	}
}

// join adds slices to the last picture, if that has not been handed on yet.
func (n *Normaliser) join(in *input, u unit) bool {
	n.report(RepairSplitPicture)
	f := in.newest
	if f != nil && !in.delayed && !n.opened {
		n.held = slices.DeleteFunc(n.held, func(held *Frame) bool { return held == f })
	} else if !in.delayed {
		f, in.newest = nil, nil
	}
	in.delayed = true
	if f == nil || len(f.Data)+len(u.data) > maxPictureSize {
		return false
	}
	f.Data = append(f.Data, u.data...) // a parser leaves no spare room that is not the frame's own
	return true
}

func (n *Normaliser) releaseNewest(in *input) {
	if f := in.newest; f != nil && in.delayed {
		in.newest = nil
		n.route(in, f)
	}
}
