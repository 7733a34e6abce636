package hls

import (
	"bytes"
	"compress/gzip"
	"hash/crc32"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

// body is a response that many requests share, with its header values ready-made.
type body struct {
	pieces                    [][]byte
	size                      int
	contentType, length, etag []string
	encoding                  []string
}

func totalSize(pieces [][]byte) (size int) {
	for _, piece := range pieces {
		size += len(piece)
	}
	return size
}

func newBody(pieces [][]byte, contentType, etag string) *body {
	size := totalSize(pieces)
	return &body{
		pieces: pieces, size: size,
		contentType: []string{contentType}, length: []string{strconv.Itoa(size)}, etag: []string{`"` + etag + `"`},
	}
}

var acceptRanges = []string{"bytes"}

// send reports whether the whole body went out.
func (b *body) send(w http.ResponseWriter, r *http.Request, cacheControl []string) (whole bool) {
	h := w.Header()
	h["Content-Type"], h["Etag"], h["Cache-Control"] = b.contentType, b.etag, cacheControl
	if b.encoding != nil {
		h["Content-Encoding"] = b.encoding
	}
	ranges := r.Header["Range"]
	if ranges != nil || r.Header["If-None-Match"] != nil || r.Header["If-Match"] != nil {
		http.ServeContent(uncachedErrors{w}, r, "", time.Time{}, io.NewSectionReader(b, 0, int64(b.size)))
		return len(ranges) > 0 && ranges[0] == "bytes=0-" && r.Method != http.MethodHead
	}
	h["Content-Length"], h["Accept-Ranges"] = b.length, acceptRanges
	if r.Method == http.MethodHead {
		return false
	}
	for _, piece := range b.pieces {
		if _, err := w.Write(piece); err != nil {
			return false
		}
	}
	return true
}

// uncachedErrors keeps a failed range or precondition out of caches.
type uncachedErrors struct{ http.ResponseWriter }

func (w uncachedErrors) WriteHeader(status int) {
	if status >= http.StatusBadRequest {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Del("Content-Encoding")
	}
	w.ResponseWriter.WriteHeader(status)
}

func (b *body) ReadAt(p []byte, offset int64) (n int, err error) {
	for _, piece := range b.pieces {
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

// text is a rendered playlist.
type text struct {
	marked        []byte
	plain, zipped func() *body
}

func newText(marked []byte) *text {
	t := &text{marked: marked}
	t.plain = sync.OnceValue(func() *body { return t.render("", false) })
	t.zipped = sync.OnceValue(func() *body { return t.render("", true) })
	return t
}

var zippers = sync.Pool{New: func() any {
	z, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // fails only for an unknown level
	return z
}}

func (t *text) render(query string, zip bool) *body {
	if query != "" {
		query = "?" + query
	}
	data := bytes.ReplaceAll(t.marked, []byte(queryMark), []byte(query))
	etag := strconv.FormatUint(uint64(len(data))<<32|uint64(crc32.ChecksumIEEE(data)), 36)
	const contentType = "application/vnd.apple.mpegurl"
	if !zip {
		return newBody([][]byte{data}, contentType, etag)
	}
	var out bytes.Buffer
	z, _ := zippers.Get().(*gzip.Writer)
	defer zippers.Put(z)
	z.Reset(&out)
	_, _ = z.Write(data) // a buffer takes everything
	_ = z.Close()
	b := newBody([][]byte{out.Bytes()}, contentType, etag+"-gzip")
	b.encoding = []string{"gzip"}
	return b
}

func (t *text) send(w http.ResponseWriter, r *http.Request, query string, cacheControl []string) {
	h := w.Header()
	h["Vary"] = append(h["Vary"], "Accept-Encoding")
	switch zip := acceptsGzip(r); {
	case query != "":
		t.render(query, zip).send(w, r, cacheControl)
	case zip:
		t.zipped().send(w, r, cacheControl)
	default:
		t.plain().send(w, r, cacheControl)
	}
}

func acceptsGzip(r *http.Request) bool {
	for coding := range strings.SplitSeq(r.Header.Get("Accept-Encoding"), ",") {
		if name, weight, weighted := strings.Cut(coding, ";"); strings.EqualFold(strings.TrimSpace(name), "gzip") {
			return r.Header["Range"] == nil && (!weighted || strings.ContainsAny(weight, "123456789"))
		}
	}
	return false
}
