// Package h2 is an HTTP/2 server for requests that have no body, which is all that viewers make.
//
// That of net/http hands each frame from goroutine to goroutine, and writes it by itself. Here
// a handler writes its own frames, all in one send, and the fan-out can do so without waiting.
package h2

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"spillway/internal/contain"
	"spillway/internal/httpx/wire"
)

const (
	// The protocol's defaults, which this server keeps.
	frameSize, defaultWindow, tableSize = 16 << 10, 65535, 4096
	maxWindow                           = 1<<31 - 1

	offeredStreams = 128
	// maxHandlers also counts those of streams that have ended or been reset, until they return.
	maxHandlers = 2 * offeredStreams
)

// conn is read by one goroutine, and written by whichever has something to say.
type conn struct {
	server  *http.Server
	tls     *tls.Conn
	handler http.Handler
	life    context.Context

	framer   *http2.Framer
	requests *parser
	handlers sync.WaitGroup

	writing sync.Mutex // guards the four below, and is taken before mu
	out     wire.Sender
	pieces  [1][]byte
	encoder *hpack.Encoder
	block   bytes.Buffer

	mu                   sync.Mutex // guards the rest, and each stream's flow control
	streams              map[uint32]*stream
	lastID               uint32
	window, streamWindow int // the second is what a new stream gets
}

// Serve is for [http.Server.TLSNextProto]. It uses the server's ErrorLog, its
// MaxHeaderBytes and its read, write and idle timeouts, which must all be set.
func Serve(server *http.Server, secure *tls.Conn, handler http.Handler) {
	life, end := context.WithCancel(context.Background())
	c := &conn{
		server: server, tls: secure, handler: handler, life: life, out: wire.For(secure),
		framer: http2.NewFramer(io.Discard, secure), requests: newParser(secure, server.MaxHeaderBytes),
		streams: map[uint32]*stream{}, window: defaultWindow, streamWindow: defaultWindow,
	}
	c.encoder = hpack.NewEncoder(&c.block)
	err := c.read()
	if code, ok := errors.AsType[http2.ConnectionError](err); ok {
		c.goAway(http2.ErrCode(code))
	}
	end()
	_ = secure.Close()
	c.handlers.Wait()
}

// read returns why the connection is over.
func (c *conn) read() (err error) {
	defer contain.Connection.Catch(&err)
	c.framer.SetMaxReadFrameSize(frameSize)
	if err := c.greet(); err != nil {
		return err
	}
	for {
		frame, err := c.framer.ReadFrame()
		if err == nil {
			err = c.handle(frame)
		}
		if failed, ok := errors.AsType[http2.StreamError](err); ok {
			err = c.reset(failed.StreamID, failed.Code)
		}
		switch {
		case errors.Is(err, http2.ErrFrameTooLarge):
			return http2.ConnectionError(http2.ErrCodeFrameSize)
		case errors.Is(err, os.ErrDeadlineExceeded):
			return http2.ConnectionError(http2.ErrCodeNo)
		case err != nil:
			return err
		}
	}
}

func (c *conn) greet() error {
	_ = c.tls.SetReadDeadline(time.Now().Add(c.server.ReadTimeout)) // the read reports a closed connection
	settings := appendSetting(nil, http2.SettingMaxConcurrentStreams, offeredStreams)
	settings = appendSetting(settings, http2.SettingMaxHeaderListSize, uint32(c.server.MaxHeaderBytes))
	if err := c.writeFrame(http2.FrameSettings, 0, 0, settings); err != nil {
		return err
	}
	preface := make([]byte, len(http2.ClientPreface))
	if _, err := io.ReadFull(c.tls, preface); err != nil || string(preface) != http2.ClientPreface {
		return errProtocol
	}
	first, err := c.framer.ReadFrame()
	if settings, ok := first.(*http2.SettingsFrame); err != nil || !ok || settings.IsAck() {
		return errProtocol
	}
	_ = c.tls.SetReadDeadline(time.Now().Add(c.server.IdleTimeout))
	return c.handle(first)
}

var errProtocol error = http2.ConnectionError(http2.ErrCodeProtocol)

