package tssource

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/asticode/go-astits"

	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const (
	videoPID, audioPID, splicePID = 0x100, 0x101, 0x102
	step                          = 3600 // 40 ms
)

var (
	h264 = astits.PMTElementaryStream{ElementaryPID: videoPID, StreamType: astits.StreamTypeH264Video}
	aac  = astits.PMTElementaryStream{ElementaryPID: audioPID, StreamType: astits.StreamTypeAACAudio}
)

// mux writes packets as a test tells it to, and notes what a reader makes of them.
type mux struct {
	*Reader
	t        testing.TB
	counters map[uint16]byte
	sent     []byte
	// lost is how many of the next packets go missing.
	lost int

	frames   map[remux.Kind][]remux.Packet
	others   []remux.Packet
	faults   []remux.Repair
	leftOut  []string
	programs []stream.Program
	obstacle string
}

func newMux(t testing.TB, streams ...astits.PMTElementaryStream) *mux {
	m := &mux{t: t, counters: map[uint16]byte{}, frames: map[remux.Kind][]remux.Packet{}}
	m.Reader = NewReader(func(message stream.Message) {
		for _, p := range message.Packets {
			if p.Type == remux.PacketFrames {
				m.frames[p.Kind] = append(m.frames[p.Kind], p)
			} else {
				m.others = append(m.others, p)
			}
		}
		if message.Fault != "" {
			m.faults = append(m.faults, message.Fault)
		}
		if message.Programs != nil {
			m.programs = message.Programs
		}
		m.obstacle = cmp.Or(message.Obstacle, m.obstacle)
		if message.LeftOut != nil {
			m.leftOut = message.LeftOut
		}
	})
	if streams != nil {
		m.tables(streams...)
	}
	return m
}

func (m *mux) write(b []byte) {
	m.sent = append(m.sent, b...)
	testkit.Check(m.t, m.Write(b))
}

func (m *mux) tables(streams ...astits.PMTElementaryStream) {
	var b bytes.Buffer
	muxer := astits.NewMuxer(context.Background(), &b)
	for _, es := range streams {
		testkit.Check(m.t, muxer.AddElementaryStream(es))
	}
	muxer.SetPCRPID(streams[0].ElementaryPID)
	_, err := muxer.WriteTables()
	testkit.Check(m.t, err)
	m.write(b.Bytes())
}

// packets sends a payload, with at most so many bytes in each.
func (m *mux) packets(pid uint16, payload []byte, each int) {
	for start := uint16(0x4000); len(payload) > 0; start = 0 {
		n := min(len(payload), each)
		b := append(binary.BigEndian.AppendUint16([]byte{syncByte}, start|pid), 0x10|m.counters[pid]&0xF)
		if padding := packetSize - 4 - n; padding > 0 {
			b[3] |= 0x20
			b = append(b, append([]byte{byte(padding - 1), 0}, bytes.Repeat([]byte{0xFF}, padding)...)[:padding]...)
		}
		if m.counters[pid]++; m.lost > 0 {
			m.lost--
		} else {
			m.write(append(b, payload[:n]...))
		}
		payload = payload[n:]
	}
}

const untimed = -1

func pesOf(at int64, withLength bool, data []byte) []byte {
	b := []byte{0, 0, 1, 0xE0, 0, 0, 0x80, 0, 0}
	if at != untimed {
		b[7], b[8] = 0x80, 5
		b = append(b, 0x21|byte(at>>30&7)<<1, byte(at>>22), byte(at>>14)|1, byte(at>>7), byte(at<<1)|1)
	}
	if b = append(b, data...); withLength {
		binary.BigEndian.PutUint16(b[4:], uint16(len(b)-6))
	}
	return b
}

func (m *mux) pes(pid uint16, at int64, withLength bool, data []byte) {
	m.packets(pid, pesOf(at, withLength, data), packetSize-4)
}

// sectionOf fills in the length and the checksum.
func sectionOf(text string) []byte {
	b := testkit.Hex(text)
	binary.BigEndian.PutUint16(b[1:], uint16(b[1]&0xF0)<<8|uint16(len(b)+1))
	return binary.BigEndian.AppendUint32(b, checksum(b))
}

func (m *mux) section(pid uint16, text string) { m.sections(pid, sectionOf(text)) }

func (m *mux) sections(pid uint16, sections ...[]byte) {
	m.packets(pid, append([]byte{0}, bytes.Join(sections, nil)...), packetSize-4)
}

// picture is a frame with start codes, whose filling tells its number. Each tenth is a keyframe.
func picture(number, size int) []byte {
	head := testkit.Hex("00000001 09f0 000001 419a")
	if number%10 == 0 {
		head = testkit.Hex("00000001 09f0 00000001 6742001e 00000001 68ce 000001 6588")
	}
	return append(head, bytes.Repeat([]byte{byte(0x80 + number)}, size-len(head))...)
}

func (m *mux) pictures(from, to int) {
	for i := from; i < to; i++ {
		m.pes(videoPID, int64(i)*step, false, picture(i, 1000))
	}
}

// shown lists the frames of video as number@milliseconds, each of which must be whole.
func (m *mux) shown(size int) string {
	var list []string
	for _, p := range m.frames[remux.Video] {
		number := int(p.Data[len(p.Data)-1]) - 0x80
		sent := picture(number, size)
		slice := sent[bytes.LastIndex(sent, startCode)+3:]
		if !bytes.HasSuffix(p.Data, slice) || p.Key != (number%10 == 0) {
			m.t.Errorf("frame %d is damaged: %d bytes, key %v", number, len(p.Data), p.Key)
		}
		list = append(list, fmt.Sprintf("%d@%d", number, p.Timestamp))
	}
	return strings.Join(list, " ")
}

func (m *mux) expect(size int, want string, faults ...remux.Repair) {
	m.t.Helper()
	if got := m.shown(size); got != want || !slices.Equal(m.faults, faults) {
		m.t.Errorf("got %q with %v; want %q with %v", got, m.faults, want, faults)
	}
}

// adts is 1024 samples at 48 kHz, of 107 bytes.
func adts(number int) []byte {
	return append(testkit.Hex("fff14c80 0d7f fc"), bytes.Repeat([]byte{byte(number)}, 100)...)
}
