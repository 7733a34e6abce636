package h2

import (
	"bytes"
	"io"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

const (
	// maxBody is the most of a request's body that a handler can read.
	maxBody = 1 << 20
	// maxUnread is the connection's window, and so what the bodies of all its requests may hold.
	maxUnread = 256 << 10
	// minCredit is the least room that is worth a frame.
	minCredit = frameSize
)

// inflow is the room that a peer has to send, on a stream or on the whole connection.
type inflow struct{ room, freed int }

// free returns how much room the peer is to be told of now, or 0.
func (f *inflow) free(size int) (credit int) {
	if f.freed += size; f.freed >= minCredit {
		credit, f.freed = f.freed, 0
		f.room += credit
	}
	return credit
}

// body is that of a request whose header did not end its stream. It is guarded by conn.mu.
type body struct {
	stream *stream
	inflow
	stated, received int64 // the first may be -1
	unread           bytes.Buffer
	arrived          chan struct{} // wakes the reader
	deadline         time.Time
	awaitsContinue   bool
	err              error // for the reader, once all is read
}

func newBody(s *stream, r *http.Request) *body {
	return &body{
		stream: s, inflow: inflow{room: defaultWindow}, stated: r.ContentLength, arrived: make(chan struct{}, 1),
		deadline: time.Now().Add(s.conn.server.ReadTimeout), awaitsContinue: r.Header.Get("Expect") == "100-continue",
	}
}

// receive takes a DATA frame. Whatever no body keeps of it is room for the peer again.
func (c *conn) receive(f *http2.DataFrame) error {
	size, kept, streamCredit := int(f.Length), 0, 0
	c.mu.Lock()
	if c.inflow.room -= size; c.inflow.room < 0 {
		c.mu.Unlock()
		return http2.ConnectionError(http2.ErrCodeFlowControl)
	}
	s, err := c.listening(f.StreamID)
	if s != nil {
		if kept, err = s.body.add(f.Data(), size, f.StreamEnded()); err == nil && !s.silent {
			streamCredit = s.body.free(size - len(f.Data())) // the padding
		}
	}
	credit := c.inflow.free(size - kept)
	c.mu.Unlock()
	c.grant(0, credit)
	c.grant(f.StreamID, streamCredit)
	return err
}

// grant has no error, since a write that fails closes the connection.
func (c *conn) grant(id uint32, credit int) {
	if credit > 0 {
		_ = c.writeFrame(http2.FrameWindowUpdate, 0, id, uint32Bytes(uint32(credit)))
	}
}

// add returns how much of the data it keeps. The size includes the frame's padding.
func (b *body) add(data []byte, size int, isLast bool) (kept int, err error) {
	s := b.stream
	s.silent, b.awaitsContinue = isLast, false
	b.room, b.received = b.room-size, b.received+int64(len(data))
	switch {
	case b.room < 0:
		return 0, http2.StreamError{StreamID: s.id, Code: http2.ErrCodeFlowControl}
	case b.stated >= 0 && (b.received > b.stated || isLast && b.received < b.stated):
		return 0, http2.StreamError{StreamID: s.id, Code: http2.ErrCodeProtocol}
	case b.err != nil:
	case b.received > maxBody:
		b.err = &http.MaxBytesError{Limit: maxBody}
	default:
		if kept, _ = b.unread.Write(data); isLast { // a buffer takes all
			b.err = io.EOF
		}
	}
	b.wake()
	return kept, nil
}

func (b *body) wake() {
	select {
	case b.arrived <- struct{}{}:
	default:
	}
}

// Read fails once the server's ReadTimeout has passed since the request began.
func (b *body) Read(p []byte) (int, error) {
	for {
		if n, err := b.tryRead(p); n > 0 || err != nil || len(p) == 0 {
			return n, err
		}
		select {
		case <-b.arrived:
		case <-time.After(time.Until(b.deadline)):
			return 0, os.ErrDeadlineExceeded
		case <-b.stream.ctx.Done():
			return 0, errClosed
		}
	}
}

func (b *body) tryRead(p []byte) (n int, err error) {
	s, c := b.stream, b.stream.conn
	c.mu.Lock()
	if n, _ = b.unread.Read(p); n == 0 && b.unread.Len() == 0 {
		err = b.err
	}
	credit, streamCredit, invites := c.inflow.free(n), 0, false
	if b.err == nil && !s.closed {
		streamCredit, invites = b.free(n), b.awaitsContinue
	}
	b.awaitsContinue = false
	c.mu.Unlock()
	c.grant(0, credit)
	if c.grant(s.id, streamCredit); invites {
		s.invite()
	}
	return n, err
}

// invite asks for a body that waits to be asked for.
func (s *stream) invite() {
	c := s.conn
	c.writing.Lock()
	defer c.writing.Unlock()
	if !s.headSent {
		c.block.Reset()
		_ = c.encoder.WriteField(hpack.HeaderField{Name: ":status", Value: "100"}) // a buffer takes all
		_ = c.write(appendHeaders(nil, s.id, c.block.Bytes(), 0))                  // which closes the connection
	}
}

// Close gives the connection its room back. The stream gets none, which stops a large body.
func (b *body) Close() error {
	c := b.stream.conn
	c.mu.Lock()
	credit := c.inflow.free(b.unread.Len())
	b.unread, b.err = bytes.Buffer{}, http.ErrBodyReadAfterClose
	b.wake()
	c.mu.Unlock()
	c.grant(0, credit)
	return nil
}
