package httpbody

import (
	"net/http"
	"time"

	"spillway/internal/httpx/wire"
)

// Paced returns a response whose body may take any time, but fails once the
// client takes longer than [wire.StallTimeout] over a [wire.Piece] of it.
func Paced(w http.ResponseWriter) http.ResponseWriter {
	if _, ok := w.(selfPaced); ok {
		return w
	}
	return paced{w}
}

// selfPaced is a response that keeps that rule by itself.
type selfPaced interface{ PacesItself() }

type paced struct{ http.ResponseWriter }

func (w paced) Write(p []byte) (int, error) { return writePaced(w.ResponseWriter, p) }

// writePaced is Paced(w).Write(p) without the allocation.
func writePaced(w http.ResponseWriter, p []byte) (written int, err error) {
	if _, ok := w.(selfPaced); ok {
		return w.Write(p)
	}
	for written < len(p) {
		// Write reports a closed connection.
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(wire.StallTimeout))
		n, err := w.Write(p[written:min(len(p), written+wire.Piece)])
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}
