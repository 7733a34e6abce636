package srt

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/datarhei/gosrt/circular"
	"github.com/datarhei/gosrt/crypto"
	"github.com/datarhei/gosrt/packet"

	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const passphrase = "0123456789"

func sequence(n uint32) circular.Number {
	return circular.New(packet.MAX_SEQUENCENUMBER-2, packet.MAX_SEQUENCENUMBER).Add(n) // about to wrap
}

func data(n uint32, stamp time.Duration) []byte { return dataWith(n, stamp, []byte{byte(n)}) }

func dataWith(n uint32, stamp time.Duration, body []byte) []byte {
	p := packet.NewPacket(nil)
	p.Header().PacketSequenceNumber, p.Header().Timestamp = sequence(n), uint32(stamp.Microseconds())
	p.SetData(body)
	var b bytes.Buffer
	_ = p.Marshal(&b)
	return b.Bytes()
}

func (c *Conn) hear(d []byte) { c.receive(d, time.Now()) }

func idleConn() *Conn {
	return newConn(terms{first: sequence(0), latency: 120 * time.Millisecond}, new(ticker), func([]byte) {})
}

func TestTheLatencyHoldsThroughDriftAndTheWrap(t *testing.T) {
	for _, drift := range []time.Duration{-100, 100} { // parts per million
		var clock peerClock
		for now := time.Duration(0); now < 3*time.Hour; now += 50 * time.Millisecond {
			jitter := now / time.Millisecond % 150 * time.Millisecond
			stamp := uint32((now + now/1e6*drift).Microseconds())
			if off := clock.arrival(stamp, now+jitter, false) - now; off.Abs() > 2*time.Millisecond {
				t.Fatalf("at %v with a drift of %d, it is off by %v", now, drift, off)
			}
		}
	}
}

func TestWhatIsHeldIsLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := idleConn()
		for n := range uint32(2 * window) {
			c.hear(data(n, time.Duration(n)*time.Second))
		}
		time.Sleep(c.latency)
		if due, _, _ := c.collect(nil); len(due) != window {
			t.Errorf("%d packets were kept and are due", len(due))
		}
	})
}

func TestTheEndOfAStreamIsNotLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := idleConn()
		for _, n := range []uint32{0, 2, 1, 1, 4} {
			c.hear(data(n, 0))
		}
		if due, _, end := c.collect(nil); len(due) > 0 || end != nil {
			t.Fatalf("before their time came %d packets and %v", len(due), end)
		}
		c.hear(control(packet.PacketHeader{ControlType: packet.CTRLTYPE_SHUTDOWN}, nil))
		due, _, end := c.collect(nil)
		var got []byte
		for _, p := range due {
			got = append(got, p.data()...)
		}
		if !bytes.Equal(got, []byte{0, 1, 2, 4}) || !errors.Is(end, io.EOF) {
			t.Errorf("%v, %v", got, end)
		}
	})
}

func TestAPacketIsAskedForOftenOnlyWhereTimeIsShort(t *testing.T) {
	for latency, want := range map[time.Duration]string{
		500 * time.Millisecond: "[0 120 160 200 240 280 320 360 400]", 4 * time.Second: "[0 110 220 330]",
	} {
		synctest.Test(t, func(t *testing.T) {
			var asked []int64
			began := time.Now()
			c := newConn(terms{first: sequence(0), latency: latency}, new(ticker), func(datagram []byte) {
				if datagram[1] == byte(packet.CTRLTYPE_NAK) {
					asked = append(asked, time.Since(began).Milliseconds())
				}
			})
			c.feedback.roundTrip = roundTrip{mean: 100 * time.Millisecond, measured: true}
			c.feedback.nakInterval = c.feedback.roundTrip.nakInterval(latency)
			for c.hear(data(1, 0)); time.Since(began) <= 400*time.Millisecond; time.Sleep(tick) {
				c.tick(time.Now())
			}
			if fmt.Sprint(asked) != want {
				t.Errorf("with a latency of %v, at %v ms", latency, asked)
			}
		})
	}
}

func TestASilentPeerIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		err := idleConn().Feed(t.Context(), func(stream.Message) {})
		if took := time.Since(began); !errors.Is(err, errSilentPeer) || took.Round(time.Second) != peerTimeout {
			t.Errorf("%v, after %v", err, took)
		}
	})
}

func TestAnEncryptedConnectionTakesNothingPlain(t *testing.T) {
	c := idleConn()
	c.cipher, _ = crypto.New(16)
	if c.hear(data(0, 0)); c.link(0).Received != 0 {
		t.Error("it was taken")
	}
}

// listen answers with the passphrase, and counts the calls.
func listen(t *testing.T, address string) (port int, calls chan string) {
	addr, err := net.ResolveUDPAddr("udp", address)
	testkit.Check(t, err)
	socket, err := net.ListenUDP("udp", addr)
	testkit.Check(t, err)
	done, calls := make(chan struct{}), make(chan string, 16)
	t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		_ = Serve(t.Context(), socket, func(call *Call) {
			calls <- call.StreamID
			if refusal, refused := errors.AsType[Refusal](call.Unlock(passphrase)); refused {
				call.Refuse(refusal)
			} else {
				_ = call.Accept(200*time.Millisecond).Feed(t.Context(), func(stream.Message) {})
			}
		})
	}()
	return socket.LocalAddr().(*net.UDPAddr).Port, calls
}

func TestCalls(t *testing.T) {
	port, _ := listen(t, ":0")
	address := (&net.UDPAddr{IP: net.IPv4(127, 0, 0, 2), Port: port}).String() // not the one that it would answer from
	for given, want := range map[string]error{passphrase: nil, "9876543210": WrongPassphrase, "": Unencrypted} {
		if _, err := Dial(t.Context(), address, Options{Passphrase: given}); !errors.Is(err, want) {
			t.Errorf("with %q: %v", given, err)
		}
	}
}

func TestAnAnswerThatIsLostIsRepeated(t *testing.T) {
	port, calls := listen(t, "127.0.0.1:0")
	socket, err := net.DialUDP("udp", nil, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port})
	testkit.Check(t, err)
	defer socket.Close()
	cutShort := handshakeTo(0, &packet.CIFHandshake{
		Version: handshakeVersion, HandshakeType: packet.HSTYPE_CONCLUSION, HasHS: true, SRTHS: capabilities(0, 0),
	})
	_, err = socket.Write(append(cutShort, 0))
	testkit.Check(t, err)
	first, err := call(t.Context(), socket, 7, Options{Passphrase: passphrase})
	testkit.Check(t, err)
	again, err := call(t.Context(), socket, 7, Options{Passphrase: passphrase})
	if err != nil || again.peer != first.peer || len(calls) != 1 {
		t.Errorf("%v, from socket %d and then %d, after %d calls", err, first.peer, again.peer, len(calls))
	}
}
