package rtmp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"testing"

	"pgregory.net/rapid"
)

// modelSender chunks messages in every way that the specification allows. It
// shares no code with the package's writer.
type modelSender struct {
	t         *rapid.T
	chunkSize int
	wire      []byte
	finished  []Message
}

type modelStream struct {
	id     int
	opened bool
	last   Message
	field  uint32 // the time field of the last header of type 0, 1 or 2
	unsent []byte
}

func anyTime() *rapid.Generator[uint32] {
	return rapid.OneOf(rapid.Uint32Range(0, 50), rapid.Uint32Range(0xFFFFFD, 0x1000001), rapid.Uint32())
}

func anyMessageAfter(t *rapid.T, last Message, delta uint32) Message {
	m := last
	likeness := rapid.IntRange(0, 3).Draw(t, "likeness")
	if likeness < 1 {
		m.StreamID = rapid.Uint32().Draw(t, "stream")
	}
	size := len(last.Payload)
	if likeness < 2 || last.Type == 0 {
		m.Type, size = MessageType(rapid.ByteMin(3).Draw(t, "type")), rapid.IntRange(0, 700).Draw(t, "size")
	}
	if likeness < 3 {
		delta = anyTime().Draw(t, "delta")
	}
	m.Timestamp, m.Payload = last.Timestamp+delta, rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "payload")
	return m
}

func (s *modelSender) begin(cs *modelStream, m Message) {
	delta, shortest := m.Timestamp-cs.last.Timestamp, 3
	switch {
	case !cs.opened || m.StreamID != cs.last.StreamID:
		shortest = 0
	case m.Type != cs.last.Type || len(m.Payload) != len(cs.last.Payload):
		shortest = 1
	case delta != cs.field:
		shortest = 2
	}
	format := shortest - rapid.IntRange(0, shortest).Draw(s.t, "waste")
	if cs.field = delta; format == 0 {
		cs.field = m.Timestamp
	}
	cs.opened, cs.last, cs.unsent = true, m, m.Payload
	s.chunk(cs, format)
}

func (s *modelSender) chunk(cs *modelStream, format int) {
	switch top := byte(format << 6); {
	case cs.id < 64:
		s.wire = append(s.wire, top|byte(cs.id))
	case cs.id < 320 && rapid.Bool().Draw(s.t, "short id"):
		s.wire = append(s.wire, top, byte(cs.id-64))
	default:
		s.wire = binary.LittleEndian.AppendUint16(append(s.wire, top|1), uint16(cs.id-64))
	}
	header := binary.BigEndian.AppendUint32(nil, min(cs.field, 0xFFFFFF))[1:]
	header = binary.BigEndian.AppendUint32(header, uint32(len(cs.last.Payload))<<8|uint32(cs.last.Type))
	header = binary.LittleEndian.AppendUint32(header, cs.last.StreamID)
	s.wire = append(s.wire, header[:[]int{11, 7, 3, 0}[format]]...)
	if cs.field >= 0xFFFFFF {
		s.wire = binary.BigEndian.AppendUint32(s.wire, cs.field)
	}
	n := min(s.chunkSize, len(cs.unsent))
	s.wire, cs.unsent = append(s.wire, cs.unsent[:n]...), cs.unsent[n:]
	if len(cs.unsent) == 0 && cs.last.Type > typeAbort {
		s.finished = append(s.finished, cs.last)
	}
}

func (s *modelSender) finish(cs *modelStream) {
	for len(cs.unsent) > 0 {
		s.chunk(cs, 3)
	}
}

func TestAnyChunkingReadsBackTheSame(t *testing.T) {
	anyID := rapid.OneOf(rapid.IntRange(3, 63), rapid.IntRange(64, 319), rapid.IntRange(320, 65599))
	anySize := rapid.OneOf(rapid.IntRange(1, 300), rapid.IntRange(1, 1<<31-1))
	rapid.Check(t, func(t *rapid.T) {
		s, controlStream := &modelSender{t: t, chunkSize: 128}, &modelStream{id: 2}
		var streams []*modelStream
		for _, id := range rapid.SliceOfNDistinct(anyID, 1, 4, rapid.ID).Draw(t, "ids") {
			streams = append(streams, &modelStream{id: id})
		}
		for range rapid.IntRange(1, 60).Draw(t, "steps") {
			cs := rapid.SampledFrom(streams).Draw(t, "chunk stream")
			switch step := rapid.IntRange(0, 9).Draw(t, "step"); {
			case step == 8:
				size := anySize.Draw(t, "chunk size")
				s.begin(controlStream, control(typeSetChunkSize, uint32(size)))
				s.finish(controlStream)
				s.chunkSize = size
			case step == 9:
				s.begin(controlStream, control(typeAbort, uint32(cs.id)))
				s.finish(controlStream)
				cs.unsent = nil
			case len(cs.unsent) > 0:
				s.chunk(cs, 3)
			default:
				s.begin(cs, anyMessageAfter(t, cs.last, cs.field))
			}
		}
		for _, cs := range streams {
			s.finish(cs)
		}
		got, err := readAll(newChunkReader(bytes.NewReader(s.wire)))
		if !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
		expectMessages(t, got, s.finished)
	})
}

func TestAnythingWrittenReadsBackTheSame(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := chunkWriter{chunkSize: rapid.IntRange(1, 800).Draw(t, "chunk size")}
		wire := chunked(control(typeSetChunkSize, uint32(w.chunkSize)))
		var sent []Message
		var last Message
		for range rapid.IntRange(1, 20).Draw(t, "count") {
			last = anyMessageAfter(t, last, 20)
			sent = append(sent, last)
			wire = w.append(wire, rapid.SampledFrom([]uint32{4, 64, 320}).Draw(t, "id"), last)
		}
		got, _ := readAll(newChunkReader(bytes.NewReader(wire)))
		expectMessages(t, got, sent)
	})
}
