// Package h2 is an HTTP/2 server that is cheap for viewers.
//
// That of net/http hands each frame from goroutine to goroutine, and writes it by itself. Here
// a handler writes its own frames, all in one send, and the fan-out can do so without waiting.
package h2

import (
	"bytes"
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
	lastID, lastServed   uint32   // the first, which only the reader changes, may have been refused
	resets               []uint32 // the last streams that this side has reset
	leaving              bool     // GOAWAY has been sent
	window, streamWindow int      // the second is what a new stream gets
	inflow               inflow
}

// read returns why the connection is over.
func (c *conn) read(era context.Context) (err error) {
	defer contain.Connection.Catch(&err)
	c.framer.SetMaxReadFrameSize(frameSize)
	if err := c.greet(); err != nil {
		return err
	}
	defer c.leaveAfter(era)()
	for {
		var frame http2.Frame
		header, err := c.framer.ReadFrameHeader()
		if err == nil {
			frame, err = c.framer.ReadFrameForHeader(header)
		}
		if err == nil {
			err = c.handle(frame)
		}
		if failed, ok := errors.AsType[http2.StreamError](err); ok {
			// An idle stream cannot be reset, and a header that is not decoded puts the two tables out of step.
			if c.isIdle(failed.StreamID) || frame == nil && header.Type == http2.FrameHeaders {
				return http2.ConnectionError(failed.Code)
			}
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
	c.grant(0, maxUnread-defaultWindow)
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
		return c.receive(f)
	case *http2.PriorityFrame:
		if f.StreamDep == id {
			return http2.StreamError{StreamID: id, Code: http2.ErrCodeProtocol}
		}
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
