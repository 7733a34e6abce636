package h2

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/net/http2"
)

var errClosed = errors.New("the HTTP/2 stream is closed")

// flow is what a stream's writer shares with the connection's reader. It is guarded by conn.mu.
type flow struct {
	window         int
	deadline       time.Time
	closed, silent bool // the second means that the peer has sent all of its request
	cancel         context.CancelFunc
	changed        chan struct{} // nil unless the writer waits
}

func (f *flow) wake() {
	if f.changed != nil {
		close(f.changed)
		f.changed = nil
	}
}

func (f *flow) close() {
	f.closed = true
	f.cancel()
}

// widen takes the id 0 for the whole connection.
func (c *conn) widen(id uint32, by int) error {
	if id != 0 {
		return c.withStream(id, func(s *stream) error {
			if s.window > maxWindow-by {
				return http2.StreamError{StreamID: id, Code: http2.ErrCodeFlowControl}
			}
			s.window += by
			s.wake()
			return nil
		})
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.window > maxWindow-by {
		return http2.ConnectionError(http2.ErrCodeFlowControl)
	}
	c.window += by
	for _, s := range c.streams {
		s.wake()
	}
	return nil
}

func (c *conn) resizeWindows(size int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	by := size - c.streamWindow
	c.streamWindow = size
	for _, s := range c.streams {
		if by > 0 && s.window > maxWindow-by {
			return http2.ConnectionError(http2.ErrCodeFlowControl)
		}
		s.window += by
		s.wake()
	}
	return nil
}

// take returns how much of so many bytes may be sent now. It is called with conn.writing held.
func (s *stream) take(size int) (int, error) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := s.failure(); err != nil {
		return 0, err
	}
	size = max(min(size, s.window, c.window), 0)
	s.window, c.window = s.window-size, c.window-size
	return size, nil
}

func (s *stream) giveBack(size int) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	s.window, c.window = s.window+size, c.window+size
	for _, other := range c.streams {
		other.wake()
	}
}

func (s *stream) failure() error {
	switch {
	case s.closed || s.ctx.Err() != nil:
		return errClosed
	case !s.deadline.IsZero() && !time.Now().Before(s.deadline):
		return os.ErrDeadlineExceeded
	}
	return nil
}

// awaitRoom returns once it may be worth trying again.
func (s *stream) awaitRoom() {
	s.conn.mu.Lock()
	if min(s.window, s.conn.window) > 0 {
		s.conn.mu.Unlock()
		return
	}
	changed, deadline := make(chan struct{}), s.deadline
	s.changed = changed
	s.conn.mu.Unlock()
	var expired <-chan time.Time
	if !deadline.IsZero() {
		expired = time.After(time.Until(deadline))
	}
	select {
	case <-changed:
	case <-expired:
	case <-s.ctx.Done():
	}
}

// SetWriteDeadline may be called by any goroutine. It does not cut short a wait for the connection itself.
func (s *stream) SetWriteDeadline(deadline time.Time) error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.deadline = deadline
	s.wake()
	return nil
}
