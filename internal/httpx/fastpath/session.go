package fastpath

import (
	"context"
	"net/http"
	"time"

	"spillway/internal/contain"
	"spillway/internal/httpx"
	"spillway/internal/httpx/wire"
)

const (
	maxRequest = 4 << 10
	// watchAfter is how long a handler runs before its client's leaving is noticed.
	// Watching costs a goroutine and a read, and a wait for a part is shorter.
	watchAfter = time.Second
)

// session is one connection's time on the fast path.
type session struct {
	conn     Conn
	server   *http.Server
	parser   parser
	response response
	buffer   []byte

	watch   *time.Timer // starts the next read while a slow handler runs
	watched chan int    // gets that read's size
	cancel  context.CancelFunc
}

func newSession(conn Conn, server *http.Server, takes func(path string) bool) *session {
	return &session{
		conn: conn, server: server, buffer: make([]byte, maxRequest),
		parser:   parser{takes: takes, remoteAddr: conn.RemoteAddr().String()},
		response: response{conn: conn, out: wire.For(conn), patience: wire.StallTimeout, header: http.Header{}},
	}
}

// run reports whether the connection is now for net/http, or is over.
// A deadline fails only on a closed connection, which the next call reports.
func (s *session) run() (passOn bool) {
	_ = s.conn.SetReadDeadline(time.Now().Add(s.server.ReadTimeout))
	for n := s.read(); n > 0; {
		r := s.parser.parse(s.buffer[:n])
		if r == nil {
			s.conn.Unread(s.buffer[:n])
			_ = s.conn.SetDeadline(time.Time{})
			return true
		}
		_ = s.conn.SetReadDeadline(time.Time{}) // an answer to a slow client may take any time
		whole := s.answer(r)
		watching := !s.watch.Stop()
		if !whole {
			return false
		}
		_ = s.conn.SetReadDeadline(time.Now().Add(s.server.IdleTimeout))
		if watching {
			n = <-s.watched
		} else {
			n = s.read()
		}
	}
	return false
}

// read returns 0 once the client has left, or has been silent for too long.
func (s *session) read() int {
	n, _ := s.conn.Read(s.buffer)
	return n
}

func (s *session) readAhead() {
	n := 0
	defer func() { s.watched <- n }()
	if n = s.read(); n == 0 {
		s.cancel()
	}
}

// answer starts the watch, and leaves it running.
func (s *session) answer(r *http.Request) (whole bool) {
	var ctx context.Context
	ctx, s.cancel = context.WithCancel(context.Background())
	defer s.cancel()
	if s.watch == nil {
		s.watched = make(chan int, 1)
		s.watch = contain.Connection.After(watchAfter, s.readAhead)
	} else {
		s.watch.Reset(watchAfter)
	}
	return httpx.Handle(s.server.Handler, &s.response, r.WithContext(ctx)) && s.response.finish()
}
