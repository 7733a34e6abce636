package tssource

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	"github.com/asticode/go-astits"
	"golang.org/x/text/language"

	"spillway/internal/media/elementary"
	"spillway/internal/media/stream"
	"spillway/remux"
)

const (
	// maxTablePackets is more than the largest section takes.
	maxTablePackets = 16
	maxTracks       = 32
)

// program is the first that the PAT lists.
type program struct {
	tables      *decoder
	sinceStart  int // packets of tables, since one started
	number, pid uint16
	listed      []*astits.PMTElementaryStream
	leftOut     []string
	layers      layers
}

func (p *program) isTable(pid uint16) bool { return pid == astits.PIDPAT || pid == p.pid }

// format is what an elementary stream holds. One with no codec cannot be carried, and has a name instead.
type format struct {
	kind     remux.Kind
	codec    remux.Codec
	latm     bool
	channels int // of Opus
	name     string
}

type track struct {
	pid uint16
	id  uint8
	format
	language string
	counter  counter
	payload  payload
}

func carried(kind remux.Kind, codec remux.Codec) format { return format{kind: kind, codec: codec} }
func leftOut(kind remux.Kind, name string) format       { return format{kind: kind, name: name} }

var formatsByType = map[astits.StreamType]format{
	astits.StreamTypeH264Video:    carried(remux.Video, remux.H264),
	astits.StreamTypeHEVCVideo:    carried(remux.Video, remux.HEVC),
	astits.StreamTypeAACAudio:     carried(remux.Audio, remux.AAC),
	astits.StreamTypeAACLATMAudio: {kind: remux.Audio, codec: remux.AAC, latm: true},
	astits.StreamTypeMPEG1Audio:   carried(remux.Audio, remux.MP3),
	astits.StreamTypeMPEG2Audio:   carried(remux.Audio, remux.MP3),
	astits.StreamTypeAC3Audio:     carried(remux.Audio, remux.AC3),
	astits.StreamTypeEAC3Audio:    carried(remux.Audio, remux.EAC3),
	astits.StreamTypeSCTE35:       carried(remux.Data, "scte35"),

	astits.StreamTypeMPEG1Video:  leftOut(remux.Video, "MPEG-1"),
	astits.StreamTypeMPEG2Video:  leftOut(remux.Video, "MPEG-2"),
	astits.StreamTypeMPEG4Video:  leftOut(remux.Video, "MPEG-4 Part 2"),
	astits.StreamTypeCAVSVideo:   leftOut(remux.Video, "AVS"),
	astits.StreamTypeVC1Video:    leftOut(remux.Video, "VC-1"),
	astits.StreamTypeDIRACVideo:  leftOut(remux.Video, "Dirac"),
	astits.StreamTypeDTSAudio:    leftOut(remux.Audio, "DTS"),
	astits.StreamTypeTRUEHDAudio: leftOut(remux.Audio, "TrueHD"),

	0x21: leftOut(remux.Video, "JPEG 2000"), 0x32: leftOut(remux.Video, "JPEG XS"), 0x33: leftOut(remux.Video, "VVC"),
	0x1C: leftOut(remux.Audio, "raw MPEG-4"), 0x2D: leftOut(remux.Audio, "MPEG-H"), 0x80: leftOut(remux.Audio, "PCM"),
}

// formatsByRegistration are those of private data.
var formatsByRegistration = map[string]format{
	"AC-3": carried(remux.Audio, remux.AC3), "EAC3": carried(remux.Audio, remux.EAC3),
	"HEVC": carried(remux.Video, remux.HEVC), "Opus": {kind: remux.Audio, codec: remux.Opus, channels: 2},
	"AV01": leftOut(remux.Video, "AV1"), "VP09": leftOut(remux.Video, "VP9"),
	"BSSD": leftOut(remux.Audio, "SMPTE 302M"), "AC-4": leftOut(remux.Audio, "AC-4"),
	"DTS1": leftOut(remux.Audio, "DTS"), "DTS2": leftOut(remux.Audio, "DTS"), "DTS3": leftOut(remux.Audio, "DTS"),
}

