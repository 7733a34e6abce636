package rtmp

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"spillway/internal/testing/testkit"
)

// expectOnlyOneEnds checks that the peer that harm returns is closed, with the
// news given, and that a publisher beside it carries on.
func expectOnlyOneEnds(t *testing.T, told []string, harm func(*testing.T, *app) *peer) {
	inBubble(t, func(t *testing.T, a *app) {
		bystander := a.connected(t, on(1, "publish", "b"))
		if got := harm(t, a).drain(); !slices.Contains(got, "EOF") {
			t.Errorf("the connection is open, after %q", got)
		}
		a.expect(t, told...)
		bystander.send(raw(9, 1, 0, "17"))
		a.expect(t, "live/b: 9@1 t=0 17")
	})
}

func TestGarbageClosesOnlyItsConnection(t *testing.T) {
	const broken = "rtmp: protocol error: "
	publisher := func(a *app, t *testing.T) *peer { return a.connected(t, publishing...) }
	opened := func(a *app, t *testing.T) *peer {
		p := a.open(t)
		go p.listen()
		return p
	}
	for name, c := range map[string]struct {
		start func(*app, *testing.T) *peer
		wire  []byte
		told  []string
	}{
		"HTTP": {
			opened, []byte("GET / HTTP/1.1\r\n"),
			list("error: " + broken + "the first byte, 0x47, is not an RTMP handshake"),
		},
		"TLS": {
			opened, testkit.Hex("16 03 01"),
			list("error: " + broken + "the peer speaks TLS where plain RTMP is expected"),
		},
		"a command before connect": {(*app).handshaken, chunked(createStream),
			list("error: " + broken + `the first command is "createStream", not connect`)},
		"a connect that is not AMF": {(*app).handshaken, chunked(raw(20, 0, 0, "02 0007 636F6E6E656374 05 EE")),
			list("error: " + broken + "connect cannot be read: amf: malformed data: unknown AMF0 type 0xee")},
		"chunk size 0": {publisher, chunked(control(typeSetChunkSize, 0)),
			list("live/cam closed: "+broken+"the chunk size is 0", "error: "+broken+"the chunk size is 0")},
	} {
		t.Run(name, func(t *testing.T) {
			expectOnlyOneEnds(t, c.told, func(t *testing.T, a *app) *peer {
				p := c.start(a, t)
				p.write(c.wire)
				return p
			})
		})
	}
}

type panickingPublisher struct{}

func (panickingPublisher) WriteMessage(Message) { panic("write") }
func (panickingPublisher) Close(error)          { panic("close") }

type panickingPlayer struct{}

func (panickingPlayer) Control(Control) error { panic("control") }
func (panickingPlayer) Close()                { panic("close") }

func TestAPanicEndsOnlyItsConnection(t *testing.T) {
	testkit.ExpectPanics(t)
	const panicked = "error: rtmp: panic: "
	publish, hangUp := on(1, "publish", "cam"), on(0, "close")
	badPublisher := func(s *Server) {
		s.OnPublish = func(*Request) (Publisher, error) { return panickingPublisher{}, nil }
	}
	for name, c := range map[string]struct {
		setUp func(*Server)
		send  []Message
		told  []string
	}{
		"OnConnect": {
			func(s *Server) { s.OnConnect = func(*Conn) error { panic("connect") } }, nil, list(panicked + "connect"),
		},
		"OnPublish": {
			func(s *Server) { s.OnPublish = func(*Request) (Publisher, error) { panic("publish") } },
			list(publish), list(panicked + "publish"),
		},
		"OnError": {
			func(s *Server) { s.OnError = func(*Conn, error) { panic("error") } },
			list(control(typeSetChunkSize, 0)), nil,
		},
		"WriteMessage": {badPublisher, list(publish, metadata), list(panicked + "write")},
		"Control": {func(s *Server) { s.OnPlay = func(*Request) (Player, error) { return panickingPlayer{}, nil } },
			playing, list(panicked + "control")},
		"Close on an unpublish": {badPublisher, list(publish, on(1, "closeStream")), list(panicked + "close")},
		"Close at the end, before another stream's": {badPublisher, list(publish, on(2, "play", "cam"), hangUp),
			list("play live/cam", camStarted, "live/cam closed", panicked+"close")},
		"a nil publisher": {func(s *Server) { s.OnPublish = func(*Request) (Publisher, error) { return nil, nil } },
			list(publish, hangUp), list(panicked + "runtime error: invalid memory address or nil pointer dereference")},
	} {
		t.Run(name, func(t *testing.T) {
			expectOnlyOneEnds(t, c.told, func(t *testing.T, a *app) *peer {
				c.setUp(a.Server)
				p := a.handshaken(t)
				p.send(append(list(connectTo("live")), c.send...)...)
				return p
			})
		})
	}
}

