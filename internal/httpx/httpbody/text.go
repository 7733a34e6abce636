package httpbody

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

// maxRendered is the largest text that is put together in memory for one viewer.
const maxRendered = 64 << 10

func etagOf(size int64, checksum uint32) string {
	return strconv.FormatUint(uint64(size)<<32|uint64(checksum), 36)
}

func (t *Text) render(insert string, zip bool) *Body {
	data := t.marked
	if len(t.mark) > 0 {
		data = bytes.ReplaceAll(data, t.mark, []byte(insert))
	}
	etag := etagOf(int64(len(data)), crc32.ChecksumIEEE(data))
	if zip {
		return t.compress(bytes.NewReader(data), etag)
	}
	return New([][]byte{data}, t.contentType, etag)
}

func (t *Text) compress(content io.Reader, etag string) *Body {
	var out bytes.Buffer
	z, _ := zippers.Get().(*gzip.Writer)
	defer zippers.Put(z)
	z.Reset(&out)
	_, _ = io.Copy(z, content) // from memory to memory
	_ = z.Close()
	b := New([][]byte{out.Bytes()}, t.contentType, etag+"-gzip")
	b.encoding = []string{"gzip"}
	return b
}

// Send renders anew only for a viewer with a query.
func (t *Text) Send(w http.ResponseWriter, r *http.Request, query string, cacheControl []string) {
	varyByEncoding(w.Header())
	switch zip := acceptsGzip(r); {
	case query != "" && len(t.marked)+bytes.Count(t.marked, t.mark)*len(query) > maxRendered:
		t.sendSpliced(w, r, "?"+query, zip, cacheControl)
	case query != "":
		t.render("?"+query, zip).Send(w, r, cacheControl)
	case zip:
		t.zipped().Send(w, r, cacheControl)
	default:
		t.plain().Send(w, r, cacheControl)
	}
}

func (t *Text) sendSpliced(w http.ResponseWriter, r *http.Request, insert string, zip bool, cacheControl []string) {
	content, checksum := splice(t.marked, t.mark, []byte(insert)), crc32.NewIEEE()
	_, _ = io.Copy(checksum, content.reader()) // from memory
	etag := etagOf(content.size, checksum.Sum32())
	if zip { // which shrinks each repeat of the insert to a few dozen bytes
		t.compress(content.reader(), etag).Send(w, r, cacheControl)
		return
	}
	h := w.Header()
	h.Set("Content-Type", t.contentType)
	h.Set("Etag", `"`+etag+`"`)
	setCacheControl(h, cacheControl)
	http.ServeContent(uncachedErrors{Paced(w)}, r, "", time.Time{}, content.reader())
}

func acceptsGzip(r *http.Request) bool {
	for coding := range strings.SplitSeq(r.Header.Get("Accept-Encoding"), ",") {
		if name, weight, weighted := strings.Cut(coding, ";"); strings.EqualFold(strings.TrimSpace(name), "gzip") {
			return r.Header["Range"] == nil && (!weighted || strings.ContainsAny(weight, "123456789"))
		}
	}
	return false
}
