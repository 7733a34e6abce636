// Package fastpath is the fast path for players that make many small requests
// over HTTP/1.1, where most of net/http's work is for what they never use.
//
// It serves a connection for as long as each read holds exactly one plain GET.
// At anything else it passes the connection to net/http, with that read put back.
//
// It has net/http parse the header lines when they change, calls the same routes, and responds in one send.
package fastpath

import (
	"context"
	"net"
	"net/http"
	"syscall"

	"spillway/internal/contain"
)

// Conn is a connection that can be passed on. Serve leaves any other to net/http.
type Conn interface {
	net.Conn
	syscall.Conn
	// Unread has the next reads return these bytes first.
	Unread([]byte)
}

// Serve is server.Serve with the fast path in front, and ends with server.Close.
// It uses the server's Handler and its read and idle timeouts, which must be set.
// A write fails only when the client stalls. The handlers of the paths that it takes
// can neither flush nor hijack. Any error from the listener is final.
func Serve(server *http.Server, l net.Listener, takes func(path string) bool) error {
	f := &front{Listener: l, server: server, takes: takes, passed: make(chan net.Conn)}
	f.life, f.end = context.WithCancelCause(context.Background())
	contain.Task.Ending(f.end).Go(f.run)
	return server.Serve(f)
}

// front is the listener that net/http sees.
type front struct {
	net.Listener
	server *http.Server
	takes  func(path string) bool
	passed chan net.Conn
	life   context.Context
	end    context.CancelCauseFunc
}

func (f *front) run() {
	for {
		accepted, err := f.Listener.Accept()
		if err != nil {
			f.end(err)
			return
		}
		contain.Connection.Ending(func(error) { _ = accepted.Close() }).Go(func() { f.serve(accepted) })
	}
}

func (f *front) serve(accepted net.Conn) {
	if c, ok := accepted.(Conn); ok {
		stop := contain.Connection.OnDone(f.life, func() { _ = c.Close() })
		defer stop()
		passOn := newSession(c, f.server, f.takes).run()
		if !stop() || !passOn {
			_ = c.Close()
			return
		}
	}
	select {
	case f.passed <- accepted:
	case <-f.life.Done():
		_ = accepted.Close()
	}
}

func (f *front) Accept() (net.Conn, error) {
	select {
	case c := <-f.passed:
		return c, nil
	case <-f.life.Done():
		return nil, context.Cause(f.life)
	}
}

func (f *front) Close() error {
	f.end(net.ErrClosed)
	return f.Listener.Close()
}
