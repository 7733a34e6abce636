// Package wire sends to a connection without waiting and in one system call, whether it is plain or TLS.
package wire

import (
	"crypto/tls"
	"io"
	"net"
	"syscall"
	"time"
)

// Writer is where bytes go, with waiting.
type Writer interface {
	io.Writer
	SetWriteDeadline(time.Time) error
}

// Sender is a Writer that can also be tried. It is for one goroutine at a time.
type Sender interface {
	Writer
	// TrySend returns at once, with how much it has taken. If there is a
	// backlog, some of that has yet to go out, and the next Write sees to it,
	// even an empty one. That also meets any error again.
	TrySend(pieces [][]byte) (taken int, backlog bool)
}

// StallTimeout is how long a peer may take over a [Piece] of a response, before it is cut off.
const StallTimeout = 15 * time.Second

// maxUnsent keeps a slow viewer's backlog in the server, where it can be skipped, and not in the kernel.
const maxUnsent = 128 << 10

// LimitUnsent keeps the kernel from hiding a slow peer behind megabytes of buffer. [For] does so by itself.
func LimitUnsent(conn net.Conn) {
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	if below, ok := conn.(*gatherer); ok {
		conn = below.Conn
	}
	if socket := SocketOf(conn); socket.IsKnown() {
		socket.limitUnsent(maxUnsent)
	}
}

// For returns a writer's fastest Sender. Nothing else may write to it
// afterwards, but for TLS itself. Its handshake must be over.
func For(w Writer) Sender {
	switch w := w.(type) {
	case Sender:
		return w
	case *tls.Conn:
		if below, ok := w.NetConn().(*gatherer); ok && below.start() {
			return secure{w, below}
		}
	case net.Conn:
		if socket := SocketOf(w); socket.IsKnown() {
			socket.limitUnsent(maxUnsent)
			return plain{w, socket}
		}
	}
	return portable{w}
}

type plain struct {
	Writer
	socket Socket
}

func (p plain) TrySend(pieces [][]byte) (int, bool) { return p.socket.trySend(pieces), false }

// portable leaves all to Write.
type portable struct{ Writer }

func (portable) TrySend([][]byte) (int, bool) { return 0, false }

// Socket is the system's side of a connection.
type Socket struct{ raw syscall.RawConn }

// IsKnown is false for TLS, and on a system where only the portable path works.
func (s Socket) IsKnown() bool { return s.raw != nil }

// Size returns the length of the pieces together.
func Size(pieces [][]byte) (size int) {
	for _, piece := range pieces {
		size += len(piece)
	}
	return size
}
