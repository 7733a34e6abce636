package srt

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// maxNotes is room for the control message that gives a datagram's destination.
const maxNotes = 128

// socket is a listener's. Only send and interrupt may be called while another call is under way.
type socket interface {
	// read returns the next datagrams, or none. They last until it is called again.
	read() ([]arrival, error)
	// send reports no failure, as a datagram may be lost anyway.
	send(data, notes []byte, to netip.AddrPort)
	// interrupt ends the wait of this read, and of every later one.
	interrupt()
	close()
}

// arrival is a datagram as it has come, with its control messages.
type arrival struct {
	data  []byte
	from  netip.AddrPort
	notes []byte
}

// plainSocket works on every system, and reads one datagram at a time.
type plainSocket struct {
	conn     *net.UDPConn
	data     [maxDatagram]byte
	notes    [maxNotes]byte
	arrivals [1]arrival
}

func newPlainSocket(conn *net.UDPConn) socket { return &plainSocket{conn: conn} }

func (s *plainSocket) read() ([]arrival, error) {
	n, noted, _, from, err := s.conn.ReadMsgUDPAddrPort(s.data[:], s.notes[:])
	switch {
	case errors.Is(err, net.ErrClosed), errors.Is(err, os.ErrDeadlineExceeded):
		return nil, err
	case err != nil: // some systems report a datagram that is too large
		return nil, nil
	}
	s.arrivals[0] = arrival{s.data[:n], from, s.notes[:noted]}
	return s.arrivals[:], nil
}

func (s *plainSocket) send(data, notes []byte, to netip.AddrPort) {
	_, _, _ = s.conn.WriteMsgUDPAddrPort(data, notes, to)
}

func (s *plainSocket) interrupt() { _ = s.conn.SetReadDeadline(time.Now()) }
func (s *plainSocket) close()     { _ = s.conn.Close() }

// route is the way back to a peer.
type route struct {
	socket socket
	peer   netip.AddrPort
	from   []byte // a control message, or nil
}

func (r route) send(data []byte) { r.socket.send(data, r.from, r.peer) }

// watchDestinations has each datagram tell which address it was sent to, where the system can. A machine with several
// addresses might otherwise answer from another, which the caller would ignore.
func watchDestinations(socket *net.UDPConn) {
	if bound, ok := socket.LocalAddr().(*net.UDPAddr); ok && bound.IP.IsUnspecified() &&
		ipv6.NewPacketConn(socket).SetControlMessage(ipv6.FlagDst, true) != nil {
		_ = ipv4.NewPacketConn(socket).SetControlMessage(ipv4.FlagDst, true)
	}
}

// answerFrom turns a datagram's control message into that of an answer.
func answerFrom(received []byte) []byte {
	var v6 ipv6.ControlMessage
	var v4 ipv4.ControlMessage
	switch {
	case v6.Parse(received) == nil && v6.Dst.To4() != nil:
		return (&ipv4.ControlMessage{Src: v6.Dst}).Marshal()
	case v6.Dst != nil:
		return (&ipv6.ControlMessage{Src: v6.Dst}).Marshal()
	case v4.Parse(received) == nil && v4.Dst != nil:
		return (&ipv4.ControlMessage{Src: v4.Dst}).Marshal()
	}
	return nil
}
