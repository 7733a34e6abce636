package httplive

import (
	"bufio"
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/gorilla/websocket"

	"spillway/internal/contain"
	"spillway/internal/media/fanout"
)

var errClosing = errors.New("the WebSocket is closing")

var upgrader = websocket.Upgrader{
	HandshakeTimeout: 10 * time.Second,
	ReadBufferSize:   128, // only control frames come
	WriteBufferSize:  128,
	WriteBufferPool:  &sync.Pool{},
	CheckOrigin:      func(*http.Request) bool { return true }, // the caller has, with the rest of access
}

func serveWebSocket(ctx context.Context, w http.ResponseWriter, r *http.Request, v *fanout.Viewer, done func()) bool {
	const maxIgnoredMessage = 4096
	hijacked, answer := &hijacker{ResponseWriter: w, viewer: v}, http.Header{}
	if offered := websocket.Subprotocols(r); len(offered) > 0 {
		answer.Set("Sec-WebSocket-Protocol", offered[0]) // a browser that offers one fails without
	}
	ws, err := upgrader.Upgrade(hijacked, r, answer)
	if err != nil {
		return false
	}
	ws.SetReadLimit(maxIgnoredMessage)
	read := func() {
		defer pingWhileIdle(ws, v)()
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

// pingWhileIdle keeps proxies from closing a connection that waits for the encoder.
func pingWhileIdle(ws *websocket.Conn, v *fanout.Viewer) (stop func()) {
	const interval = 5 * time.Second
	var mu sync.Mutex // guards the two below
	var timer *time.Timer
	last := v.Time()
	mu.Lock()
	defer mu.Unlock()
	timer = contain.Viewer.After(interval, func() {
		mu.Lock()
		before := last
		last = v.Time()
		isIdle := last == before
		mu.Unlock()
		if isIdle && ws.WriteControl(websocket.PingMessage, nil, time.Now().Add(interval)) != nil {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		if timer != nil {
			timer.Reset(interval)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		timer.Stop()
		timer = nil
	}
}

// hijacker gives gorilla a connection that it shares with the viewer.
type hijacker struct {
	http.ResponseWriter
	viewer *fanout.Viewer
	conn   *fanout.Conn
}

func (h *hijacker) Hijack() (_ net.Conn, buffers *bufio.ReadWriter, err error) {
	if h.conn, buffers, err = hijack(h.ResponseWriter); err != nil {
		return nil, nil, err
	}
	return controlConn{h.conn, h.viewer}, buffers, nil
}

// controlConn takes gorilla's frames, each in one write.
type controlConn struct {
	*fanout.Conn
	viewer *fanout.Viewer
}

// Write lets no data follow a close frame (RFC 6455, 5.5.1). Gorilla sends one
// by itself, in answer to the peer's or to a frame that breaks the rules.
func (c controlConn) Write(frame []byte) (int, error) {
	const finalClose = 0x88
	if len(frame) > 0 && frame[0] == finalClose {
		c.viewer.Stop(errClosing)
	}
	return c.Conn.Write(frame)
}
