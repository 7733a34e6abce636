package tssource

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"spillway/internal/testing/testkit"
	"spillway/remux"
)

// sendCut cuts the frames into PES packets at those places. Each has the time of the first frame to start in it.
func (m *mux) sendCut(frames, size int, cuts []int, withLength bool) {
	var all []byte
	for i := range frames {
		all = append(all, picture(i, size)...)
	}
	from := 0
	for _, to := range append(cuts, len(all)) {
		at := int64(untimed)
		if first := (from + size - 1) / size; first*size < to {
			at = int64(first) * step
		}
		m.pes(videoPID, at, withLength, all[from:to])
		from = to
	}
}

func TestPESPacketsThatAreCutAnywhere(t *testing.T) {
	const frames, size = 30, 1000
	rapid.Check(t, func(rt *rapid.T) {
		// The first frame is cut, which shows what the muxer does. The last has a time, so that all can be placed.
		cuts := []int{rapid.IntRange(40, 150).Draw(rt, "first"), size, (frames - 1) * size}
		for range rapid.IntRange(0, 40).Draw(rt, "cuts") {
			within := rapid.IntRange(0, size-1).Draw(rt, "place")
			cuts = append(cuts, size*rapid.IntRange(1, frames-2).Draw(rt, "frame")+within)
		}
		slices.Sort(cuts)
		m := newMux(t, h264)
		m.sendCut(frames, size, slices.Compact(cuts), rapid.Bool().Draw(rt, "with lengths"))
		m.Flush()
		if got := m.shown(size); got != run(0, frames) || m.faults != nil {
			rt.Fatalf("cut at %v, it gives %s with %v", cuts, got, m.faults)
		}
	})
}

func TestSeveralFramesInEachPacket(t *testing.T) {
	m := newMux(t, h264)
	m.sendCut(15, 1000, []int{3000, 6000, 9000, 12000}, false)
	m.Flush()
	m.expectRun(0, 15)
}

func TestOnlySomeFramesHaveTimes(t *testing.T) {
	m := newMux(t, h264)
	for i := range 14 {
		at := int64(untimed)
		if i%6 == 0 {
			at = int64(i) * step
		}
		m.pes(videoPID, at, false, picture(i, 1000))
	}
	m.Flush()
	m.expectRun(0, 14)
}

// Apple's segmenter fills its packets, and so carries the end of a frame over.
func TestTheEndOfAFrameUnderTheNextOnesTime(t *testing.T) {
	const full = 5*184 - 14
	m := newMux(t, h264)
	m.pictures(0, 3)
	m.pes(videoPID, 3*step, false, picture(3, 1000)[:full])
	m.pes(videoPID, 4*step, false, picture(3, 1000)[full:])
	m.pictures(4, 7)
	m.Flush()
	m.expectRun(0, 7)
}

func TestParameterSetsInAPacketOfTheirOwn(t *testing.T) {
	m := newMux(t, h264)
	for i := range 12 {
		frame := picture(i, 1000)
		if i%10 == 0 {
			at := bytes.LastIndex(frame, startCode)
			m.pes(videoPID, 0, true, frame[:at])
			frame = frame[at:]
		}
		m.pes(videoPID, int64(i)*step, true, frame)
	}
	m.expectRun(0, 12)
}

func TestTheFieldsOfAFrameStayTogether(t *testing.T) {
	const (
		sets          = "00000001 674d001e f4c9 00000001 68ce3880" // interlaced, with a frame_num of 4 bits
		first, second = "000001 6588 84aa", "000001 419a 1caa"
		whole         = "000001 419a 20aa"
	)
	m := newMux(t, h264)
	m.pes(videoPID, 0, true, testkit.Hex(sets+first+second+whole))
	m.pes(videoPID, 2*step, true, testkit.Hex(whole))
	m.Flush()
	frames := m.frames[remux.Video]
	if len(frames) != 3 || !bytes.HasSuffix(frames[0].Data, []byte{0x1C, 0xAA}) || frames[1].Timestamp != 40 {
		t.Errorf("%+v", frames)
	}
}

func TestPaddingWithinAFrame(t *testing.T) {
	sound := newMux(t, h264)
	sound.pictures(0, 3)
	before := len(sound.sent)
	sound.packets(videoPID, pesOf(3*step, false, picture(3, 1000)), 170)
	sound.pictures(4, 6)
	sound.Flush()

	m := newMux(t)
	m.write(sound.sent[:before])
	m.write(sound.sent[before:]) // the rest of the frame is at hand
	m.Flush()
	m.expectRun(0, 6)

	m = newMux(t, h264)
	m.pictures(0, 3)
	m.packets(videoPID, pesOf(3*step, false, picture(3, 1000)), 176) // it is the room of a PCR
	m.pictures(4, 6)
	m.expectRun(0, 6)
}

func TestADamagedPESHeader(t *testing.T) {
	const skipped = "0@0 1@40 2@80 10@400 11@440"
	for name, c := range map[string]struct {
		at   int
		flip byte
		want string
	}{
		"is too long":       {8, 0x20, "0@0 1@40 2@80 3@120 4@160 5@200 6@240 7@280 8@320 9@360 10@400 11@440"},
		"is too short":      {8, 0x04, skipped},
		"has no start code": {2, 0x10, skipped},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMux(t, h264)
			m.pictures(0, 3)
			damaged := pesOf(3*step, false, picture(3, 1000))
			damaged[c.at] ^= c.flip
			m.packets(videoPID, damaged, 184)
			m.pictures(4, 12)
			m.expect(1000, c.want, remux.RepairDamaged)
		})
	}
}

func TestAFrameThatHasLostItsStart(t *testing.T) {
	m := newMux(t, h264)
	m.pictures(0, 3)
	m.pes(videoPID, 3*step, false, picture(3, 1000)[32:])
	m.pictures(4, 12)
	m.expect(1000, "0@0 1@40 2@80 10@400 11@440", remux.RepairDamaged)
}