func describe(es *astits.PMTElementaryStream) *track {
	const opusExtension, maxOpusChannels = 0x80, 8
	t, channels := &track{pid: es.ElementaryPID, format: formatsByType[es.StreamType]}, 0
	for _, d := range es.ElementaryStreamDescriptors {
		switch {
		case d.ISO639LanguageAndAudioType != nil:
			t.language = languageOf(d.ISO639LanguageAndAudioType.Language)
		case d.Extension != nil && d.Extension.Tag == opusExtension && d.Extension.Unknown != nil:
			if b := *d.Extension.Unknown; len(b) > 0 {
				channels = int(b[0])
			}
		case t.kind != "" || es.StreamType != astits.StreamTypePrivateData:
		case d.Tag == astits.DescriptorTagAC3:
			t.format = carried(remux.Audio, remux.AC3)
		case d.Tag == astits.DescriptorTagEnhancedAC3:
			t.format = carried(remux.Audio, remux.EAC3)
		case d.Registration != nil:
			name := binary.BigEndian.AppendUint32(nil, d.Registration.FormatIdentifier)
			t.format = formatsByRegistration[string(name)]
		}
	}
	if t.codec == remux.Opus && channels > maxOpusChannels {
		t.format = leftOut(remux.Audio, "custom-layout Opus")
	} else if t.codec == remux.Opus {
		t.channels = cmp.Or(channels, t.channels)
	}
	return t
}

// languageOf returns the shortest form of a code of ISO 639-2, which is the one that players know.
func languageOf(code []byte) string {
	tag, err := language.All.Parse(strings.ToLower(string(code[:min(len(code), 3)])))
	if base, _, _ := tag.Raw(); err == nil {
		return base.String()
	}
	return ""
}

func (r *Reader) readTable(packet []byte, starts bool) {
	p := &r.program
	if p.sinceStart++; starts {
		p.sinceStart = 0
	} else if p.sinceStart > maxTablePackets {
		return
	}
	for p.tables.unread = packet; ; {
		data, err := p.tables.table()
		switch {
		case errors.Is(err, errDrained):
			return
		case err != nil:
			r.out.Fault(remux.RepairMalformed)
			return
		case data.PAT != nil:
			isProgram := func(listed *astits.PATProgram) bool {
				return listed.ProgramNumber != 0 && (r.Program == 0 || listed.ProgramNumber == r.Program)
			}
			if i := slices.IndexFunc(data.PAT.Programs, isProgram); i >= 0 {
				p.number, p.pid = data.PAT.Programs[i].ProgramNumber, data.PAT.Programs[i].ProgramMapID
			}
		case data.PMT != nil && data.PMT.ProgramNumber == p.number:
			p.listed = data.PMT.ElementaryStreams
			p.layers.tables++
			r.follow()
		}
	}
}

// follow takes the first video, and numbers the audio in the table's order. A track that has not changed goes on.
func (r *Reader) follow() {
	var tracks []*track
	names, counts := []string{}, map[remux.Kind]uint8{}
	unsure := false // of how the audio from here on is numbered
	for _, es := range r.program.listed {
		t := describe(es)
		if t.codec == remux.MP3 {
			t.format = r.program.layers.formatOf(t.pid)
			unsure = unsure || t.kind == "" && r.program.layers.tables <= layerPatience
		}
		switch {
		case unsure && t.kind == remux.Audio && r.track(t.pid) == nil:
		case t.name != "" && len(names) < maxTracks:
			names = append(names, t.name+" "+string(t.kind))
		case t.codec == "" || len(tracks) == maxTracks || t.kind == remux.Video && counts[t.kind] > 0:
		default:
			t.id = counts[t.kind]
			counts[t.kind]++
			if old := r.track(t.pid); old != nil && old.id == t.id && old.format == t.format &&
				old.language == t.language {
				t = old
			}
			tracks = append(tracks, t)
		}
	}
	for _, old := range r.tracks {
		if !slices.Contains(tracks, old) {
			old.payload.flush()
		}
	}
	for _, t := range tracks {
		if t.payload == nil {
			t.payload = r.start(t)
		}
	}
	r.out.Postpone(unsure)
	if r.tracks = tracks; !slices.Equal(names, r.program.leftOut) {
		r.program.leftOut = names
		r.out.Send(stream.Message{LeftOut: names})
	}
}

func (r *Reader) start(t *track) payload {
	if t.kind == remux.Data {
		return &splices{out: &r.out, clock: &r.clock}
	}
	r.out.Announce(t.kind, t.id, t.language)
	if t.kind == remux.Video {
		v := &video{track: elementary.Video{Writer: &r.out, Codec: t.codec}}
		return &pes{out: &r.out, clock: &r.clock, content: v}
	}
	a := &audio{track: elementary.Audio{Writer: &r.out, Codec: t.codec, ID: t.id}, latm: t.latm}
	if t.codec == remux.Opus {
		a.track.ConfigureOpus(t.channels)
	}
	return &pes{out: &r.out, clock: &r.clock, content: a}
}
