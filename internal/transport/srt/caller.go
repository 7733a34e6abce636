package srt

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"time"

	"github.com/datarhei/gosrt/circular"
	"github.com/datarhei/gosrt/crypto"
	"github.com/datarhei/gosrt/packet"

	"spillway/internal/contain"
)

const (
	repeatCall = 250 * time.Millisecond
	callWait   = 3 * time.Second
)

// callersTicker serves all the connections that have been dialled.
var callersTicker ticker

// Options are a caller's.
type Options struct {
	StreamID, Passphrase string
	Latency              time.Duration
}

// Dial calls a listener that sends. The connection lasts until ctx ends, and must be fed.
func Dial(ctx context.Context, address string, o Options) (*Conn, error) {
	dialed, err := new(net.Dialer).DialContext(ctx, "udp", address)
	if err != nil {
		return nil, fmt.Errorf("it cannot be reached: %w", err)
	}
	socket, id := dialed.(*net.UDPConn), newSocketID()
	_ = socket.SetReadBuffer(socketBuffer)
	agreed, err := call(ctx, socket, id, o)
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	c := newConn(agreed, &callersTicker, func(data []byte) { _, _ = socket.Write(data) })
	contain.Source.OnDone(ctx, func() {
		defer socket.Close()
		c.hangUp()
	})
	_ = socket.SetReadDeadline(time.Time{})
	c.scope.Go(func() {
		for d := make(datagram, maxDatagram); ; {
			if n, err := socket.Read(d); errors.Is(err, net.ErrClosed) {
				return
			} else if n >= headerSize && d.destination() == id {
				c.receive(d[:n], time.Now())
			}
		}
	})
	return c, nil
}

func call(ctx context.Context, socket *net.UDPConn, id uint32, o Options) (t terms, _ error) {
	const firstVersion, keySize = 4, 16
	h := &packet.CIFHandshake{
		IsRequest: true, Version: firstVersion, HandshakeType: packet.HSTYPE_INDUCTION, SRTSocketId: id,
		InitialPacketSequenceNumber: circular.New(rand.Uint32N(packet.MAX_SEQUENCENUMBER), packet.MAX_SEQUENCENUMBER),
		MaxTransmissionUnitSize:     maxDatagram, MaxFlowWindowSize: window,
	}
	h.PeerIP.FromNetAddr(socket.RemoteAddr())
	answer, err := exchange(ctx, socket, h)
	if err != nil {
		return t, err
	} else if answer.Version != handshakeVersion || answer.ExtensionField != inductionMagic {
		return t, WrongVersion
	}
	latency := uint16(o.Latency.Milliseconds())
	h.Version, h.HandshakeType, h.SynCookie = handshakeVersion, packet.HSTYPE_CONCLUSION, answer.SynCookie
	h.HasHS, h.SRTHS, h.HasSID, h.StreamId = true, capabilities(latency, latency), true, o.StreamID
	if t.passphrase = o.Passphrase; o.Passphrase != "" {
		if t.cipher, err = crypto.New(max(8*int(answer.EncryptionField), keySize)); err == nil {
			h.HasKM, h.SRTKM = true, new(packet.CIFKeyMaterialExtension)
			err = t.cipher.MarshalKM(h.SRTKM, o.Passphrase, packet.EvenKeyEncrypted)
		}
	}
	if err == nil {
		answer, err = exchange(ctx, socket, h)
	}
	if err == nil {
		err = checkPeer(answer)
	}
	switch {
	case err != nil:
		return t, err
	case answer.HasKM && answer.SRTKM.Error == packet.KM_BADSECRET:
		return t, WrongPassphrase
	case h.HasKM != (answer.HasKM && answer.SRTKM.Error == 0):
		return t, Unencrypted
	}
	t.peer, t.first, t.latency = answer.SRTSocketId, answer.InitialPacketSequenceNumber, agree(o.Latency, answer)
	return t, nil
}

// exchange repeats a step of the handshake until it is answered.
func exchange(ctx context.Context, socket *net.UDPConn, h *packet.CIFHandshake) (*packet.CIFHandshake, error) {
	request := handshakeTo(0, h)
	d := make(datagram, maxDatagram)
	for range callWait / repeatCall {
		_ = socket.SetReadDeadline(time.Now().Add(repeatCall))
		_, err := socket.Write(request)
		for err == nil {
			var n int
			if n, err = socket.Read(d); n < headerSize || !d.isHandshake() {
				continue
			}
			switch answer, damage := readHandshake(d[:n]); {
			case damage != nil:
			case answer.HandshakeType == h.HandshakeType:
				return answer, nil
			case int32(answer.HandshakeType) >= refusalBase:
				return nil, Refusal(answer.HandshakeType - refusalBase)
			}
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		} else if !errors.Is(err, os.ErrDeadlineExceeded) {
			return nil, fmt.Errorf("it cannot be reached: %w", errors.Unwrap(err))
		}
	}
	return nil, errors.New("it cannot be reached: nothing answers on that UDP port")
}
