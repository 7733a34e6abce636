package rtsp

import (
	"bytes"
	"encoding/binary"
	"net"
	"time"
)

const (
	// readSize takes most frames in one system call.
	readSize         = 32 << 10
	frameMark        = '$'
	frameHeaderSize  = 4
	frameHeaderProof = 2 // the bytes after a header that tell it from chance
)

// route says what comes on a channel or a port.
type route struct {
	use   use
	track uint8
}

type use uint8

const (
	unused use = iota
	useRTP
	useRTCP
	// useSRTP is either of the two, encrypted. The client has the keys.
	useSRTP
)

// interleavedConn takes RTP off a camera's connection where it lies, so that the client reads only RTSP and SRTP.
type interleavedConn struct {
	net.Conn
	session *Session
	framing framing
}

func (c *interleavedConn) Read(p []byte) (_ int, err error) {
	defer c.session.scope.Catch(&err)
	f := &c.framing
	for len(f.forClient) == 0 {
		n, err := c.Conn.Read(f.room())
		if n == 0 && err != nil {
			return 0, err
		}
		if !c.session.receive(func(now time.Duration) { f.take(n, c.session.talk.playing.Load(), now) }) {
			return 0, net.ErrClosed
		}
	}
	n := copy(p, f.forClient)
	f.forClient = f.forClient[n:]
	return n, nil
}

// framing divides a connection's bytes into interleaved frames, messages and junk.
type framing struct {
	receiver *receiver
	channels *[256]route

	buffer    []byte
	forClient []byte
	adrift    bool // after junk, in which anything may look like the start of a frame
}

// room returns where to read to. The buffer grows to hold one frame or message, and those have limits.
func (f *framing) room() []byte {
	if len(f.buffer) == cap(f.buffer) {
		f.buffer = append(make([]byte, 0, len(f.buffer)+readSize), f.buffer...)
	}
	return f.buffer[len(f.buffer):cap(f.buffer)]
}

// take follows a read of n bytes. Unless the session is playing, it drops the media, as the client would give up at it.
func (f *framing) take(n int, playing bool, now time.Duration) {
	rest := f.buffer[:len(f.buffer)+n]
	for len(rest) > 0 {
		var size int
		if rest[0] == frameMark {
			size = f.takeFrame(rest, playing, now)
		} else {
			var message []byte
			message, size = readMessage(rest)
			f.forClient = append(f.forClient, message...)
		}
		if size == incomplete {
			break
		} else if f.adrift = size <= junk; f.adrift {
			size = f.skipJunk(rest, -size, playing)
		}
		rest = rest[size:]
	}
	f.buffer = append(f.buffer[:0], rest...)
}

// takeFrame returns the frame's size, or else incomplete or junk.
func (f *framing) takeFrame(b []byte, playing bool, now time.Duration) int {
	if len(b) < frameHeaderSize {
		return incomplete
	}
	to, size := f.channels[b[1]], frameHeaderSize+int(binary.BigEndian.Uint16(b[2:]))
	if f.adrift || to.use == unused {
		if size < frameHeaderSize+frameHeaderProof {
			return junk
		} else if len(b) < frameHeaderSize+frameHeaderProof {
			return incomplete
		} else if !f.isPlausible(to, b[frameHeaderSize:]) {
			return junk
		}
	}
	if len(b) < size {
		return incomplete
	}
	switch packet := b[frameHeaderSize:size]; {
	case !playing:
	case to.use == useRTP:
		f.receiver.takeRTP(int(to.track), packet, now)
	case to.use == useRTCP:
		f.receiver.takeRTCP(int(to.track), packet, now)
	case to.use == useSRTP:
		f.forClient = append(f.forClient, b[:size]...)
	default:
		f.receiver.skip(len(packet), obstacleChannel)
	}
	return size
}

func (f *framing) isPlausible(to route, packet []byte) bool {
	return isVersion2(packet[0]) &&
		(!f.adrift || to.use != unused && (isRTCP(packet[1]) || f.receiver.expects(int(to.track), packet[1]&0x7F)))
}

// skipJunk extends a size up to the next byte that may start a frame or a message.
func (f *framing) skipJunk(b []byte, size int, playing bool) int {
	for size < len(b) && b[size] != frameMark && !mayStartMessage(b[size:]) {
		size++
	}
	if playing && len(bytes.Trim(b[:size], "\x00\r\n")) > 0 {
		f.receiver.skip(size, obstacleNotRTP)
	}
	return size
}
