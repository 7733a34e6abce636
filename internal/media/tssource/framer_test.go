package tssource

import (
	"bytes"
	"slices"
	"testing"

	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func soundStream(t *testing.T) []byte {
	m := newMux(t, h264)
	m.pictures(0, 12)
	return m.sent
}

func TestPacketsOfOtherSizes(t *testing.T) {
	for _, extra := range [][2]int{{4, 0}, {0, 16}, {0, 20}} {
		var all []byte
		for p := range slices.Chunk(soundStream(t), packetSize) {
			all = slices.Concat(all, bytes.Repeat([]byte{1}, extra[0]), p, bytes.Repeat([]byte{2}, extra[1]))
		}
		for _, each := range []int{1, 100, 1316} {
			m := newMux(t)
			for piece := range slices.Chunk(all, each) {
				m.write(piece)
			}
			m.expectRun(0, 12)
		}
	}
}

func TestDatagramsThatKeepTheirRTPHeaders(t *testing.T) {
	m := newMux(t)
	for piece := range slices.Chunk(soundStream(t), 7*packetSize) {
		m.write(append(testkit.Hex("80210001 00000000 47474747"), piece...))
	}
	m.expectRun(0, 12)
}

func TestADamagedPacketIsReported(t *testing.T) {
	const at = (2 + 3*6 + 2) * packetSize // within the fourth frame
	for name, damage := range map[string]func(b []byte){
		"sync byte":        func(b []byte) { b[0] ^= 1 },
		"flagged":          func(b []byte) { b[1] |= 0x80 },
		"scrambled":        func(b []byte) { b[3] |= 0x80 },
		"adaptation field": func(b []byte) { copy(b[3:], []byte{b[3] | 0x20, 200}) },
	} {
		sent := soundStream(t)
		damage(sent[at:])
		m := newMux(t)
		for piece := range slices.Chunk(sent, 7*packetSize) {
			m.write(piece)
		}
		got := m.shown(1000)
		if got != "0@0 1@40 2@80 10@400 11@440" || !slices.Contains(m.faults, remux.RepairDamaged) {
			t.Errorf("%s: %s, with %v", name, got, m.faults)
		}
	}
}

func TestPacketsWithNothingInThem(t *testing.T) {
	for _, c := range []struct{ control, counts byte }{{0x20, 0}, {0x20, 1}, {0x30, 0}, {0x30, 1}} {
		m := newMux(t, h264)
		for i := range 5 {
			m.pictures(i, i+1)
			m.counters[videoPID] += c.counts
			m.write(append([]byte{syncByte, 1, 0, c.control | (m.counters[videoPID]-1)&0xF, 183}, make([]byte, 183)...))
		}
		m.expectRun(0, 5)
	}
}
