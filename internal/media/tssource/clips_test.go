package tssource

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"spillway/internal/media/stream"
	"spillway/internal/testing/everyformat"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

const datagramSize = 7 * packetSize

var clips = []struct {
	name         string
	program      uint16
	video, audio int
}{
	{"h264-aac.ts", 0, 75, 142}, {"hevc-opus.ts", 0, 75, 151}, {"gstreamer.ts", 0, 75, 125},
	{"two-programs.ts", 0, 75, 142}, {"two-programs.ts", 5, 0, 94 + 126},
}

func readClip(t testing.TB, name string) []byte {
	return testkit.ReadFile(t, "internal", "media", "tssource", "testdata", name)
}

// play passes the bytes through a stream to every muxer.
func play(t testing.TB, data []byte, program uint16, each int) *everyformat.Stream {
	s := everyformat.Open(t)
	r := NewReader(s.Write)
	r.Program = program
	for piece := range slices.Chunk(data, each) {
		if r.Write(piece) != nil {
			break
		}
	}
	r.Flush()
	r.describe(true)
	s.Finish()
	return s
}

func TestRealMuxers(t *testing.T) {
	for _, c := range clips {
		s := play(t, readClip(t, c.name), c.program, datagramSize)
		video, audio := len(s.Frames(remux.Video)), len(s.Frames(remux.Audio))
		if video != c.video || audio != c.audio || len(s.Status().Repairs) > 0 {
			t.Errorf("%s gives %d and %d frames, with %v", c.name, video, audio, s.Status().Repairs)
		}
	}
}

func TestAFlippedBitCostsAtMostTheFramesUpToTheNextKeyframe(t *testing.T) {
	const gop, headers = 25, 48
	clip := readClip(t, "h264-aac.ts")
	chance := rand.New(rand.NewPCG(1, 2))
	for range 1500 {
		damaged := bytes.Clone(clip)
		at := chance.IntN(len(clip)/packetSize)*packetSize + chance.IntN(headers)
		damaged[at] ^= 1 << chance.IntN(8)
		frames := 0
		r := NewReader(func(m stream.Message) {
			if len(m.Packets) > 0 && m.Packets[0].Kind == remux.Video && m.Packets[0].Type == remux.PacketFrames {
				frames++
			}
		})
		for piece := range slices.Chunk(damaged, datagramSize) {
			testkit.Check(t, r.Write(piece))
		}
		// The frame before a keyframe may go with it, if the damage hides its end.
		if r.Flush(); frames < 75-gop-1 {
			t.Errorf("with byte %d as %#x, %d frames come", at, damaged[at], frames)
		}
	}
}

func TestOnlyFramesAreAllocated(t *testing.T) {
	const frames = 16 // so that the counter comes full circle
	m := newMux(t, h264)
	for i := range frames {
		m.pes(videoPID, int64(i)*step, false, picture(1+i%9, 10_000))
		m.tables(h264)
	}
	start := newMux(t, h264)
	start.pes(videoPID, 0, false, picture(0, 16*184-20))
	passed := 0
	r := NewReader(func(m stream.Message) { passed += len(m.Packets) })
	testkit.Check(t, r.Write(start.sent))
	allocations := testing.AllocsPerRun(10, func() {
		for piece := range slices.Chunk(m.sent, datagramSize) {
			_ = r.Write(piece)
		}
	})
	if allocations > frames || passed < 11*frames {
		t.Errorf("%v allocations for each %d frames, of which %d were passed on", allocations, frames, passed)
	}
}

// FuzzClips takes a real muxer's clip, damages it as a script says, and passes it to every muxer.
func FuzzClips(f *testing.F) {
	var packets [][][]byte
	chance := rand.NewChaCha8([32]byte{})
	for i, c := range clips {
		packets = append(packets, slices.Collect(slices.Chunk(readClip(f, c.name), packetSize)))
		for edits := range 24 {
			script := make([]byte, 12*edits)
			_, _ = chance.Read(script)
			f.Add(uint8(i), script, uint16(datagramSize-edits%3))
		}
	}
	f.Fuzz(func(t *testing.T, clip uint8, script []byte, each uint16) {
		i := int(clip) % len(clips)
		play(t, bytes.Join(everyformat.Mutate(packets[i], script), nil), clips[i].program, max(int(each), 16))
	})
}

// FuzzBytes changes the start of each clip freely, with its tables and its parameter sets.
func FuzzBytes(f *testing.F) {
	for _, c := range clips {
		f.Add(readClip(f, c.name)[:40*packetSize], c.program)
	}
	f.Fuzz(func(t *testing.T, data []byte, program uint16) {
		play(t, bytes.Repeat(data, 2), program, datagramSize) // a table that repeats needs no checksum
	})
}

func BenchmarkDatagram(b *testing.B) {
	m := newMux(b, h264)
	for i := range 80 {
		m.pes(videoPID, int64(i)*step, false, picture(i, 10_000))
	}
	r := NewReader(func(stream.Message) {})
	b.ReportAllocs()
	for at := 0; b.Loop(); at = (at + datagramSize) % (len(m.sent) / datagramSize * datagramSize) {
		_ = r.Write(m.sent[at:][:datagramSize])
	}
}
