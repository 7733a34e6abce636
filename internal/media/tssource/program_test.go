package tssource

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/asticode/go-astits"

	"spillway/internal/testing/testkit"
	"spillway/remux"
)

const (
	// bothPrograms lists the network, and then programs 7 and 2, whose PMTs share a PID.
	bothPrograms = "00b000 0001c10000 0000e010 0007e030 0002e030"
	onlySeven    = "00b000 0001c10000 0007e030"
	pmtOfSeven   = "02b000 0007c10000 e100f000 1be100f000"
	pmtOfTwo     = "02b000 0002c10000 e200f000 1be200f000"
	pmtPID       = 0x30
)

// broadcast sends 50 frames on each PID. Those of the second program are numbered from 50.
func (m *mux) broadcast(pids ...uint16) {
	for i := range 50 {
		for _, pid := range pids {
			m.pes(pid, int64(i)*step, false, picture(i+50*int(pid>>9), 1000))
		}
	}
}

// expectRun wants so many frames with no gap, from a number on.
func (m *mux) expectRun(first, count int, faults ...remux.Repair) {
	m.t.Helper()
	m.expect(1000, run(first, count), faults...)
}

func run(first, count int) string {
	var want []string
	for i := range count {
		want = append(want, fmt.Sprintf("%d@%d", first+i, 40*i))
	}
	return strings.Join(want, " ")
}

func TestWhichProgramPlays(t *testing.T) {
	both := []string{pmtOfTwo, pmtOfSeven}
	for name, c := range map[string]struct {
		chosen uint16
		pmts   []string
		pids   []uint16
		first  int
	}{
		"the first, though it comes second": {0, both, []uint16{0x200, 0x100}, 0},
		"the first has no PMT":              {0, []string{pmtOfTwo}, []uint16{0x200}, 50},
		"the first has only a PMT":          {0, both, []uint16{0x200}, 50},
		"the first cannot be carried": {
			0, []string{"02b000 0007c10000 e100f000 33e100f000", pmtOfTwo}, []uint16{0x100, 0x200}, 50,
		},
		"the second is chosen": {2, both, []uint16{0x100, 0x200}, 50},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMux(t)
			m.Program = c.chosen
			m.section(patPID, bothPrograms)
			for _, pmt := range c.pmts {
				m.section(pmtPID, pmt)
			}
			m.broadcast(c.pids...)
			m.expectRun(c.first, 50)
			if len(m.programs) != 2 || m.programs[0].Number != 7 || !m.programs[c.first/50].Playing ||
				m.programs[1-c.first/50].Playing {
				t.Errorf("%+v", m.programs)
			}
		})
	}
}

func TestTheListOfProgramsSaysWhichAreSent(t *testing.T) {
	m := newMux(t)
	m.section(patPID, bothPrograms)
	m.sections(pmtPID, sectionOf(pmtOfSeven), sectionOf(pmtOfTwo))
	m.broadcast(0x200)
	if got := fmt.Sprint(m.programs); got != "[{7 false false [h264 video]} {2 true true [h264 video]}]" {
		t.Error(got)
	}
}

func TestAProgramThatLeavesThePATIsReplaced(t *testing.T) {
	m := newMux(t)
	m.section(patPID, onlySeven)
	m.section(pmtPID, pmtOfSeven)
	m.pictures(0, 2)
	m.section(patPID, "00b000 0009c10000 0002e031")
	m.section(0x31, pmtOfTwo)
	m.pes(0x200, 2*step, false, picture(10, 1000))
	m.pes(0x200, 3*step, false, picture(11, 1000))
	m.section(patPID, onlySeven)
	m.section(pmtPID, pmtOfSeven)
	m.pictures(20, 22)
	m.expect(1000, "0@0 1@40 10@80 11@120 20@800 21@840")
}

func TestTablesThatComeOddly(t *testing.T) {
	wrongSum := func(text string) []byte {
		section := sectionOf(text)
		return append(section[:len(section)-checksumSize], 0, 0, 0, 0)
	}
	for name, c := range map[string]struct {
		send   func(m *mux)
		faults []remux.Repair
	}{
		"with wrong checksums": {func(m *mux) {
			m.sections(patPID, wrongSum(onlySeven))
			m.sections(pmtPID, wrongSum(pmtOfSeven))
		}, []remux.Repair{remux.RepairTableChecksum, remux.RepairTableChecksum}},
		"across packets": {func(m *mux) {
			m.section(patPID, onlySeven)
			m.section(pmtPID, "02b000 0007c10000 e100f0fc 88fa"+strings.Repeat("00", 250)+"1be100f000")
		}, nil},
		"a PAT in two sections": {func(m *mux) {
			m.section(patPID, "00b000 0001c10001 0007e030")
			m.section(patPID, "00b000 0001c10101 0002e031")
			m.section(pmtPID, pmtOfSeven)
		}, nil},
		"beside the next version, and a private table": {func(m *mux) {
			m.section(patPID, onlySeven)
			m.sections(pmtPID, sectionOf("c0b000 0007c10000 ffffffff"), sectionOf(pmtOfSeven),
				sectionOf("02b000 0007c20000 e200f000 1be200f000"))
		}, nil},
		"with numbers that differ": {func(m *mux) {
			m.section(patPID, "00b000 0001c10000 0001e030")
			m.section(pmtPID, pmtOfSeven)
		}, nil},
		"with a descriptor that is too long": {func(m *mux) {
			m.section(patPID, onlySeven)
			m.section(pmtPID, "02b000 0007c10000 e100f000 1be100f003 0aff65")
		}, []remux.Repair{remux.RepairMalformed}},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMux(t)
			for i := 0; i < 20; i += 4 {
				c.send(m)
				m.pictures(i, i+4)
			}
			m.expectRun(0, 20, c.faults...)
		})
	}
}

