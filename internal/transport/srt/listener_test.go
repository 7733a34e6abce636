package srt

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/datarhei/gosrt/crypto"
	"github.com/datarhei/gosrt/packet"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
)

func TestSockets(t *testing.T) {
	plain := func(conn *net.UDPConn) (socket, error) { return newPlainSocket(conn), nil }
	for name, take := range map[string]func(*net.UDPConn) (socket, error){"plain": plain, "native": takeSocket} {
		for _, bound := range []net.IP{net.IPv4(127, 0, 0, 1), nil} {
			conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: bound})
			testkit.Check(t, err)
			s, err := take(conn)
			testkit.Check(t, err)
			peer, err := net.DialUDP("udp", nil, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: portOf(conn)})
			testkit.Check(t, err)
			const rounds, burst = 40, 100 // which is more than a batch
			for round := range rounds {
				for i := range burst {
					_, err = peer.Write([]byte{byte(round), byte(i)})
					testkit.Check(t, err)
				}
				var last arrival
				for i := 0; i < burst; {
					arrivals, err := s.read()
					testkit.Check(t, err)
					for _, last = range arrivals {
						if string(last.data) != string([]byte{byte(round), byte(i)}) ||
							int(last.from.Port()) != portOf(peer) {
							t.Fatalf("%s: datagram %d is %+v", name, i, last)
						}
						i++
					}
				}
				s.send([]byte("answer"), nil, last.from)
				if n, err := peer.Read(make([]byte, 10)); n != len("answer") {
					t.Fatalf("%s: an answer of %d bytes, %v", name, n, err)
				}
			}
			for s.interrupt(); err == nil; {
				_, err = s.read()
			}
			s.close()
			_ = peer.Close()
		}
	}
}

func portOf(conn *net.UDPConn) int { return conn.LocalAddr().(*net.UDPAddr).Port }

// faultyCipher panics on the listener's goroutine.
type faultyCipher struct{ crypto.Crypto }

func (faultyCipher) EncryptOrDecryptPayload([]byte, packet.PacketEncryption, uint32) error {
	panic("in a cipher")
}

func TestAPanicEndsOnlyItsConnection(t *testing.T) {
	panics := testkit.ExpectPanics(t)
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testkit.Check(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	ends := make(chan error, 4)
	bystander := make(chan *Conn, 1)
	running.Go(func() {
		_ = Serve(ctx, conn, func(call *Call) {
			write := func(stream.Message) {}
			switch call.StreamID {
			case "receiving":
				call.terms.cipher = faultyCipher{}
			case "feeding":
				write = func(stream.Message) { panic("in a stream") }
			}
			c := call.Accept(20 * time.Millisecond)
			switch call.StreamID {
			case "ticking":
				var once sync.Once
				c.mu.Lock()
				c.sentAt = -keepAlive
				c.send = func([]byte) { once.Do(func() { panic("in a tick") }) }
				c.mu.Unlock()
			case "bystander":
				bystander <- c
			}
			ends <- c.Feed(ctx, write)
		})
	})
	dial := func(id string) (send func(n uint32, flags byte)) {
		c, err := Dial(ctx, conn.LocalAddr().String(), Options{StreamID: id})
		testkit.Check(t, err)
		return func(n uint32, flags byte) {
			d := data(0, 0)
			binary.BigEndian.PutUint32(d, c.first.Add(n).Val())
			binary.BigEndian.PutUint32(d[headerSize-4:], c.peer)
			d[4] |= flags
			c.send(d)
		}
	}
	sendSound := dial("bystander")
	sound := <-bystander
	for i, where := range []string{"receiving", "ticking", "feeding"} {
		const evenKey = 0x08
		dial(where)(0, evenKey)
		if p := <-panics; where != "feeding" {
			if _, failed := errors.AsType[*contain.Panic](<-ends); !failed || p.Scope != "source" {
				t.Errorf("a panic in %s has ended a %s, and was not the cause", where, p.Scope)
			}
		}
		sendSound(uint32(i), 0)
		testkit.Eventually(t, "the other connection goes on", func() bool {
			sound.mu.Lock()
			defer sound.mu.Unlock()
			return sound.buffer.received == int64(i+1) && sound.buffer.held == 0 && sound.end == nil
		})
	}
}
