package httplive

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"time"

	"spillway/internal/contain"
	"spillway/internal/httpx/wire"
	"spillway/internal/media/fanout"
)

// Each transport reports whether it started the viewer.

// closeWait is how long a peer has to answer the end, before it is cut off.
const closeWait = 5 * time.Second

// run ties a viewer to its connection: read returns when the peer has gone,
// and sayEnd tells the peer of a clean end.
func run(ctx context.Context, conn *fanout.Conn, v *fanout.Viewer, read func(), sayEnd func(error), done func()) {
	v.Start(conn.Socket(), func(cause error) {
		switch {
		case errors.Is(cause, errClosing): // read closes the connection, once the close frame is out
		case endedCleanly(cause):
			sayEnd(cause)
			_ = conn.SetReadDeadline(time.Now().Add(closeWait)) // read reports a closed connection
		default:
			_ = conn.Close()
		}
	})
	release := contain.Viewer.OnDone(ctx, func() { _ = conn.Close() })
	contain.Viewer.Go(func() {
		defer func() {
			release()
			_ = conn.Close()
			v.Stop(net.ErrClosed)
			done()
		}()
		read()
	})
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
	conn, _, err := hijack(w)
	if err != nil {
		return false
	}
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

// hijack wraps the connection, so that control frames and a viewer can share it.
func hijack(w http.ResponseWriter) (*fanout.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return nil, nil, err
	}
	_ = conn.SetDeadline(time.Time{}) // the next write reports a closed connection
	return fanout.NewConn(conn), buffers, nil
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
	controller := http.NewResponseController(w)
	if errors.Join(controller.Flush(), ctx.Err()) != nil {
		return false
	}
	var out wire.Writer = flusher{w, controller}
	if fast, ok := w.(interface{ Sender() wire.Sender }); ok {
		out = fast.Sender()
	}
	_ = out.SetWriteDeadline(time.Time{}) // the viewer sets its own
	ended := make(chan struct{})
	v.Start(fanout.NewSocket(out), func(error) { close(ended) })
	select {
	case <-ended:
	case <-ctx.Done():
		_ = out.SetWriteDeadline(time.Unix(1, 0)) // cuts short a write that the peer is not reading
	case <-r.Context().Done():
	}
	v.Stop(net.ErrClosed)
	<-ended // the response must not be touched after the handler returns
	done()
	return true
}
