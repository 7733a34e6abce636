package h2

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"sync"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"spillway/internal/contain"
	"spillway/internal/httpx/wire"
)

// Server serves the HTTP/2 connections of any number of net/http's servers. Its zero value is ready for use.
type Server struct {
	mu     sync.Mutex
	era    context.Context // of the connections since the last GoAway, or nil
	endEra context.CancelFunc
}

// Attach takes over a server's HTTP/2, and has its Shutdown call GoAway. It uses the server's
// MaxHeaderBytes and its read, write and idle timeouts, which must all be set.
func (s *Server) Attach(server *http.Server) {
	server.TLSNextProto = map[string]func(*http.Server, *tls.Conn, http.Handler){"h2": s.serve}
	server.RegisterOnShutdown(s.GoAway)
}

// GoAway tells each peer of the moment to make its next requests on a new connection, and does not
// wait. Requests under way are answered in full. Connections that come later are served as usual.
func (s *Server) GoAway() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.era != nil {
		s.endEra()
		s.era = nil
	}
}

func (s *Server) currentEra() context.Context {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.era == nil {
		s.era, s.endEra = context.WithCancel(context.Background())
	}
	return s.era
}

func (s *Server) serve(server *http.Server, secure *tls.Conn, handler http.Handler) {
	life, end := context.WithCancel(context.Background())
	c := &conn{
		server: server, tls: secure, handler: handler, life: life, out: wire.For(secure),
		framer: http2.NewFramer(io.Discard, secure), requests: newParser(secure, server.MaxHeaderBytes),
		streams: map[uint32]*stream{}, window: defaultWindow, streamWindow: defaultWindow,
		inflow: inflow{room: maxUnread},
	}
	c.encoder = hpack.NewEncoder(&c.block)
	err := c.read(s.currentEra())
	if code, ok := errors.AsType[http2.ConnectionError](err); ok {
		c.goAway(http2.ErrCode(code))
	}
	end()
	_ = secure.Close()
	c.handlers.Wait()
}

// leaveAfter has the peer told to leave once the era ends, unless stop is called first.
func (c *conn) leaveAfter(era context.Context) (stop func() bool) {
	return contain.Connection.OnDone(era, func() { c.goAway(http2.ErrCodeNo) })
}

// goAway names the last stream that is served. Any later one is refused, so the peer may safely try it again.
func (c *conn) goAway(code http2.ErrCode) {
	c.mu.Lock()
	c.leaving = true
	last := c.lastServed
	c.timeIdleness()
	c.mu.Unlock()
	// A write that fails closes the connection.
	_ = c.writeFrame(http2.FrameGoAway, 0, 0, append(uint32Bytes(last), uint32Bytes(uint32(code))...))
}
