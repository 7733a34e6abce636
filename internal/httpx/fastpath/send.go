package fastpath

import (
	"net"
	"time"

	"spillway/internal/httpx/wire"
)

// PacesItself tells httpbody that the response cuts off a client that stalls.
func (*response) PacesItself() {}

// send sends what is pending, and then the bytes. It needs a deadline only for what the socket does not take at once.
func (w *response) send(p []byte) {
	head := w.pending.Bytes()
	defer w.pending.Reset()
	if w.err != nil || len(head)+len(p) == 0 {
		return
	}
	w.vectors = [2][]byte{head, p}
	taken, _ := w.out.TrySend(w.vectors[:]) // only TLS has a backlog
	clear(w.vectors[:])
	head, p = head[min(taken, len(head)):], p[max(taken-len(head), 0):]
	for w.err == nil && len(head)+len(p) > 0 {
		size := min(len(p), wire.Piece)
		unsent := make(net.Buffers, 0, 2)
		for _, piece := range [][]byte{head, p[:size]} {
			if len(piece) > 0 {
				unsent = append(unsent, piece)
			}
		}
		w.renewDeadline()
		_, w.err = unsent.WriteTo(w.conn)
		head, p = nil, p[size:]
	}
}

func (w *response) renewDeadline() {
	_ = w.conn.SetWriteDeadline(time.Now().Add(w.patience)) // the write reports a closed connection
}
