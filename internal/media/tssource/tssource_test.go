package tssource

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asticode/go-astits"

	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func TestAFrameDoesNotWaitWhereItsEndIsKnown(t *testing.T) {
	for _, withLength := range []bool{false, true} {
		for size := 300; size < 300+184; size++ {
			m := newMux(t, h264)
			for i := range 3 {
				m.pes(videoPID, int64(i)*step, withLength, picture(i, size))
			}
			if room := (184 - (size+14)%184) % 184; (room == 0 || room == 8) && !withLength { // 8 is a PCR's
				m.expect(size, "0@0 1@40")
			} else {
				m.expect(size, "0@0 1@40 2@80")
			}
		}
	}
}

func TestFramesThatAreSplit(t *testing.T) {
	const size, want = 1000, "0@0 1@40 2@80 3@120"
	for name, send := range map[string]func(m *mux, at int64, frame []byte){
		"the rest has no time": func(m *mux, at int64, frame []byte) {
			m.pes(videoPID, at, true, frame[:400])
			m.pes(videoPID, untimed, true, frame[400:])
		},
		"the rest has the same time": func(m *mux, at int64, frame []byte) {
			m.pes(videoPID, at, false, frame[:400])
			m.pes(videoPID, at, false, frame[400:])
		},
		"every packet is padded": func(m *mux, at int64, frame []byte) {
			m.packets(videoPID, pesOf(at, false, frame), 150)
		},
		"the header is split too": func(m *mux, at int64, frame []byte) {
			m.packets(videoPID, pesOf(at, true, frame), 5)
		},
		"a frame ends in the next one's packet": func(m *mux, at int64, frame []byte) {
			if number := int(at / step); number > 0 {
				frame = append(picture(number-1, size)[700:], frame...)
			}
			m.pes(videoPID, at, true, frame[:len(frame)-300])
			if at == 3*step {
				m.pes(videoPID, untimed, true, frame[len(frame)-300:])
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMux(t, h264)
			for i := range 4 {
				send(m, int64(i)*step, picture(i, size))
			}
			m.Flush()
			m.expect(size, want)
		})
	}
}

func TestALargeFrameAfterSmallOnes(t *testing.T) {
	const size = 70000
	for name, send := range map[string]func(m *mux){
		"in two packets": func(m *mux) {
			m.pes(videoPID, 2*step, true, picture(2, size)[:65527])
			m.pes(videoPID, untimed, true, picture(2, size)[65527:])
		},
		"with its length modulo 65536": func(m *mux) { m.pes(videoPID, 2*step, true, picture(2, size)) },
	} {
		m := newMux(t, h264)
		m.pictures(0, 2)
		m.frames = map[remux.Kind][]remux.Packet{}
		if send(m); m.shown(size) != "2@80" {
			t.Errorf("%s: %s", name, m.shown(size))
		}
	}
}

func TestALossSkipsToTheNextKeyframe(t *testing.T) {
	for _, lost := range []int{1, 6, 7} { // a frame has 6 packets
		m := newMux(t, h264)
		m.pictures(0, 3)
		m.lost = lost
		m.pictures(3, 12)
		m.expect(1000, "0@0 1@40 2@80 10@400 11@440", remux.RepairLostPackets)
	}
	m := newMux(t, h264)
	m.pictures(0, 3)
	m.lost = 16 // which the counter cannot show
	m.Skip(16 * packetSize)
	m.pictures(3, 12)
	m.expect(1000, "0@0 1@40 2@80 10@400 11@440", remux.RepairLostPackets)
}

func TestAFrameThatIsCutShortByTheEndIsDropped(t *testing.T) {
	m := newMux(t, h264)
	m.pictures(0, 2)
	m.packets(videoPID, pesOf(2*step, false, picture(2, 1000))[:2*184], 184)
	m.Flush()
	m.expect(1000, "0@0 1@40")
}

func TestPacketsThatComeOddly(t *testing.T) {
	m := newMux(t, h264)
	m.pictures(8, 13) // joined within a GOP
	for name, cut := range map[string]func(yield func([]byte) bool){
		"in any pieces": slices.Chunk(m.sent, 101),
		"after junk":    slices.Values([][]byte{[]byte("GG junk"), m.sent}),
		"with a copy": slices.Values([][]byte{
			m.sent[:16*packetSize], m.sent[15*packetSize:],
		}),
	} {
		again := newMux(t)
		for piece := range cut {
			again.write(piece)
		}
		if got := again.shown(1000); got != "10@400 11@440 12@480" || again.faults != nil {
			t.Errorf("%s: %s, %v", name, got, again.faults)
		}
	}
	if err := newMux(t).Write(bytes.Repeat([]byte("FLV\x01 G"), 8000)); !errors.Is(err, ErrNotTS) {
		t.Errorf("another container: %v", err)
	}
}