// handle answers pings and settings before it reads on, so a peer that floods it with them only waits.
func (c *conn) handle(frame http2.Frame) error {
	id := frame.Header().StreamID
	switch f := frame.(type) {
	case *http2.HeadersFrame:
		return c.open(f)
	case *http2.WindowUpdateFrame:
		return c.widen(id, int(f.Increment))
	case *http2.RSTStreamFrame:
		return c.withStream(id, func(s *stream) error { s.close(); return nil })
	case *http2.DataFrame:
		return c.discard(f)
	case *http2.SettingsFrame:
		if !f.IsAck() {
			return c.applySettings(f)
		}
	case *http2.PingFrame:
		if !f.IsAck() {
			return c.writeFrame(http2.FramePing, http2.FlagPingAck, 0, f.Data[:])
		}
	case *http2.PushPromiseFrame:
		return errProtocol
	}
	return nil // priorities, extensions, and a peer's word that it will open no more streams
}

// withStream does nothing for a stream that is over, as frames may cross on the way.
func (c *conn) withStream(id uint32, do func(*stream) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if id > c.lastID || id%2 == 0 {
		return errProtocol
	}
	if s := c.streams[id]; s != nil && !s.closed {
		return do(s)
	}
	return nil
}

// discard gives the connection its room back. The stream gets none, which stops a large body.
func (c *conn) discard(f *http2.DataFrame) error {
	err := c.withStream(f.StreamID, func(s *stream) error { return s.heard(f.StreamEnded()) })
	if f.Length > 0 && !errors.Is(err, errProtocol) {
		err = cmp.Or(c.writeFrame(http2.FrameWindowUpdate, 0, 0, uint32Bytes(f.Length)), err)
	}
	return err
}

func (c *conn) applySettings(f *http2.SettingsFrame) error {
	const maxSettings = 100
	if f.NumSettings() > maxSettings {
		return errProtocol
	}
	err := f.ForeachSetting(func(s http2.Setting) error {
		switch err := s.Valid(); {
		case err != nil:
			return err
		case s.ID == http2.SettingInitialWindowSize:
			return c.resizeWindows(int(s.Val))
		case s.ID == http2.SettingHeaderTableSize:
			c.writing.Lock()
			defer c.writing.Unlock()
			c.encoder.SetMaxDynamicTableSize(s.Val)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return c.writeFrame(http2.FrameSettings, http2.FlagSettingsAck, 0, nil)
}

func (c *conn) open(f *http2.HeadersFrame) error {
	id, silent, dependsOnItself := f.StreamID, f.StreamEnded(), f.Priority.StreamDep == f.StreamID
	if err := c.requests.decode(c.framer, f); err != nil {
		return err
	}
	if id%2 == 0 || id <= c.lastID { // which only this goroutine changes
		if !silent || !c.requests.isTrailer() {
			return errProtocol
		}
		return c.withStream(id, func(s *stream) error { return s.heard(true) })
	}
	request, handler := c.requests.request(), c.handler
	if c.requests.isTooLong() {
		request, handler = &http.Request{}, http.HandlerFunc(refuseLongHeader)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.lastID = id; {
	case request == nil || dependsOnItself:
		return http2.StreamError{StreamID: id, Code: http2.ErrCodeProtocol}
	case len(c.streams) >= maxHandlers:
		return http2.StreamError{StreamID: id, Code: http2.ErrCodeRefusedStream}
	case len(c.streams) == 0:
		_ = c.tls.SetReadDeadline(time.Time{})
	}
	s := newStream(c, id, silent, request.Method)
	c.streams[id] = s
	contain.Viewer.GoIn(&c.handlers, func() { s.serve(handler, request) })
	return nil
}

func refuseLongHeader(w http.ResponseWriter, _ *http.Request) {
	http.Error(w, "the request's header is too long", http.StatusRequestHeaderFieldsTooLarge)
}

// forget starts the idle timeout at the last stream.
func (c *conn) forget(s *stream) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s.close()
	if delete(c.streams, s.id); len(c.streams) == 0 {
		_ = c.tls.SetReadDeadline(time.Now().Add(c.server.IdleTimeout))
	}
}
