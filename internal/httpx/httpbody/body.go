// Package httpbody sends responses that many requests share, with ETags, ranges and gzip.
package httpbody

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"spillway/internal/httpx/wire"
)

// Body is a response that many requests share, with its header values ready-made.
type Body struct {
	Pieces                    [][]byte
	Size                      int
	contentType, length, etag []string
	encoding                  []string
	hot                       hotCopy
}

// New takes the pieces, which must never change.
func New(pieces [][]byte, contentType, etag string) *Body {
	size := wire.Size(pieces)
	return &Body{
		Pieces: pieces, Size: size,
		contentType: []string{contentType}, length: []string{strconv.Itoa(size)}, etag: []string{`"` + etag + `"`},
	}
}

var acceptRanges = []string{"bytes"}

// Send reports whether the whole body went out.
func (b *Body) Send(w http.ResponseWriter, r *http.Request, cacheControl []string) (whole bool) {
	h := w.Header()
	h["Content-Type"], h["Etag"] = b.contentType, b.etag
	setCacheControl(h, cacheControl)
	if b.encoding != nil {
		h["Content-Encoding"] = b.encoding
	}
	h["Content-Length"], h["Accept-Ranges"] = b.length, acceptRanges
	ranges := r.Header["Range"]
	fromStart := len(ranges) == 1 && ranges[0] == "bytes=0-" && b.Size > 0 // as FFmpeg asks for everything
	if ranges != nil && !fromStart || r.Header["If-None-Match"] != nil || r.Header["If-Match"] != nil ||
		r.Header["If-Range"] != nil {
		http.ServeContent(uncachedErrors{Paced(w)}, r, "", time.Time{}, io.NewSectionReader(b, 0, int64(b.Size)))
		return fromStart && r.Method != http.MethodHead
	}
	if fromStart {
		h.Set("Content-Range", fmt.Sprintf("bytes 0-%d/%d", b.Size-1, b.Size))
		w.WriteHeader(http.StatusPartialContent)
	}
	return r.Method != http.MethodHead && b.write(w) == nil
}

func (b *Body) write(w http.ResponseWriter) error {
	if sender, ok := w.(fileSender); ok && b.Size >= hotSize {
		if file := b.borrowFile(); file != nil {
			defer b.returnFile()
			return sender.SendFile(file, b.Size)
		}
	}
	for _, piece := range b.Pieces {
		if _, err := writePaced(w, piece); err != nil {
			return err
		}
	}
	return nil
}

// uncachedErrors keeps a failed range or precondition out of caches.
type uncachedErrors struct{ http.ResponseWriter }

func (w uncachedErrors) WriteHeader(status int) {
	if status >= http.StatusBadRequest {
		w.Header().Set("Cache-Control", NoStore)
		w.Header().Del("Content-Encoding")
		w.Header().Del("Content-Length")
	}
	w.ResponseWriter.WriteHeader(status)
}

// ReadAt reads across the pieces.
func (b *Body) ReadAt(p []byte, offset int64) (n int, err error) {
	for _, piece := range b.Pieces {
		if offset < int64(len(piece)) {
			n += copy(p[n:], piece[offset:])
		}
		offset = max(0, offset-int64(len(piece)))
	}
	if n < len(p) {
		err = io.EOF
	}
	return n, err
}

// Error sends a reason as plain text, which no cache may keep.
func Error(w http.ResponseWriter, status int, reason string) {
	w.Header().Set("Cache-Control", NoStore)
	http.Error(w, reason, status)
}