func TestTimeGoesOnOverTheWrapAndAJump(t *testing.T) {
	m := newMux(t, h264)
	for i, at := range []int64{1<<33 - 2*step, 1<<33 - step, 0, step, 900_000, 900_000 + step} {
		m.pes(videoPID, at, false, picture(i, 1000))
	}
	m.expect(1000, "0@95443638 1@95443678 2@95443718 3@95443758 4@95453718 5@95453758")
}

func TestFramesOfADTS(t *testing.T) {
	m := newMux(t, aac)
	all := slices.Concat(adts(0), adts(1), adts(2), adts(3), adts(4))
	m.pes(audioPID, 90000, true, all[:250])
	m.pes(audioPID, 90000+3*1920, true, all[250:]) // the time is that of the first frame to start in it
	var got []string
	for _, p := range m.frames[remux.Audio] {
		got = append(got, fmt.Sprintf("%dx%d@%d", len(p.Data), p.Data[99], p.Timestamp))
	}
	if fmt.Sprint(got) != "[100x0@1000 100x1@1021 100x2@1043 100x3@1064 100x4@1085]" || m.faults != nil {
		t.Errorf("%v, %v", got, m.faults)
	}
	if config := m.others[len(m.others)-1].Data; !bytes.Equal(config, []byte{0x11, 0x90}) {
		t.Errorf("the configuration is %x", config)
	}
}

func TestAudioWaitsForTheFirstKeyframe(t *testing.T) {
	m := newMux(t, h264, aac)
	for i := 1; i < 12; i++ {
		if m.pes(audioPID, int64(i)*step, true, adts(i)); i <= 10 && len(m.frames[remux.Audio]) > 0 {
			t.Fatalf("audio came before frame %d", i)
		}
		m.pictures(i, i+1)
	}
	if audio := m.frames[remux.Audio]; len(audio) != 7 || audio[0].Timestamp != 200 {
		t.Errorf("%d frames of audio", len(audio))
	}
}

func spoken(es astits.PMTElementaryStream, pid uint16, code string) astits.PMTElementaryStream {
	es.ElementaryPID, es.ElementaryStreamDescriptors = pid, []*astits.Descriptor{{
		Tag: astits.DescriptorTagISO639LanguageAndAudioType, Length: 4,
		ISO639LanguageAndAudioType: &astits.DescriptorISO639LanguageAndAudioType{Language: []byte(code)},
	}}
	return es
}

func TestAChangedTable(t *testing.T) {
	mpeg2 := astits.PMTElementaryStream{ElementaryPID: 0x110, StreamType: astits.StreamTypeMPEG2Video}
	teletext := astits.PMTElementaryStream{ElementaryPID: 0x111, StreamType: astits.StreamTypePrivateData}
	m := newMux(t, mpeg2, h264, teletext, spoken(aac, audioPID, "ger"))
	m.pictures(0, 3)
	if fmt.Sprint(m.leftOut) != "[MPEG-2 video]" {
		t.Errorf("left out: %v", m.leftOut)
	}
	m.tables(h264, spoken(aac, 0x120, "ENG"), spoken(aac, 0x121, "\"\n,"), spoken(aac, 0x122, "fre"))
	m.pictures(3, 5)
	for _, pid := range []uint16{audioPID, 0x120, 0x122} {
		m.pes(pid, 4*step, true, adts(int(pid&0xF)))
	}
	m.expect(1000, "0@0 1@40 2@80 3@120 4@160")
	var got []string
	for _, p := range slices.Concat(m.others, m.frames[remux.Audio]) {
		switch p.Type {
		case remux.PacketLanguage:
			got = append(got, fmt.Sprintf("%d:%s", p.TrackID, p.Data))
		case remux.PacketFrames:
			got = append(got, fmt.Sprintf("%d:%d", p.TrackID, p.Data[0]))
		}
	}
	if fmt.Sprint(got) != "[0:de 0:en 1:und 2:fr 0:0 2:2]" || len(m.leftOut) > 0 {
		t.Errorf("%v, and left out %v", got, m.leftOut)
	}
}

func TestMP2IsToldFromMP3(t *testing.T) {
	mpeg := astits.PMTElementaryStream{ElementaryPID: 0x110, StreamType: astits.StreamTypeMPEG1Audio}
	for header, want := range map[string]string{
		"fffd9004": "[0:aac] [MP2 audio]", "fffb9004": "[0:mp3 1:aac] []", "": "[0:aac] []",
	} {
		m := newMux(t, mpeg, aac)
		if header != "" {
			m.pes(mpeg.ElementaryPID, 0, true, append(testkit.Hex(header), make([]byte, 100)...))
		}
		for i := 0; header == "" && i <= layerPatience; i++ {
			m.tables(mpeg, aac)
		}
		m.pes(audioPID, 0, true, adts(0))
		var got []string
		for _, p := range m.frames[remux.Audio] {
			got = append(got, fmt.Sprintf("%d:%s", p.TrackID, p.Codec))
		}
		if fmt.Sprint(got, m.leftOut) != want {
			t.Errorf("after %q: %v, and left out %v", header, got, m.leftOut)
		}
	}
}

