package srt

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/datarhei/gosrt/crypto"
	"github.com/datarhei/gosrt/packet"

	"spillway/internal/media/stream"
	"spillway/internal/testing/everyformat"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func FuzzDatagrams(f *testing.F) {
	f.Add(testkit.Hex(libsrtConclusion), testkit.Hex(libsrtInduction))
	cipher, _ := crypto.New(16)
	var keys packet.CIFKeyMaterialExtension
	testkit.Check(f, cipher.MarshalKM(&keys, passphrase, packet.EvenAndOddKey))
	f.Add(data(0, 0), data(5, time.Second))
	f.Add(handshakeTo(0, &packet.CIFHandshake{
		Version: handshakeVersion, HandshakeType: packet.HSTYPE_CONCLUSION, HasHS: true, SRTHS: capabilities(0, 0),
		HasKM: true, SRTKM: &keys, HasSID: true, StreamId: "live/cam",
	}), control(packet.PacketHeader{ControlType: packet.CTRLTYPE_USER, SubType: packet.EXTTYPE_KMREQ}, &keys))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		if len(first) < headerSize || len(second) < headerSize {
			return
		}
		c := idleConn()
		if h, err := readHandshake(first); err == nil && checkPeer(h) == nil {
			call := &Call{request: h}
			if call.Unlock(passphrase) == nil {
				c.cipher, c.passphrase, c.rekeyedAt = call.terms.cipher, passphrase, -rekeyInterval
			}
		}
		c.hear(bytes.Clone(first))
		c.hear(bytes.Clone(second))
		c.end = io.EOF
		if err := c.Feed(context.Background(), func(stream.Message) {}); !errors.Is(err, io.EOF) {
			t.Error(err)
		}
	})
}

// fakeSocket hands a listener one datagram at a time, and keeps its answers.
type fakeSocket struct {
	in          chan []byte
	interrupted chan struct{}
	answers     chan datagram
}

func (s *fakeSocket) read() ([]arrival, error) {
	select {
	case data := <-s.in:
		return []arrival{{data: data, from: netip.MustParseAddrPort("127.0.0.1:5000")}}, nil
	case <-s.interrupted:
		return nil, net.ErrClosed
	}
}

func (s *fakeSocket) send(data, _ []byte, _ netip.AddrPort) {
	if datagram(data).isHandshake() && len(s.answers) < cap(s.answers) {
		s.answers <- bytes.Clone(data)
	}
}

func (s *fakeSocket) interrupt() { close(s.interrupted) }
func (s *fakeSocket) close()     {}

// session returns the datagrams that publish a clip, after libsrt's own handshake.
func session(t testing.TB) [][]byte {
	datagrams := [][]byte{testkit.Hex(libsrtInduction), testkit.Hex(libsrtConclusion)}
	first := binary.BigEndian.Uint32(datagrams[1][headerSize+8:])
	clip := testkit.ReadFile(t, "internal", "media", "tssource", "testdata", "h264-aac.ts")
	for i, body := range slices.Collect(slices.Chunk(clip, 1316)) {
		d := dataWith(0, time.Duration(i)*sessionStep, body)
		binary.BigEndian.PutUint32(d, first+uint32(i))
		datagrams = append(datagrams, d)
		if i%8 == 7 {
			confirmation := packet.PacketHeader{ControlType: packet.CTRLTYPE_ACKACK, TypeSpecific: uint32(i / 8)}
			datagrams = append(datagrams, control(confirmation, nil))
		}
	}
	return append(datagrams, control(packet.PacketHeader{ControlType: packet.CTRLTYPE_SHUTDOWN}, nil))
}

const (
	libsrtInduction = `80000000 00000000 000000fa 00000000 00000004 00000002 4cde16a9 000005dc 00002000
		00000001 0a7ab99d 00000000 0100007f 00000000 00000000 00000000`
	libsrtConclusion = `80000000 00000000 00000227 00000000 00000005 00000005 4cde16a9 000005dc 00002000
		ffffffff 0a7ab99d 01020304 0100007f 00000000 00000000 00000000 00010003 00010501
		000000bf 00780000 00050002 6576696c 6d61632f`
	sessionStep = 20 * time.Millisecond
)

// replay sends a listener the datagrams, with the cookie and the socket's id that it has given.
// What the first caller to be accepted publishes goes to every muxer.
func replay(t *testing.T, datagrams [][]byte) (frames int) {
	synctest.Test(t, func(t *testing.T) {
		out := everyformat.Open(t)
		s := &fakeSocket{make(chan []byte), make(chan struct{}), make(chan datagram, 8)}
		ctx, cancel := context.WithCancel(t.Context())
		vacancy := make(chan struct{}, 1)
		go func() {
			_ = serve(ctx, s, "listener", func(call *Call) {
				if call.Fault != nil || call.Unlock("") != nil || len(vacancy) > 0 {
					call.Refuse(BadRequest)
					return
				}
				vacancy <- struct{}{}
				_ = call.Accept(120*time.Millisecond).Feed(ctx, out.Write)
			})
		}()
		const cookieAt, socketAt = headerSize + 28, headerSize + 24
		answer := make(datagram, cookieAt+4)
		for _, d := range datagrams {
			d = bytes.Clone(d)
			if len(d) >= cookieAt+4 && datagram(d).isHandshake() {
				copy(d[cookieAt:], answer[cookieAt:][:4])
			} else if len(d) >= headerSize {
				copy(d[headerSize-4:], answer[socketAt:][:4])
			}
			s.in <- d
			for time.Sleep(sessionStep); len(s.answers) > 0; {
				answer = <-s.answers
			}
		}
		time.Sleep(time.Second)
		cancel()
		synctest.Wait()
		out.Finish()
		frames = len(out.Frames(remux.Video))
	})
	return frames
}

func TestASoundSessionGivesEveryFrame(t *testing.T) {
	if frames := replay(t, session(t)); frames != 75 {
		t.Errorf("%d frames", frames)
	}
}

// FuzzSession damages a whole session as a script says.
func FuzzSession(f *testing.F) {
	datagrams := session(f)
	chance := rand.NewChaCha8([32]byte{})
	for edits := range 48 {
		script := make([]byte, 6*(1+edits/2))
		_, _ = chance.Read(script)
		f.Add(script)
	}
	f.Fuzz(func(t *testing.T, script []byte) { replay(t, everyformat.Mutate(datagrams, script)) })
}
