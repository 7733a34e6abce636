package rtmp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"spillway/internal/contain"
)

const (
	maxStreams = 16
	// maxEarlyMessages bounds the media kept from before a publish command.
	maxEarlyMessages = 8
	// lingerTime lets a peer read its last message. Closing with unread input
	// resets the connection, which can discard that message.
	lingerTime = time.Second
)

const routeField = "spillwayRoute"

// errFinished ends a connection that has nothing more to say.
var errFinished = errors.New("finished")

// Conn is a client's connection to a [Server]. Its fields hold what the client
// said in connect, and do not change after that.
type Conn struct {
	App          string // as sent, so it may hold a query with secrets
	TCURL        string
	FlashVersion string
	SWFURL       string
	PageURL      string
	Capabilities Capabilities
	// Encoder is set if the client connected as encoders do, and so is likely to publish.
	Encoder bool
	// Route is that of a [Dialer]. With it, servers that pass a stream on can notice a loop.
	Route string

	server *Server
	link   *link
	ctx    context.Context
	cancel context.CancelFunc

	// Only the connection's goroutine uses these.
	connected    bool
	lastStreamID uint32
	streams      []*netStream
	early        []Message
	sharing      *sharer
	buffers      map[uint32]time.Duration // as SetBufferLength last said, by stream
	asked        bool                     // a publish or play command has come
	multiplexed  bool                     // a stream was asked for beside another

	mu     sync.Mutex // guards the two below, and Request.over
	active []*Request // streams that keep the idle timeout away
	used   bool       // a stream has been active
}

// netStream is a message stream that is publishing or playing.
type netStream struct {
	*Request
	publisher Publisher
	player    Player
}

// NetConn returns the underlying connection. An application may write the
// result of [AppendMessage] to it, whole messages in each Write call. The
// server's own writes clear its write deadline, so set that before each call.
func (c *Conn) NetConn() net.Conn { return c.link.conn }

// Context is cancelled when the connection is closed.
func (c *Conn) Context() context.Context { return c.ctx }

// Query returns the arguments that came with the app's name or its URL.
func (c *Conn) Query() url.Values {
	_, raw, _ := strings.Cut(c.App, "?")
	return fillFromURL(parseQuery(raw), c.TCURL)
}

// Close ends the connection. Any goroutine may call it.
func (c *Conn) Close() error {
	c.cancel()
	return c.link.conn.Close()
}

// RequestReconnect asks a client that has [Capabilities.Reconnect] to connect
// again, to tcURL if that is not empty. It does nothing for other clients.
func (c *Conn) RequestReconnect(tcURL string) error {
	if !c.Capabilities.Reconnect {
		return nil
	}
	status := info("status", "NetConnection.Connect.ReconnectRequest", "The server is going away.")
	if tcURL != "" {
		status = append(status, object("tcUrl", tcURL)...)
	}
	// During OnConnect the chunk size has not been announced yet.
	return c.link.write(control(typeSetChunkSize, outChunkSize), commandMessage(0, "onStatus", 0, nil, status))
}

func (c *Conn) awaitInput() (err error) {
	defer contain.Connection.Catch(&err)
	_, err = c.link.reader.r.Peek(1)
	return err
}

// serveOne passes media on until it has handled one other message.
func (c *Conn) serveOne() error {
	for {
		m, err := c.link.read()
		if err != nil {
			return c.explain(err)
		}
		switch m.Type {
		case typeCommand:
			return c.handleCommand(m)
		case typeSharedObject, typeSharedObject3:
			return c.handleShared(m)
		case typeUserControl:
			return c.handleEvent(m.Payload)
		default:
			c.handleMedia(m)
		}
	}
}

func (c *Conn) handshake() error {
	conn, timeout := c.link.conn, c.server.handshakeTimeout()
	_ = conn.SetDeadline(time.Now().Add(timeout)) // the next read reports a closed connection
	err := serverHandshake(c.link.reader.r, conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("%w: no handshake within %v", ErrLimit, timeout)
	}
	if err != nil {
		return err
	}
	c.link.endHandshake()
	return conn.SetReadDeadline(time.Now().Add(c.server.idleTimeout()))
}