func TestTheOpeningWaitsASecondToLearnWhetherATrackIsMP3(t *testing.T) {
	mpeg := astits.PMTElementaryStream{ElementaryPID: 0x110, StreamType: astits.StreamTypeMPEG1Audio}
	for _, comes := range []bool{true, false} {
		m := newMux(t, h264, aac, mpeg)
		m.pictures(0, 10)
		m.pes(audioPID, 0, true, adts(0))
		if len(m.frames) > 0 {
			t.Fatal("the stream would open without the track")
		}
		if comes {
			m.pes(mpeg.ElementaryPID, 0, true, append(testkit.Hex("fffb9004"), make([]byte, 100)...))
		} else {
			m.pictures(10, 26)
		}
		announced := slices.ContainsFunc(m.others, func(p remux.Packet) bool { return p.TrackID == 1 })
		if announced != comes || !strings.HasPrefix(m.shown(1000), "0@0 1@40") || len(m.frames[remux.Audio]) == 0 {
			t.Errorf("it comes: %t; it was announced: %t, and the video is %s", comes, announced, m.shown(1000))
		}
	}
}

func TestSplices(t *testing.T) {
	m := newMux(t, h264, astits.PMTElementaryStream{ElementaryPID: splicePID, StreamType: astits.StreamTypeSCTE35})
	m.pictures(0, 3)
	// The splice is at 2 s, by way of an adjustment that wraps, and the break lasts 30 s.
	const out = "fc3000 00 01fffea070 00fff014 05 00000001 7f ef fe00041eb0 fe002932e0 0001 0000 0000"
	m.section(splicePID, "fc3000 00 0000000000 00fff000 00 0000") // a heartbeat
	m.section(splicePID, out)
	m.section(splicePID, out)
	m.section(splicePID, "fc3000 00 0000000000 00fff00a 05 00000001 7f 5f 0001 0000 0000")
	cues := m.frames[remux.Data]
	if len(cues) != 2 || m.faults != nil {
		t.Fatalf("%d cues, with %v", len(cues), m.faults)
	}
	if ad := cues[0].Cue.Ad; !ad.Out || ad.Duration != 30*time.Second || cues[0].Timestamp != 80 ||
		cues[0].Offset != 1920*time.Millisecond || cues[1].Cue.Ad.Out || cues[1].Offset != 0 {
		t.Errorf("%+v %+v, then %+v", cues[0], ad, cues[1])
	}
}

type discard struct{}

func (discard) Begin([]*remux.Track)    {}
func (discard) WriteFrame(*remux.Frame) {}

// FuzzTransportStream starts after sound tables, whose checksums a fuzzer would not find.
func FuzzTransportStream(f *testing.F) {
	streams := []astits.PMTElementaryStream{h264, aac}
	for i, kind := range []astits.StreamType{0x86, 0x11, 0x03, 0x81, 0x06} {
		streams = append(streams, astits.PMTElementaryStream{ElementaryPID: splicePID + uint16(i), StreamType: kind})
	}
	streams[6].ElementaryStreamDescriptors = []*astits.Descriptor{{
		Tag: astits.DescriptorTagRegistration, Length: 4,
		Registration: &astits.DescriptorRegistration{FormatIdentifier: 0x4F707573},
	}}
	m := newMux(f, streams...)
	tables := len(m.sent)
	m.pes(videoPID, 0, false, picture(0, 200))
	m.pes(videoPID, step, true, picture(1, 40))
	m.pes(audioPID, 0, true, adts(0))
	m.section(splicePID, "fc3000 00 0000000000 00fff005 06 fe00041eb0 0000")
	m.pes(splicePID+1, 0, true, testkit.Hex("56e009 200011901fe008 0108"))
	m.pes(splicePID+4, 0, true, testkit.Hex("7ff003 0000 fcfffe"))
	f.Add(m.sent[tables:], uint8(188), false)
	f.Add(m.sent, uint8(7), true)
	f.Fuzz(func(t *testing.T, data []byte, each uint8, hevc bool) {
		normaliser, out := remux.Normaliser{Sink: discard{}}, 0
		r := NewReader(func(m stream.Message) {
			for _, p := range m.Packets {
				if p.Type == remux.PacketFrames && p.Kind != remux.Data {
					out += len(p.Data)
				}
				normaliser.Write(p)
			}
		})
		streams[0].StreamType = map[bool]astits.StreamType{false: 0x1B, true: 0x24}[hevc]
		testkit.Check(t, r.Write(newMux(t, streams...).sent))
		for piece := range slices.Chunk(data, 1+int(each)) {
			testkit.Check(t, r.Write(piece))
		}
		r.Flush()
		if normaliser.Flush(); out > 2*len(data) {
			t.Errorf("%d bytes became %d", len(data), out)
		}
	})
}
