package cluster

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

const maxMirrorBytes = 2 << 30

// mirror holds the owners' HLS objects, so that each is fetched once.
type mirror struct {
	mu      sync.Mutex
	objects map[string]*copied
	bytes   int
}

// copied is an owner's answer.
type copied struct {
	status  int
	header  http.Header
	body    []byte
	askedAt time.Time
	expires time.Time // guarded by the mirror
	zipped  func() []byte
}

func (m *mirror) get(key string) *copied {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := m.objects[key]
	if c != nil && !c.isPlaylist() && time.Until(c.expires) < objectLife {
		c.expires = time.Now().Add(objectLife) // an initialisation section is asked for as long as the stream lasts
	}
	return c
}

func (m *mirror) put(key string, c *copied) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.objects == nil {
		m.objects = map[string]*copied{}
	}
	if m.objects[key] == nil && m.bytes+len(c.body) <= maxMirrorBytes {
		m.objects[key], m.bytes = c, m.bytes+len(c.body)
	}
}

func (m *mirror) expire() {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(m.objects, func(_ string, c *copied) bool {
		expired := now.After(c.expires)
		if expired {
			m.bytes -= len(c.body)
		}
		return expired
	})
}

func (a *copied) isPlaylist() bool {
	return strings.HasSuffix(a.header.Get("Content-Type"), "mpegurl")
}

func (a *copied) withQuery(query string) []byte {
	if query != "" {
		query = "?" + query
	}
	return bytes.ReplaceAll(a.body, []byte("?"+queryMark), []byte(query))
}

var zippers = sync.Pool{New: func() any {
	z, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // fails only for an unknown level
	return z
}}

func zip(data []byte) []byte {
	var out bytes.Buffer
	z, _ := zippers.Get().(*gzip.Writer)
	defer zippers.Put(z)
	z.Reset(&out)
	_, _ = z.Write(data) // a buffer takes everything
	_ = z.Close()
	return out.Bytes()
}

// send answers as the owner would.
func (a *copied) send(w http.ResponseWriter, r *http.Request, query string) {
	if a.status != http.StatusOK {
		refuse(w, a.status, errors.New(string(bytes.TrimSpace(a.body))))
		return
	}
	h, body := w.Header(), a.body
	for _, name := range []string{"Content-Type", "Cache-Control", "Etag"} {
		h.Set(name, a.header.Get(name))
	}
	if query == "" && h.Get("Content-Type") != "application/octet-stream" { // keys stay private
		h.Set("Cache-Control", strings.Replace(h.Get("Cache-Control"), "private", "public", 1))
	}
	if a.isPlaylist() {
		body = a.withQuery(query)
		etag := strconv.FormatUint(uint64(len(body))<<32|uint64(crc32.ChecksumIEEE(body)), 36)
		h.Add("Vary", "Accept-Encoding")
		if acceptsGzip(r) {
			h.Set("Content-Encoding", "gzip")
			etag += "-gzip"
			if query == "" {
				body = a.zipped()
			} else {
				body = zip(body)
			}
		}
		h.Set("Etag", fmt.Sprintf("%q", etag))
	}
	http.ServeContent(uncachedErrors{w}, r, "", time.Time{}, bytes.NewReader(body))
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

func acceptsGzip(r *http.Request) bool {
	for coding := range strings.SplitSeq(r.Header.Get("Accept-Encoding"), ",") {
		if name, weight, weighted := strings.Cut(coding, ";"); strings.EqualFold(strings.TrimSpace(name), "gzip") {
			return r.Header["Range"] == nil && (!weighted || strings.ContainsAny(weight, "123456789"))
		}
	}
	return false
}