func (c *Conn) explain(err error) error {
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.used {
		return errFinished
	}
	return fmt.Errorf("%w: no publish or play within %v", ErrLimit, c.server.idleTimeout())
}

// add puts a stream to use, which keeps the idle timeout away.
func (c *Conn) add(s *netStream) {
	c.streams = append(c.streams, s)
	c.activate(s.Request)
}

func (c *Conn) activate(r *Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.used = true; !r.over && !slices.Contains(c.active, r) {
		c.active = append(c.active, r)
		_ = c.link.conn.SetReadDeadline(time.Time{}) // the next read reports a closed connection
	}
}

// retire takes a stream out of use. Once none is left, the peer has the idle
// time to start another.
func (c *Conn) retire(r *Request, idle time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.active = slices.DeleteFunc(c.active, func(other *Request) bool { return other == r })
	if len(c.active) == 0 {
		_ = c.link.conn.SetReadDeadline(time.Now().Add(idle)) // the next read reports a closed connection
	}
}

// markOver reports whether the stream was not over yet.
func (c *Conn) markOver(r *Request) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	wasOver := r.over
	r.over = true
	return !wasOver
}

func (c *Conn) finish(err error) {
	for _, ordinary := range []error{errFinished, io.EOF, io.ErrUnexpectedEOF, io.ErrClosedPipe, net.ErrClosed} {
		if errors.Is(err, ordinary) {
			err = nil
		}
	}
	_ = c.Close()
	c.stopSharing()
	report := err
	if errors.Is(err, syscall.ECONNRESET) {
		report = nil
	}
	for len(c.streams) > 0 {
		if panicked := guard(func() { c.closeStream(c.streams[0], err) }); panicked != nil {
			report = errors.Join(report, panicked)
		}
	}
	if report != nil && c.server.OnError != nil {
		_ = guard(func() { c.server.OnError(c, report) }) // nobody is left to tell
	}
}

// linger follows a refusal. It reads and drops input until the peer closes, for
// a short while, and returns the refusal if the application has not heard of it.
func (c *Conn) linger(refusal error) error {
	if half, ok := c.link.conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // the deadline below ends the wait anyway
	}
	_ = c.link.conn.SetReadDeadline(time.Now().Add(lingerTime))
	_, _ = io.Copy(io.Discard, c.link.conn)
	if errors.Is(refusal, ErrLimit) {
		return refusal
	}
	return errFinished
}

func (c *Conn) stream(id uint32) *netStream {
	for _, s := range c.streams {
		if s.StreamID == id {
			return s
		}
	}
	return nil
}

func (c *Conn) closeStream(s *netStream, cause error) {
	c.streams = slices.DeleteFunc(c.streams, func(other *netStream) bool { return other == s })
	c.markOver(s.Request)
	if s.publisher != nil {
		s.publisher.Close(cause)
	} else {
		s.player.Close()
	}
	c.retire(s.Request, c.server.idleTimeout())
}

func (c *Conn) handleMedia(m Message) {
	s := c.stream(m.StreamID)
	if s == nil && len(c.streams) == 1 && c.meansSoleStream(m.StreamID) {
		s = c.streams[0]
	}
	switch {
	case s != nil && s.publisher != nil:
		s.publisher.WriteMessage(m)
	case !c.asked && len(c.early) < maxEarlyMessages: // later strays are the tail of an earlier stream
		c.early = append(c.early, m)
	}
}

// meansSoleStream reports whether media with an id that names no stream is for
// the only one. Some encoders ignore the id that createStream gave them.
func (c *Conn) meansSoleStream(id uint32) bool {
	return !c.multiplexed && (id == 0 || id > c.lastStreamID || c.lastStreamID == 1)
}