func TestOneDamagedTableChangesNothing(t *testing.T) {
	m := newMux(t)
	m.section(patPID, onlySeven)
	m.section(pmtPID, pmtOfSeven)
	m.pictures(0, 3)
	m.sections(pmtPID, bytes.Replace(sectionOf(pmtOfSeven), []byte{0x1B}, []byte{0x0B}, 1))
	m.pictures(3, 6)
	m.expectRun(0, 6, remux.RepairDamaged)
}

func TestMediaWithoutTablesPlays(t *testing.T) {
	for _, pat := range []bool{false, true} {
		m := newMux(t)
		if pat {
			m.section(patPID, onlySeven)
		}
		for i := range 90 {
			m.pictures(i, i+1)
			m.pes(audioPID, int64(i)*step, true, adts(i))
		}
		m.tables(h264, aac)
		m.pictures(90, 95)
		m.expectRun(0, 95, remux.RepairMissingTables)
		if n := len(m.frames[remux.Audio]); n != 90 {
			t.Errorf("%d frames of audio", n)
		}
	}
}

func TestAStreamTypeThatIsWrongOrVague(t *testing.T) {
	ac3 := append(testkit.Hex("0b77 0000 1440 43e1"), make([]byte, 100)...)
	hevc := testkit.Hex("00000001 460110 00000001 40010c01ffff 000001 420101 000001 4401c1 000001 2601af80")
	for _, c := range []struct {
		listed astits.StreamType
		frame  []byte
		want   remux.Codec
	}{
		{0x11, adts(0), remux.AAC}, {0x03, adts(0), remux.AAC}, {0x06, adts(0), remux.AAC}, {0x06, ac3, remux.AC3},
		{0x0F, ac3, remux.AC3}, {0x06, picture(0, 99), remux.H264}, {0x02, picture(0, 99), remux.H264},
		{0x24, picture(0, 99), remux.H264}, {0x1B, hevc, remux.HEVC},
	} {
		m := newMux(t, astits.PMTElementaryStream{ElementaryPID: videoPID, StreamType: c.listed})
		for i := range int64(5) {
			m.pes(videoPID, i*step, true, c.frame)
		}
		frames := slices.Concat(m.frames[remux.Video], m.frames[remux.Audio])
		if len(frames) < 4 || frames[len(frames)-1].Codec != c.want {
			t.Errorf("%s as type %#x gives %d frames", c.want, c.listed, len(frames))
		}
	}
}

func TestWhyNoFrameComes(t *testing.T) {
	null := append(testkit.Hex("471fff10"), make([]byte, 184)...)
	both := func(m *mux) {
		m.section(patPID, bothPrograms)
		m.sections(pmtPID, sectionOf(pmtOfSeven), sectionOf(pmtOfTwo))
	}
	for want, send := range map[string]func(m *mux, i int){
		"not MPEG-TS":       func(m *mux, _ int) { m.write([]byte("some text")) },
		"of programs (PAT)": func(m *mux, _ int) { m.write(null) },
		"lists no program":  func(m *mux, _ int) { m.section(patPID, "00b000 0001c10000 0000e010") },
		"(PMT) for program 7. Choose a program that is sent, or let PID 48": func(m *mux, _ int) {
			m.section(patPID, onlySeven)
		},
		"wrong checksums": func(m *mux, i int) { m.sections(patPID, append(sectionOf(onlySeven)[:15], byte(i))) },
		"Program 9 is chosen, but its MPEG-TS lists only 7, 2": func(m *mux, i int) {
			m.Program = 9
			both(m)
			m.pictures(i, i+1)
		},
		"of program 2 are listed, but are not sent": func(m *mux, i int) {
			m.Program = 2
			both(m)
			m.pictures(i, i+1)
		},
		"of program 7 are listed, but are not sent": func(m *mux, i int) {
			if both(m); i < 12 {
				m.pictures(i, i+1)
			}
		},
		"is scrambled": func(m *mux, i int) {
			both(m)
			m.write(append([]byte{syncByte, 1, 0, 0x90 | byte(i&0xF)}, make([]byte, 184)...))
		},
		"only MPEG-2 video": func(m *mux, i int) {
			m.tables(astits.PMTElementaryStream{ElementaryPID: videoPID, StreamType: 0x02})
			m.pes(videoPID, int64(i)*step, false, testkit.Hex("000001b3 2d024033 ffffe018"))
		},
		"lists no audio or video": func(m *mux, _ int) {
			m.tables(astits.PMTElementaryStream{ElementaryPID: splicePID, StreamType: 0x86})
		},
		"no timestamps": func(m *mux, i int) {
			m.tables(h264)
			m.pes(videoPID, untimed, false, picture(i, 200))
		},
		"no keyframe": func(m *mux, i int) {
			m.tables(h264)
			m.pes(videoPID, int64(i)*step, false, picture(1, 200))
		},
		"lack their parameter sets": func(m *mux, i int) {
			m.tables(h264)
			m.pes(videoPID, int64(i)*step, false, testkit.Hex("00000001 09f0 000001 6588 8080"))
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			m := newMux(t)
			for i := range 50 {
				send(m, i)
				time.Sleep(40 * time.Millisecond)
			}
			if !strings.Contains(m.obstacle, want) {
				t.Errorf("%q does not say %q", m.obstacle, want)
			}
		})
	}
}
