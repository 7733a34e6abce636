package wsflv

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/gorilla/websocket"

	"spillway/internal/fanout"
)

// Each transport reports whether it started the viewer.

// closeWait is how long a peer has to answer the end, before it is cut off.
const closeWait = 5 * time.Second

// run ties a viewer to its connection: read returns when the peer has gone,
// and sayEnd tells the peer of a clean end.
func run(ctx context.Context, conn *fanout.Conn, v *fanout.Viewer, read func(), sayEnd func(error), done func()) {
	v.Start(conn.Socket(), func(cause error) {
		if !endedCleanly(cause) {
			_ = conn.Close()
			return
		}
		sayEnd(cause)
		_ = conn.SetReadDeadline(time.Now().Add(closeWait)) // read reports a closed connection
	})
	release := context.AfterFunc(ctx, func() { _ = conn.Close() })
	go func() {
		read()
		release()
		_ = conn.Close()
		v.Stop(net.ErrClosed)
		done()
	}()
}

func serveHijacked(ctx context.Context, w http.ResponseWriter, r *http.Request, v *fanout.Viewer, done func()) bool {
	h, isChunked := w.Header(), r.ProtoAtLeast(1, 1)
	h.Set("Connection", "close")
	h.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	if isChunked {
		h.Set("Transfer-Encoding", "chunked")
	}
	head := bytes.NewBufferString("HTTP/1.1 200 OK\r\n")
	_ = h.Write(head) // a buffer takes everything
	hijacked := &hijacker{ResponseWriter: w}
	if _, _, err := hijacked.Hijack(); err != nil {
		return false
	}
	conn := hijacked.conn
	if _, err := conn.Write(append(head.Bytes(), "\r\n"...)); err != nil {
		_ = conn.Close()
		return false
	}
	read := func() {
		var junk [16]byte
		for err := error(nil); err == nil; {
			_, err = conn.Read(junk[:])
		}
	}
	run(ctx, conn, v, read, func(error) {
		if isChunked {
			_, _ = io.WriteString(conn, "0\r\n\r\n") // nothing follows, whether it works or not
		}
		_ = conn.CloseWrite()
	}, done)
	return true
}

// hijacker wraps the connection, so that control frames and a viewer can share it.
type hijacker struct {
	http.ResponseWriter
	conn *fanout.Conn
}

func (h *hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(h.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	h.conn = fanout.NewConn(conn)
	return h.conn, buffers, conn.SetDeadline(time.Time{})
}

var upgrader = websocket.Upgrader{
	HandshakeTimeout: 10 * time.Second,
	ReadBufferSize:   128, // only control frames come
	WriteBufferSize:  128,
	WriteBufferPool:  &sync.Pool{},
	CheckOrigin:      func(*http.Request) bool { return true }, // the caller has, with the rest of access
}

func serveWebSocket(ctx context.Context, w http.ResponseWriter, r *http.Request, v *fanout.Viewer, done func()) bool {
	const maxIgnoredMessage = 4096
	hijacked, answer := &hijacker{ResponseWriter: w}, http.Header{}
	if offered := websocket.Subprotocols(r); len(offered) > 0 {
		answer.Set("Sec-WebSocket-Protocol", offered[0]) // a browser that offers one fails without
	}
	ws, err := upgrader.Upgrade(hijacked, r, answer)
	if err != nil {
		return false
	}
	ws.SetReadLimit(maxIgnoredMessage)
	read := func() {
		for err := error(nil); err == nil; {
			_, _, err = ws.NextReader()
		}
	}
	run(ctx, hijacked.conn, v, read, func(cause error) {
		message := websocket.FormatCloseMessage(websocket.CloseNormalClosure, cause.Error())
		_ = ws.WriteControl(websocket.CloseMessage, message, time.Now().Add(closeWait)) // closeWait ends it anyway
	}, done)
	return true
}

// flusher is a response that cannot be hijacked.
type flusher struct {
	http.ResponseWriter
	*http.ResponseController
}

func (f flusher) Write(p []byte) (int, error) {
	n, err := f.ResponseWriter.Write(p)
	return n, errors.Join(err, f.Flush())
}

func serveStreamed(ctx context.Context, w http.ResponseWriter, r *http.Request, v *fanout.Viewer, done func()) bool {
	out := flusher{w, http.NewResponseController(w)}
	if errors.Join(out.Flush(), ctx.Err()) != nil {
		return false
	}
	_ = out.SetWriteDeadline(time.Time{}) // the viewer sets its own
	ended := make(chan struct{})
	v.Start(fanout.NewSocket(out), func(error) { close(ended) })
	select {
	case <-ended:
	case <-ctx.Done():
	case <-r.Context().Done():
	}
	v.Stop(net.ErrClosed)
	<-ended // the response must not be touched after the handler returns
	done()
	return true
}
