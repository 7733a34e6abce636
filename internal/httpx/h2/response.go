package h2

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"spillway/internal/httpx"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/httpx/wire"
)

// maxHeld is how much of a body of unknown length waits for more to send with it.
const maxHeld = 4 << 10

// stream is one request's [http.ResponseWriter].
type stream struct {
	conn *conn
	id   uint32
	ctx  context.Context
	body *body // or nil
	flow

	header   http.Header
	status   int
	owed     int64 // of the stated length, or -1
	held     []byte
	bodiless bool
	headSent bool // guarded by conn.writing
	ended    atomic.Bool
}

func newStream(c *conn, id uint32, silent bool, method string) *stream {
	s := &stream{conn: c, id: id, header: http.Header{}, bodiless: method == http.MethodHead}
	s.flow = flow{window: c.streamWindow, deadline: time.Now().Add(c.server.WriteTimeout), silent: silent}
	s.ctx, s.cancel = context.WithCancel(c.life)
	return s
}

func (s *stream) serve(handler http.Handler, r *http.Request) {
	c := s.conn
	defer c.forget(s)
	defer func() {
		c.mu.Lock()
		closed, silent := s.closed, s.silent
		c.mu.Unlock()
		// The next read meets any error again.
		if !closed && !s.ended.Load() {
			_ = c.reset(s.id, http2.ErrCodeInternal)
		} else if !closed && !silent {
			_ = c.reset(s.id, http2.ErrCodeNo) // the rest of the request is not wanted
		}
	}()
	if !httpx.Handle(handler, s, r.WithContext(s.ctx)) {
		return
	}
	s.WriteHeader(http.StatusOK)
	if !s.headSent && s.owed < 0 && !s.bodiless {
		s.header.Set("Content-Length", strconv.Itoa(len(s.held)))
	}
	if !s.ended.Load() && (s.owed <= 0 || s.bodiless) {
		_ = s.send(s.held, true) // a stream that has not ended is reset
	}
}

func (s *stream) Header() http.Header { return s.header }

func (s *stream) WriteHeader(status int) {
	if s.status != 0 || status < http.StatusOK {
		return
	}
	s.status, s.owed = status, -1
	if status == http.StatusNoContent || status == http.StatusNotModified {
		s.bodiless = true
		delete(s.header, "Content-Length")
	} else if stated := s.header["Content-Length"]; len(stated) == 1 {
		s.owed, _ = strconv.ParseInt(stated[0], 10, 64) // nonsense allows no body
	}
}

func (s *stream) Write(p []byte) (int, error) {
	s.WriteHeader(http.StatusOK)
	var err error
	switch size := int64(len(p)); {
	case s.bodiless || size == 0:
	case s.owed >= 0 && size > s.owed:
		err = http.ErrContentLength
	case s.owed >= 0:
		s.owed -= size
		err = s.send(p, s.owed == 0)
	case len(s.held)+len(p) <= maxHeld:
		s.held = append(s.held, p...)
	case len(s.held) > 0:
		err = cmp.Or(s.FlushError(), s.send(p, false))
	default:
		err = s.send(p, false)
	}
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// FlushError is for [http.ResponseController].
func (s *stream) FlushError() error {
	s.WriteHeader(http.StatusOK)
	held := s.held
	if s.held = nil; s.ended.Load() {
		return nil
	}
	return s.send(held, false)
}

// send waits for the peer's windows, and for the connection.
func (s *stream) send(p []byte, isLast bool) error {
	for {
		n, err := s.sendSome(p, isLast)
		if p = p[n:]; err != nil || len(p) == 0 {
			return err
		}
		s.awaitRoom()
	}
}

func (s *stream) sendSome(p []byte, isLast bool) (int, error) {
	c := s.conn
	c.writing.Lock()
	defer c.writing.Unlock()
	n, err := s.take(min(len(p), wire.Piece))
	if err != nil {
		return 0, err
	}
	b := wire.Borrow()
	defer wire.Return(b)
	var flags http2.Flags
	ends := isLast && n == len(p)
	if ends {
		s.ended.Store(true)
		flags = http2.FlagDataEndStream // which is the same flag for a header
	}
	switch {
	case !s.headSent && n == 0:
		*b = appendHeaders(*b, s.id, s.encodeHead(p), flags)
	case !s.headSent:
		*b = appendData(appendHeaders(*b, s.id, s.encodeHead(p), 0), s.id, p[:n], flags)
	case n > 0 || ends:
		*b = appendData(*b, s.id, p[:n], flags)
	}
	s.headSent = true
	return n, c.write(*b)
}

// encodeHead is given the start of the body. Its result is good while conn.writing is held.
func (s *stream) encodeHead(body []byte) []byte {
	c := s.conn
	c.block.Reset()
	add := func(name, value string) {
		// Values that differ each time would only push the others out of the peer's table.
		passing := name == "etag" || name == "content-length" || name == "content-range"
		_ = c.encoder.WriteField(hpack.HeaderField{Name: name, Value: value, Sensitive: passing}) // a buffer takes all
	}
	add(":status", strconv.Itoa(s.status))
	if _, stated := s.header["Content-Type"]; !stated && len(body) > 0 {
		add("content-type", http.DetectContentType(body))
	}
	if _, stated := s.header["Date"]; !stated {
		add("date", httpbody.Date())
	}
	for name, values := range s.header {
		name = lowerCase(name)
		for _, value := range values {
			if !isForConnections(name) && httpguts.ValidHeaderFieldValue(value) {
				add(name, value)
			}
		}
	}
	return c.block.Bytes()
}

// lowerNames has no bound, as the names of a response's fields come from the handlers' code.
var lowerNames sync.Map

func lowerCase(name string) string {
	lower, known := lowerNames.Load(name)
	if !known {
		lower, _ = lowerNames.LoadOrStore(name, strings.ToLower(name))
	}
	text, _ := lower.(string)
	return text
}
