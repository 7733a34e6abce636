package rtmp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"spillway/internal/contain"
)

// ErrServerClosed is what [Server.Serve] returns after [Server.Shutdown].
var ErrServerClosed = errors.New("rtmp: server closed")

// Server accepts publishers and players. Set its fields before calling Serve.
//
// Callbacks for one connection run one at a time, and nothing is read from it
// meanwhile, so media that arrives early waits in order. An error from
// OnConnect, OnPublish or OnPlay is sent to the peer as text and ends the
// connection, unless other streams are using it. So does a panic, which is also
// logged through [log/slog].
type Server struct {
	// OnConnect, if set, may refuse a connection once it has named its app.
	OnConnect func(*Conn) error
	// OnPublish accepts a publish. If it is nil, all are refused.
	OnPublish func(*Request) (Publisher, error)
	// OnPlay accepts a play. If it is nil, all are refused.
	OnPlay func(*Request) (Player, error)
	// OnSharedObject, if set, turns on shared objects. It is asked when a
	// client starts to use one, and again, with write set, before its first
	// change or message. An error is sent as a status, and ends nothing.
	OnSharedObject func(r *Request, write bool) error
	// OnError, if set, is told why a connection ended, unless it just closed
	// or one of the callbacks above refused it.
	OnError func(*Conn, error)

	// Capabilities are stated to every client.
	Capabilities Capabilities
	// HandshakeTimeout bounds the handshake. The default is 10 seconds.
	HandshakeTimeout time.Duration
	// IdleTimeout bounds the time that a connection may spend neither
	// publishing nor playing. The default is 30 seconds.
	IdleTimeout time.Duration

	mu        sync.Mutex // guards the three below
	closed    bool
	listeners []*net.Listener // pointers, as a listener need not be comparable
	conns     map[*Conn]struct{}
	running   sync.WaitGroup

	shared sharedObjects
}

// Serve accepts connections until the listener fails or the server is shut
// down. It closes the listener.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	if !s.whileOpen(func() { s.listeners = append(s.listeners, &l) }) {
		return ErrServerClosed
	}
	defer s.whileOpen(func() {
		s.listeners = slices.DeleteFunc(s.listeners, func(other *net.Listener) bool { return other == &l })
	})
	for {
		conn, err := l.Accept()
		if err == nil {
			s.start(conn)
			continue
		}
		if !s.whileOpen(func() {}) {
			return ErrServerClosed
		}
		if !isPassing(err) {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// isPassing reports whether Accept may work later, as after a lack of descriptors.
func isPassing(err error) bool {
	var e interface{ Temporary() bool }
	return errors.As(err, &e) && e.Temporary() || errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.ENOMEM)
}

func (s *Server) whileOpen(do func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		do()
	}
	return !s.closed
}

func (s *Server) start(conn net.Conn) {
	c := &Conn{server: s, link: newLink(conn)}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	started := s.whileOpen(func() {
		if s.conns == nil {
			s.conns = map[*Conn]struct{}{}
		}
		s.conns[c] = struct{}{}
		contain.Connection.GoIn(&s.running, func() { s.run(c, c.handshake) })
	})
	if !started {
		_ = c.Close()
	}
}

// run does a step, and leaves the next to a new goroutine. A command grows the
// stack, and thousands of players must not each sit waiting on a large one.
func (s *Server) run(c *Conn, step func() error) {
	var err error
	if panicked := guard(func() { err = step() }); panicked != nil {
		err = panicked
	}
	if err == nil {
		contain.Connection.GoIn(&s.running, func() { s.resume(c) })
		return
	}
	s.end(c, err)
}

func (s *Server) end(c *Conn, err error) {
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.conns, c)
	}()
	c.finish(err)
}

// resume waits for the peer in so few calls that the smallest stack holds them.
func (s *Server) resume(c *Conn) {
	if err := c.awaitInput(); err != nil {
		s.end(c, c.explain(withStack(err)))
		return
	}
	s.run(c, c.serveOne)
}

// guard returns a panic in do as an error, so that it ends only one connection.
func guard(do func()) error { return withStack(contain.Connection.Run(do)) }

// withStack gives a panic the text that OnError is told. It leaves any other error as it is.
func withStack(err error) error {
	if p, ok := errors.AsType[*contain.Panic](err); ok {
		return fmt.Errorf("rtmp: panic: %v\n%s\n%w", p.Value, p.Stack, p)
	}
	return err
}

// Shutdown closes the listeners and every connection, then waits for the
// callbacks to return or for ctx to end.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.closed = true
	for _, l := range s.listeners {
		_ = (*l).Close() // Serve may have closed it already
	}
	for c := range s.conns {
		contain.Connection.GoIn(&s.running, func() { _ = c.Close() }) // closing TLS can block
	}
	s.mu.Unlock()

	done := make(chan struct{})
	contain.Task.Go(func() {
		s.running.Wait()
		close(done)
	})
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Server) handshakeTimeout() time.Duration { return cmp.Or(s.HandshakeTimeout, 10*time.Second) }
func (s *Server) idleTimeout() time.Duration      { return cmp.Or(s.IdleTimeout, 30*time.Second) }
