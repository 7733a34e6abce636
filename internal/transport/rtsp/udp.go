package rtsp

import (
	"net"
	"net/netip"
	"slices"
	"time"
)

const (
	maxDatagram = 16 << 10
	// udpBufferSize holds a large keyframe, where the system allows that much.
	udpBufferSize = 2 << 20
)

// udpConn takes the media off a port. The client would drop a datagram of more than 1472 bytes, and would wait for
// a lost one until 64 more had come. It reads only the headers, from which it makes its receiver reports.
type udpConn struct {
	*net.UDPConn
	session *Session
	// These are set before the client starts to read.
	route  route
	camera []netip.Addr

	port   uint16 // that of the first datagram
	buffer []byte
}

func (s *Session) listen(network, address string) (_ net.PacketConn, err error) {
	defer s.scope.Catch(&err)
	socket, err := net.ListenPacket(network, address)
	if err != nil {
		return nil, err
	}
	c := &udpConn{UDPConn: socket.(*net.UDPConn), session: s}
	_ = c.SetReadBuffer(udpBufferSize) // the default only loses more
	s.ports = [2]*udpConn{s.ports[1], c}
	return c, nil
}

func (c *udpConn) ReadFrom(p []byte) (_ int, _ net.Addr, err error) {
	defer c.session.scope.Catch(&err)
	if c.buffer == nil {
		c.buffer = make([]byte, maxDatagram)
	}
	for {
		n, from, err := c.ReadFromUDPAddrPort(c.buffer)
		if err != nil {
			return 0, nil, err
		}
		if !slices.Contains(c.camera, from.Addr().Unmap().WithZone("")) || c.port != 0 && c.port != from.Port() {
			continue
		}
		c.port = from.Port()
		var forClient []byte
		if !c.session.receive(func(now time.Duration) { forClient = c.take(c.buffer[:n], now) }) {
			return 0, nil, net.ErrClosed
		}
		if forClient != nil {
			return copy(p, forClient), net.UDPAddrFromAddrPort(from), nil
		}
	}
}

// take returns what the client should read of a datagram, if anything.
func (c *udpConn) take(b []byte, now time.Duration) []byte {
	const bare = 2 << 6 // the version, with no padding, extension or list
	r, track := c.session.receiver, int(c.route.track)
	c.session.hasDatagram = true
	switch c.route.use {
	case useSRTP:
		return b
	case useRTP:
		if r.takeRTP(track, b, now); len(b) >= rtpHeaderSize {
			b[0] = bare
			return b[:rtpHeaderSize]
		}
	case useRTCP:
		r.takeRTCP(track, b, now)
		if report := findSenderReport(b); report != nil {
			copy(report, []byte{bare, typeSenderReport, 0, senderReportSize/4 - 1})
			return report
		}
	}
	return nil
}
