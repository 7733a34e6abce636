package h2

import (
	"encoding/binary"
	"time"

	"golang.org/x/net/http2"

	"spillway/internal/httpx/wire"
)

func appendFrameHeader(b []byte, kind http2.FrameType, flags http2.Flags, id uint32, size int) []byte {
	return binary.BigEndian.AppendUint32(append(b, byte(size>>16), byte(size>>8), byte(size), byte(kind), byte(flags)),
		id)
}

func appendSetting(b []byte, id http2.SettingID, value uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(b, uint16(id)), value)
}

func uint32Bytes(value uint32) []byte { return binary.BigEndian.AppendUint32(nil, value) }

// appendData appends the frames for some bytes. The last has the flags.
func appendData(b []byte, id uint32, data []byte, flags http2.Flags) []byte {
	for ; len(data) > frameSize; data = data[frameSize:] {
		b = append(appendFrameHeader(b, http2.FrameData, 0, id, frameSize), data[:frameSize]...)
	}
	return append(appendFrameHeader(b, http2.FrameData, flags, id, len(data)), data...)
}

// appendHeaders appends the frames for an encoded header. The first has the flags.
func appendHeaders(b []byte, id uint32, block []byte, flags http2.Flags) []byte {
	kind := http2.FrameHeaders
	for ; len(block) > frameSize; block, kind, flags = block[frameSize:], http2.FrameContinuation, 0 {
		b = append(appendFrameHeader(b, kind, flags, id, frameSize), block[:frameSize]...)
	}
	return append(appendFrameHeader(b, kind, flags|http2.FlagHeadersEndHeaders, id, len(block)), block...)
}

// trySend is called with writing held. TLS takes all or nothing.
func (c *conn) trySend(frames []byte) (taken int, backlog bool) {
	c.pieces[0] = frames
	defer clear(c.pieces[:])
	return c.out.TrySend(c.pieces[:])
}

// write is called with writing held. It closes the connection if it fails, as a frame may have been cut.
func (c *conn) write(frames []byte) error {
	taken, backlog := 0, true
	if len(frames) > 0 {
		taken, backlog = c.trySend(frames)
	}
	if taken == len(frames) && !backlog {
		return nil
	}
	_ = c.out.SetWriteDeadline(time.Now().Add(wire.StallTimeout)) // Write reports a closed connection
	_, err := c.out.Write(frames[taken:])
	if _ = c.out.SetWriteDeadline(time.Time{}); err != nil {
		_ = c.tls.NetConn().Close()
	}
	return err
}

func (c *conn) writeFrame(kind http2.FrameType, flags http2.Flags, id uint32, payload []byte) error {
	b := wire.Borrow()
	defer wire.Return(b)
	*b = append(appendFrameHeader(*b, kind, flags, id, len(payload)), payload...)
	c.writing.Lock()
	defer c.writing.Unlock()
	return c.write(*b)
}
