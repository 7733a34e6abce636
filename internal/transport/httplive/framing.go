package httplive

import (
	"encoding/binary"
	"strconv"
)

// Framing is how the bytes of a file travel.
type Framing uint8

const (
	bare    Framing = iota // HTTP/1.0, and HTTP/2, which frames by itself
	chunked                // HTTP/1.1
	webSocket
)

// AppendPiece appends a part of the file.
func (f Framing) AppendPiece(dst, piece []byte) []byte {
	return f.Close(append(f.Open(dst, len(piece)), piece...))
}

// HasMessages reports whether the viewer gets the pieces apart.
func (f Framing) HasMessages() bool { return f == webSocket }

// Open appends what comes before a piece. A WebSocket frame suits all viewers, as a server's are not masked.
func (f Framing) Open(dst []byte, size int) []byte {
	const finalBinary = 0x82
	switch {
	case f == bare:
		return dst
	case f == chunked:
		return append(strconv.AppendInt(dst, int64(size), 16), "\r\n"...)
	case size < 126:
		return append(dst, finalBinary, byte(size))
	case size <= 0xFFFF:
		return binary.BigEndian.AppendUint16(append(dst, finalBinary, 126), uint16(size))
	}
	return binary.BigEndian.AppendUint64(append(dst, finalBinary, 127), uint64(size))
}

// Close appends what follows a piece.
func (f Framing) Close(dst []byte) []byte {
	if f == chunked {
		return append(dst, "\r\n"...)
	}
	return dst
}
