package httpbody

import (
	"context"
	"net"
	"net/http"
	"sync"
)

// headSize is how much of a response net/http sends ahead of the rest.
const headSize = 4 << 10

var heads = sync.Pool{New: func() any { return new([headSize]byte) }}

// Joiner makes one send of the two that net/http needs for a large response,
// which saves the client a packet and a wake-up too. A connection embeds it, and
// writes through [Joiner.WriteJoined].
type Joiner struct {
	joining bool
	head    []byte
	both    [2][]byte
	unsent  net.Buffers
}

func (j *Joiner) joiner() *Joiner { return j }

type joinedConn interface {
	net.Conn
	joiner() *Joiner
}

type connKey struct{}

// ConnContext is for an [http.Server] that has no HTTP/2 without TLS.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

// WriteJoined writes to the connection under the one that embeds the joiner.
func (j *Joiner) WriteJoined(conn net.Conn, p []byte) (int, error) {
	if j.joining {
		if j.joining = false; len(p) <= headSize {
			head, _ := heads.Get().(*[headSize]byte)
			j.head = append(head[:0], p...)
			return len(p), nil
		}
	}
	if j.head == nil {
		return conn.Write(p)
	}
	j.both, j.unsent = [2][]byte{j.head, p}, j.both[:]
	n, err := j.unsent.WriteTo(conn)
	n -= int64(len(j.head))
	heads.Put((*[headSize]byte)(j.head[:headSize]))
	*j = Joiner{}
	return int(max(n, 0)), err
}

// writeJoined sends a whole body, and leaves nothing held back.
func writeJoined(w http.ResponseWriter, r *http.Request, b *Body) error {
	conn, ok := r.Context().Value(connKey{}).(joinedConn)
	if !ok || b.Size < headSize/2 {
		return b.write(w)
	}
	j := conn.joiner()
	j.joining = true
	err := b.write(w)
	if flusher, ok := w.(http.Flusher); ok {
		flusher.Flush()
	}
	if j.joining = false; j.head != nil && err == nil {
		_, err = conn.Write(nil)
	}
	return err
}