type failingPlayer struct{ notingPlayer }

func (failingPlayer) Control(Control) error { return errors.New("too slow") }

func TestAPlayersErrorEndsItsConnection(t *testing.T) {
	expectOnlyOneEnds(t, list("live/cam closed", "error: too slow"), func(t *testing.T, a *app) *peer {
		a.OnPlay = func(r *Request) (Player, error) { return failingPlayer{notingPlayer{a, r}}, nil }
		p := a.connected(t)
		p.send(playing...)
		return p
	})
}

// scriptedListener fails with each of its errors, then waits to be closed.
type scriptedListener struct {
	net.Listener
	failures []error
	ctx      context.Context
	cancel   func()
}

func newScriptedListener(failures ...error) *scriptedListener {
	ctx, cancel := context.WithCancel(context.Background())
	return &scriptedListener{failures: failures, ctx: ctx, cancel: cancel}
}

func (l *scriptedListener) Close() error { l.cancel(); return nil }

func (l *scriptedListener) Accept() (net.Conn, error) {
	if len(l.failures) == 0 {
		<-l.ctx.Done()
		return nil, net.ErrClosed
	}
	err := l.failures[0]
	l.failures = l.failures[1:]
	return nil, &net.OpError{Op: "accept", Err: err}
}

func TestServeOutlastsAShortageButNotABrokenListener(t *testing.T) {
	inBubble(t, func(t *testing.T, a *app) {
		l := newScriptedListener(os.NewSyscallError("accept", syscall.EMFILE), syscall.ENOBUFS, io.ErrNoProgress)
		if err := a.Serve(l); !errors.Is(err, io.ErrNoProgress) || l.ctx.Err() == nil || len(a.listeners) > 0 {
			t.Errorf("Serve returned %v, with %d listeners kept", err, len(a.listeners))
		}
	})
}

func TestShutdownClosesEverything(t *testing.T) {
	inBubble(t, func(t *testing.T, a *app) {
		go func() { a.note("%v", a.Serve(newScriptedListener())) }()
		peers := list(a.connected(t, publishing...), a.connected(t, playing...), a.handshaken(t))
		testkit.Check(t, a.Shutdown(t.Context()))
		for _, p := range peers {
			p.expect(t, "EOF")
		}
		got := strings.Join(slices.Sorted(slices.Values(a.drain())), ", ")
		if got != "live/cam closed, "+camClosed+", rtmp: server closed" {
			t.Errorf("the application was told: %s", got)
		}
		late := a.open(t)
		late.listen()
		late.expect(t, "EOF")
		if err := a.Serve(newScriptedListener()); !errors.Is(err, ErrServerClosed) {
			t.Errorf("a later Serve returns %v", err)
		}
	})
}

func TestShutdownCancelsCallbacksAndWaitsOnlySoLong(t *testing.T) {
	inBubble(t, func(t *testing.T, a *app) {
		a.OnConnect = func(c *Conn) error {
			<-c.Context().Done()
			advance(time.Minute)
			a.note("returned")
			return nil
		}
		a.handshaken(t).send(connectTo("live"))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := a.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Shutdown returned %v", err)
		}
		a.expect(t)
		testkit.Check(t, a.Shutdown(t.Context()))
		a.expect(t, "returned")
	})
}
