package fastpath

import (
	"bytes"
	"net/http"
	"slices"
	"strconv"
	"time"

	"spillway/internal/httpx/httpbody"
	"spillway/internal/httpx/wire"
)

// maxHeld is how much of a body may wait, as in net/http, so that the head can state its length and its type.
const maxHeld = 2 << 10

// response is the [http.ResponseWriter] of each of a connection's requests in
// turn. Its head goes out in one send with the start of the body.
type response struct {
	conn     Conn
	out      wire.Sender
	patience time.Duration // with a client, for each piece
	header   http.Header

	framing
	held    []byte       // of the body, while the head has not ended
	pending bytes.Buffer // goes ahead of the next write
	vectors [2][]byte
	err     error
}

// framing is what one answer's head has settled.
type framing struct {
	begun, headEnded bool
	bodiless, closes bool
	unsized, untyped bool
	owed             int64 // of the stated length
}

func (w *response) Header() http.Header { return w.header }

func (w *response) WriteHeader(status int) {
	if w.begun || status < http.StatusOK {
		return
	}
	h := w.header
	w.begun, w.closes = true, slices.Contains(h["Connection"], "close")
	w.bodiless = status == http.StatusNoContent || status == http.StatusNotModified
	if stated := h["Content-Length"]; w.bodiless {
		delete(h, "Content-Length")
	} else if len(stated) == 1 {
		w.owed, w.err = strconv.ParseInt(stated[0], 10, 64)
	} else {
		w.unsized = true
	}
	if _, typed := h["Content-Type"]; status == http.StatusNotModified {
		delete(h, "Content-Type")
	} else if !typed {
		w.untyped = h["Content-Encoding"] == nil
	}
	head := append(w.pending.AvailableBuffer(), "HTTP/1.1 "...)
	head = append(strconv.AppendInt(head, int64(status), 10), ' ')
	head = append(append(head, http.StatusText(status)...), "\r\n"...)
	if _, dated := h["Date"]; !dated {
		head = append(append(append(head, "Date: "...), httpbody.Date()...), "\r\n"...)
	}
	for name, values := range h { // Header.Write would sort them, for every request
		for _, value := range values {
			head = append(appendInLine(append(appendInLine(head, name), ": "...), value), "\r\n"...)
		}
	}
	w.pending.Write(head)
}

// appendInLine lets no text end its header line.
func appendInLine(head []byte, text string) []byte {
	head = append(head, text...)
	for i := len(head) - len(text); i < len(head); i++ {
		if head[i] == '\r' || head[i] == '\n' {
			head[i] = ' '
		}
	}
	return head
}

// endHead is given what follows the held bytes, which it queues behind the head.
func (w *response) endHead(next []byte) {
	if w.headEnded {
		return
	}
	w.headEnded = true
	if w.untyped && len(w.held)+len(next) > 0 {
		start := slices.Concat(w.held, next[:min(len(next), maxHeld)])
		w.pending.WriteString("Content-Type: " + http.DetectContentType(start) + "\r\n")
	}
	if w.unsized {
		w.pending.WriteString("Transfer-Encoding: chunked\r\n")
	}
	w.pending.WriteString("\r\n")
	if w.unsized && len(w.held) > 0 {
		w.startChunk(len(w.held))
		w.held = append(w.held, "\r\n"...)
	}
	w.pending.Write(w.held)
	w.held = nil
}

func (w *response) startChunk(size int) {
	w.pending.WriteString(strconv.FormatInt(int64(size), 16) + "\r\n")
}

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	switch size := int64(len(p)); {
	case size == 0:
		return 0, nil
	case w.bodiless:
		return 0, http.ErrBodyNotAllowed
	case w.unsized:
	case size > w.owed:
		return 0, http.ErrContentLength
	default:
		w.owed -= size
	}
	if !w.headEnded && (w.unsized || w.untyped) && len(w.held)+len(p) <= maxHeld {
		w.held = append(w.held, p...)
		return len(p), nil
	}
	if w.endHead(p); w.unsized {
		w.startChunk(len(p))
	}
	if w.send(p); w.unsized {
		w.pending.WriteString("\r\n")
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

// finish reports whether the answer went out whole, and another may follow.
func (w *response) finish() bool {
	if w.WriteHeader(http.StatusOK); w.unsized && !w.headEnded {
		w.unsized = false
		w.pending.WriteString("Content-Length: " + strconv.Itoa(len(w.held)) + "\r\n")
	}
	if w.endHead(nil); w.unsized {
		w.pending.WriteString("0\r\n\r\n")
	}
	w.send(nil)
	goesOn := w.err == nil && w.owed == 0 && !w.closes
	clear(w.header)
	w.framing = framing{}
	return goesOn
}
