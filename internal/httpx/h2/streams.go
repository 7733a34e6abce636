package h2

import (
	"net/http"
	"slices"
	"time"

	"golang.org/x/net/http2"

	"spillway/internal/contain"
)

const (
	offeredStreams = 128
	// maxHandlers also counts those of streams that have ended or been reset, until they return.
	maxHandlers = 2 * offeredStreams
)

// isIdle reports whether a stream is yet to be opened. Only the reader may ask without conn.mu.
func (c *conn) isIdle(id uint32) bool { return id > c.lastID || id%2 == 0 }

// withStream does nothing for a stream that is over, as frames may cross on the way.
func (c *conn) withStream(id uint32, do func(*stream) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.isIdle(id) {
		return errProtocol
	}
	if s := c.streams[id]; s != nil && !s.closed {
		return do(s)
	}
	return nil
}

// listening returns the stream that more of a request is for, which has a body. It returns
// neither that nor an error if the peer may not yet know of a reset. It is called with mu held.
func (c *conn) listening(id uint32) (*stream, error) {
	switch s := c.streams[id]; {
	case c.isIdle(id):
		return nil, errProtocol
	case s != nil && !s.closed && !s.silent:
		return s, nil
	case slices.Contains(c.resets, id):
		return nil, nil
	}
	return nil, http2.StreamError{StreamID: id, Code: http2.ErrCodeStreamClosed}
}

func (c *conn) reset(id uint32, code http2.ErrCode) error {
	c.mu.Lock()
	if s := c.streams[id]; s != nil {
		s.close()
	}
	c.resets = append(c.resets[max(len(c.resets)+1-maxHandlers, 0):], id)
	c.mu.Unlock()
	return c.writeFrame(http2.FrameRSTStream, 0, id, uint32Bytes(uint32(code)))
}

func (c *conn) open(f *http2.HeadersFrame) error {
	id, silent, dependsOnItself := f.StreamID, f.StreamEnded(), f.Priority.StreamDep == f.StreamID
	if err := c.requests.decode(c.framer, f); err != nil {
		return err
	}
	if id%2 == 0 || !c.isIdle(id) {
		return c.takeTrailer(id, silent && !dependsOnItself)
	}
	request, handler := c.requests.request(silent), c.handler
	if c.requests.isTooLong() {
		request, handler = &http.Request{ContentLength: -1}, http.HandlerFunc(refuseLongHeader)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.lastID = id; {
	case request == nil || dependsOnItself:
		return http2.StreamError{StreamID: id, Code: http2.ErrCodeProtocol}
	case c.leaving || c.isFull():
		return http2.StreamError{StreamID: id, Code: http2.ErrCodeRefusedStream}
	case len(c.streams) == 0:
		_ = c.tls.SetReadDeadline(time.Time{})
	}
	s := newStream(c, id, silent, request.Method)
	if !silent {
		s.body = newBody(s, request)
		request.Body = s.body
	}
	c.streams[id], c.lastServed = s, id
	contain.Viewer.GoIn(&c.handlers, func() { s.serve(handler, request) })
	return nil
}

// isFull is called with mu held. A stream that the peer may have seen end leaves room for another.
func (c *conn) isFull() bool {
	if len(c.streams) < offeredStreams {
		return false
	}
	open := 0
	for _, s := range c.streams {
		if !s.closed && !s.ended.Load() {
			open++
		}
	}
	return open >= offeredStreams || len(c.streams) >= maxHandlers
}

// takeTrailer is for a header that opens no stream. Its fields are checked, and dropped.
func (c *conn) takeTrailer(id uint32, endsWell bool) error {
	isTrailer := c.requests.isTrailer()
	c.mu.Lock()
	defer c.mu.Unlock()
	s, err := c.listening(id)
	known := c.streams[id]
	switch {
	case err != nil && (known == nil && id == c.lastID || known != nil && known.ended.Load()):
		return http2.ConnectionError(http2.ErrCodeStreamClosed)
	case err != nil && known == nil: // it is over, or was skipped
		return errProtocol
	case s == nil:
		return err
	case !endsWell || !isTrailer:
		return http2.StreamError{StreamID: id, Code: http2.ErrCodeProtocol}
	}
	_, err = s.body.add(nil, 0, true)
	return err
}

func refuseLongHeader(w http.ResponseWriter, _ *http.Request) {
	http.Error(w, "the request's header is too long", http.StatusRequestHeaderFieldsTooLarge)
}

// forget starts the idle timeout at the last stream.
func (c *conn) forget(s *stream) {
	if s.body != nil {
		_ = s.body.Close() // which cannot fail
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	s.close()
	delete(c.streams, s.id)
	c.timeIdleness()
}

// timeIdleness is called with mu held. A peer that has been told to leave gets a while to read its last
// answer and close, since closing first could make the kernel drop that answer.
func (c *conn) timeIdleness() {
	if len(c.streams) > 0 {
		return
	}
	wait := c.server.IdleTimeout
	if c.leaving {
		wait = min(wait, c.server.ReadTimeout)
	}
	_ = c.tls.SetReadDeadline(time.Now().Add(wait)) // the read reports a closed connection
}
