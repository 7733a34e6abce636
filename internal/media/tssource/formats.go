package tssource

import (
	"cmp"
	"encoding/binary"
	"strings"

	"github.com/asticode/go-astits"
	"golang.org/x/text/language"

	"spillway/remux"
)

// format is what an elementary stream holds. One with no codec cannot be carried, and has a name instead.
type format struct {
	kind     remux.Kind
	codec    remux.Codec
	latm     bool
	channels int // of Opus
	name     string
}

func (f format) String() string { return cmp.Or(f.name, string(f.codec)) + " " + string(f.kind) }

func (f format) isMedia() bool { return f.kind == remux.Video || f.kind == remux.Audio }

// entry is what a PMT says of one elementary stream.
type entry struct {
	pid uint16
	format
	language string
}

func carried(kind remux.Kind, codec remux.Codec) format { return format{kind: kind, codec: codec} }
func leftOut(kind remux.Kind, name string) format       { return format{kind: kind, name: name} }

var (
	latm       = format{kind: remux.Audio, codec: remux.AAC, latm: true}
	mpeg2Video = leftOut(remux.Video, "MPEG-2")
)

var formatsByType = map[astits.StreamType]format{
	astits.StreamTypeH264Video:    carried(remux.Video, remux.H264),
	astits.StreamTypeHEVCVideo:    carried(remux.Video, remux.HEVC),
	astits.StreamTypeAACAudio:     carried(remux.Audio, remux.AAC),
	astits.StreamTypeAACLATMAudio: latm,
	astits.StreamTypeMPEG1Audio:   mp3,
	astits.StreamTypeMPEG2Audio:   mp3,
	astits.StreamTypeAC3Audio:     carried(remux.Audio, remux.AC3),
	astits.StreamTypeEAC3Audio:    carried(remux.Audio, remux.EAC3),
	astits.StreamTypeSCTE35:       carried(remux.Data, "scte35"),

	astits.StreamTypeMPEG1Video:  leftOut(remux.Video, "MPEG-1"),
	astits.StreamTypeMPEG2Video:  mpeg2Video,
	astits.StreamTypeMPEG4Video:  leftOut(remux.Video, "MPEG-4 Part 2"),
	astits.StreamTypeCAVSVideo:   leftOut(remux.Video, "AVS"),
	astits.StreamTypeVC1Video:    leftOut(remux.Video, "VC-1"),
	astits.StreamTypeDIRACVideo:  leftOut(remux.Video, "Dirac"),
	astits.StreamTypeDTSAudio:    leftOut(remux.Audio, "DTS"),
	astits.StreamTypeTRUEHDAudio: leftOut(remux.Audio, "TrueHD"),

	0x21: leftOut(remux.Video, "JPEG 2000"), 0x32: leftOut(remux.Video, "JPEG XS"), 0x33: leftOut(remux.Video, "VVC"),
	0x1C: leftOut(remux.Audio, "raw MPEG-4"), 0x2D: leftOut(remux.Audio, "MPEG-H"), 0x80: leftOut(remux.Audio, "PCM"),
	0x88: leftOut(remux.Audio, "DTS"), 0x8A: leftOut(remux.Audio, "DTS"),
	0xD2: leftOut(remux.Video, "AVS2"), 0xD4: leftOut(remux.Video, "AVS3"),
	0xDB: leftOut(remux.Video, "encrypted"), 0xCF: leftOut(remux.Audio, "encrypted"),
	0xC1: leftOut(remux.Audio, "encrypted"), 0xC2: leftOut(remux.Audio, "encrypted"),
}

// formatsByRegistration are those of private data.
var formatsByRegistration = map[string]format{
	"AC-3": carried(remux.Audio, remux.AC3), "EAC3": carried(remux.Audio, remux.EAC3),
	"HEVC": carried(remux.Video, remux.HEVC), "Opus": {kind: remux.Audio, codec: remux.Opus, channels: 2},
	"AV01": leftOut(remux.Video, "AV1"), "VP09": leftOut(remux.Video, "VP9"),
	"BSSD": leftOut(remux.Audio, "SMPTE 302M"), "AC-4": leftOut(remux.Audio, "AC-4"),
	"DTS1": leftOut(remux.Audio, "DTS"), "DTS2": leftOut(remux.Audio, "DTS"), "DTS3": leftOut(remux.Audio, "DTS"),
}

func entryOf(es *astits.PMTElementaryStream) entry {
	const opusExtension, dtsTag, maxOpusChannels = 0x80, 0x7B, 8
	t := entry{pid: es.ElementaryPID, format: formatsByType[es.StreamType]}
	channels := 0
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
		case d.Tag == dtsTag:
			t.format = leftOut(remux.Audio, "DTS")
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
