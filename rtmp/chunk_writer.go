package rtmp

import "encoding/binary"

// outChunkSize is announced by both ends before anything else. It is the
// largest that old Flash-era clients take.
const outChunkSize = 65536

// Chunk stream ids. Those of shared messages are apart from the rest, so they
// never disturb a chunkWriter's compressed headers.
const (
	chunkStreamControl = 2
	chunkStreamCommand = 3
	chunkStreamAudio   = 4
	chunkStreamData    = 5
	chunkStreamVideo   = 6
	chunkStreamShared  = 7
)

// AppendMessage appends m as chunks that depend on no earlier chunk, so the
// same bytes can be written to any number of a [Server]'s connections. See
// [Conn.NetConn]. It leaves out a message of 16 MiB or more, whose length no
// chunk header can hold.
func AppendMessage(dst []byte, m Message) []byte {
	if len(m.Payload) > maxMessageSize {
		return dst
	}
	if m.Type == typeUserControl {
		return appendChunks(dst, 0, chunkStreamControl, 0, outChunkSize, m)
	}
	return appendChunks(dst, 0, chunkStreamShared, m.Timestamp, outChunkSize, m)
}

func chunkStreamFor(t MessageType) uint32 {
	switch {
	case t <= typePeerBandwidth:
		return chunkStreamControl
	case t == TypeAudio:
		return chunkStreamAudio
	case t == TypeVideo:
		return chunkStreamVideo
	case t == TypeData:
		return chunkStreamData
	}
	return chunkStreamCommand
}

// chunkWriter cuts messages into chunks with the shortest headers.
type chunkWriter struct {
	chunkSize int
	last      map[uint32]sentHeader
}

type sentHeader struct {
	messageType         MessageType
	streamID, timestamp uint32
	length              int
	delta               int64 // -1 after a type 0 header: peers disagree on what it implies
}

func (w *chunkWriter) append(dst []byte, id uint32, m Message) []byte {
	last, known := w.last[id]
	now := sentHeader{m.Type, m.StreamID, m.Timestamp, len(m.Payload), int64(m.Timestamp) - int64(last.timestamp)}
	format, field := byte(3), uint32(now.delta)
	switch {
	case !known || now.streamID != last.streamID || now.delta < 0 || now.delta >= extendedMarker:
		format, field, now.delta = 0, m.Timestamp, -1
	case now.length != last.length || now.messageType != last.messageType:
		format = 1
	case now.delta != last.delta:
		format = 2
	}
	if w.last == nil {
		w.last = map[uint32]sentHeader{}
	}
	w.last[id] = now
	return appendChunks(dst, format, id, field, w.chunkSize, m)
}

// appendChunks writes m with the given first header, whose time field holds a
// timestamp for format 0 and a delta otherwise.
func appendChunks(dst []byte, format byte, id, field uint32, chunkSize int, m Message) []byte {
	for rest := m.Payload; ; format = 3 {
		dst = appendBasicHeader(dst, format, id)
		if format <= 2 {
			dst = appendUint24(dst, min(field, extendedMarker))
		}
		if format <= 1 {
			dst = append(appendUint24(dst, uint32(len(m.Payload))), byte(m.Type))
		}
		if format == 0 {
			dst = binary.LittleEndian.AppendUint32(dst, m.StreamID)
		}
		if field >= extendedMarker {
			dst = binary.BigEndian.AppendUint32(dst, field)
		}
		n := min(len(rest), chunkSize)
		if dst, rest = append(dst, rest[:n]...), rest[n:]; len(rest) == 0 {
			return dst
		}
	}
}

func appendBasicHeader(dst []byte, format byte, id uint32) []byte {
	switch {
	case id < 64:
		return append(dst, format<<6|byte(id))
	case id < 320:
		return append(dst, format<<6, byte(id-64))
	}
	return append(dst, format<<6|1, byte(id-64), byte((id-64)>>8))
}
