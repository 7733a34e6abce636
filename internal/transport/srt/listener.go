package srt

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/datarhei/gosrt/crypto"
	srtnet "github.com/datarhei/gosrt/net"
	"github.com/datarhei/gosrt/packet"

	"spillway/internal/contain"
	"spillway/internal/transport"
)

const (
	// maxUnconnected bounds the calls that wait for an answer, or have just been refused.
	maxUnconnected = 4096
	// refusalLife is how long a caller may go on repeating a call.
	refusalLife = 3 * time.Second
)

type listener struct {
	socket  socket
	ticker  ticker
	cookies *srtnet.SYNCookie
	answer  func(*Call)
	running sync.WaitGroup

	mu    sync.Mutex // guards the two below, and each call's answer
	calls map[caller]*Call
	conns map[uint32]*Call // by our socket's id
}

type caller struct {
	address netip.AddrPort
	socket  uint32
}

// Call is a caller whose address has been verified.
type Call struct {
	StreamID string
	// Fault is set if the call cannot be accepted, whoever makes it.
	Fault error

	listener *listener
	route    route
	request  *packet.CIFHandshake
	terms    terms
	id       uint32
	conn     *Conn
	response []byte // kept, since the caller asks again if it is lost
}

// Serve has each call answered on a goroutine of its own, and ends it when that returns.
// It returns once ctx has ended, and the answers with it. It takes the connection over, and closes it.
func Serve(ctx context.Context, conn *net.UDPConn, answer func(*Call)) error {
	_ = conn.SetReadBuffer(socketBuffer)
	watchDestinations(conn)
	s, err := takeSocket(conn)
	if err != nil {
		return err
	}
	return serve(ctx, s, conn.LocalAddr().String(), answer)
}

func serve(ctx context.Context, s socket, address string, answer func(*Call)) error {
	defer s.close()
	cookies, err := srtnet.NewSYNCookie(address, nil)
	if err != nil {
		return err
	}
	l := &listener{socket: s, cookies: cookies, answer: answer, calls: map[caller]*Call{}, conns: map[uint32]*Call{}}
	defer l.running.Wait()
	defer contain.Task.OnDone(ctx, s.interrupt)()
	for ctx.Err() == nil {
		arrivals, err := s.read()
		if err != nil {
			return cmp.Or(ctx.Err(), err)
		}
		now := time.Now()
		for i := range arrivals {
			l.dispatch(ctx, &arrivals[i], now)
		}
	}
	return ctx.Err()
}

// dispatch gives up only the datagram at a panic, or the connection that it is for.
func (l *listener) dispatch(ctx context.Context, a *arrival, at time.Time) {
	defer contain.Connection.Catch(nil)
	switch d := datagram(a.data); {
	case len(d) < headerSize:
	case d.isHandshake():
		l.greet(ctx, d, route{l.socket, a.from, answerFrom(a.notes)})
	default:
		if call := l.connected(d.destination()); call != nil && call.route.peer == a.from {
			call.conn.receive(d, at)
		}
	}
}

func (l *listener) connected(id uint32) *Call {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.conns[id]
}

// greet keeps nothing until a caller has returned a cookie.
func (l *listener) greet(ctx context.Context, d datagram, back route) {
	h, err := readHandshake(d)
	switch {
	case err != nil:
	case h.HandshakeType == packet.HSTYPE_INDUCTION:
		h.Version, h.EncryptionField, h.ExtensionField = handshakeVersion, 0, inductionMagic
		h.SynCookie = l.cookies.Get(back.peer.String())
		back.send(handshakeTo(h.SRTSocketId, h))
	case h.HandshakeType == packet.HSTYPE_CONCLUSION && l.cookies.Verify(h.SynCookie, back.peer.String()):
		l.take(ctx, &Call{StreamID: h.StreamId, Fault: checkPeer(h), listener: l, route: back, request: h})
	}
}

func (l *listener) take(ctx context.Context, call *Call) {
	who := caller{call.route.peer, call.request.SRTSocketId}
	l.mu.Lock()
	defer l.mu.Unlock()
	if known := l.calls[who]; known != nil {
		if known.response != nil {
			known.route.send(known.response)
		}
		return
	}
	if len(l.calls)-len(l.conns) >= maxUnconnected {
		call.refuse(Backlog)
		return
	}
	l.calls[who] = call
	contain.Connection.GoIn(&l.running, func() {
		defer l.forget(who, call)
		if l.answer(call); call.conn == nil && l.hasRoomToSpare() {
			transport.Wait(ctx, refusalLife)
		}
	})
}

func (l *listener) forget(who caller, call *Call) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.calls, who)
	delete(l.conns, call.id)
}

// hasRoomToSpare keeps refused callers from crowding out others. One that is forgotten is only refused again.
func (l *listener) hasRoomToSpare() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.calls)-len(l.conns) < maxUnconnected/2
}

// Address returns the caller's.
func (c *Call) Address() netip.AddrPort {
	return netip.AddrPortFrom(c.route.peer.Addr().Unmap(), c.route.peer.Port())
}

// Unlock returns a [Refusal] unless the caller has just this passphrase, which is empty for none.
func (c *Call) Unlock(passphrase string) error {
	if c.request.HasKM != (passphrase != "") {
		return Unencrypted
	} else if passphrase == "" {
		return nil
	}
	cipher, err := crypto.New(int(c.request.SRTKM.KLen))
	if err != nil || cipher.UnmarshalKM(c.request.SRTKM, passphrase) != nil {
		return WrongPassphrase
	}
	c.terms.cipher, c.terms.passphrase = cipher, passphrase
	return nil
}

// Refuse tells the caller why.
func (c *Call) Refuse(why Refusal) {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	c.refuse(why)
}

func (c *Call) refuse(why Refusal) {
	h := *c.request
	h.HandshakeType, h.ExtensionField = packet.HandshakeType(refusalBase+why), 0
	h.HasHS, h.HasKM, h.HasSID, h.HasCongestionCtl = false, false, false, false
	c.response = handshakeTo(h.SRTSocketId, &h)
	c.route.send(c.response)
}

// Accept follows Unlock, for a call with no Fault. The caller may have asked for a longer latency.
func (c *Call) Accept(latency time.Duration) *Conn {
	l, h := c.listener, *c.request
	c.terms.peer, c.terms.first, c.terms.latency = h.SRTSocketId, h.InitialPacketSequenceNumber, agree(latency, &h)
	l.mu.Lock()
	defer l.mu.Unlock()
	for c.id == 0 || l.conns[c.id] != nil {
		c.id = newSocketID()
	}
	h.SRTSocketId, h.HasSID, h.HasCongestionCtl = c.id, false, false
	h.MaxTransmissionUnitSize, h.MaxFlowWindowSize = min(h.MaxTransmissionUnitSize, maxDatagram), window
	h.SRTHS = capabilities(uint16(c.terms.latency.Milliseconds()), h.SRTHS.RecvTSBPDDelay)
	c.conn = newConn(c.terms, &l.ticker, c.route.send)
	c.response = handshakeTo(c.terms.peer, &h)
	l.conns[c.id] = c
	c.route.send(c.response)
	return c.conn
}
