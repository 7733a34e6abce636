package httpbody

import (
	"bytes"
	"compress/gzip"
	"hash/crc32"
	"net/http"
	"strconv"
	"strings"
	"sync"
)

// Text is a body that is worth compressing. Its ETag comes from its content,
// so every node gives the same one.
type Text struct {
	marked, mark  []byte
	contentType   string
	plain, zipped func() *Body
}

// NewText takes content in which each mark, if there is one, is a place for a viewer's query.
func NewText(marked []byte, mark, contentType string) *Text {
	t := &Text{marked: marked, mark: []byte(mark), contentType: contentType}
	t.plain = sync.OnceValue(func() *Body { return t.render("", false) })
	t.zipped = sync.OnceValue(func() *Body { return t.render("", true) })
	return t
}

var zippers = sync.Pool{New: func() any {
	z, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // fails only for an unknown level
	return z
}}

func (t *Text) render(query string, zip bool) *Body {
	if query != "" {
		query = "?" + query
	}
	data := t.marked
	if len(t.mark) > 0 {
		data = bytes.ReplaceAll(data, t.mark, []byte(query))
	}
	etag := strconv.FormatUint(uint64(len(data))<<32|uint64(crc32.ChecksumIEEE(data)), 36)
	if !zip {
		return New([][]byte{data}, t.contentType, etag)
	}
	var out bytes.Buffer
	z, _ := zippers.Get().(*gzip.Writer)
	defer zippers.Put(z)
	z.Reset(&out)
	_, _ = z.Write(data) // a buffer takes everything
	_ = z.Close()
	b := New([][]byte{out.Bytes()}, t.contentType, etag+"-gzip")
	b.encoding = []string{"gzip"}
	return b
}

// Send renders anew only for a viewer with a query.
func (t *Text) Send(w http.ResponseWriter, r *http.Request, query string, cacheControl []string) {
	h := w.Header()
	h["Vary"] = append(h["Vary"], "Accept-Encoding")
	switch zip := acceptsGzip(r); {
	case query != "":
		t.render(query, zip).Send(w, r, cacheControl)
	case zip:
		t.zipped().Send(w, r, cacheControl)
	default:
		t.plain().Send(w, r, cacheControl)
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
