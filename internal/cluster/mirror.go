package cluster

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// objectLife is longer than a segment is asked for.
	objectLife     = time.Minute
	maxMirrorBytes = 2 << 30
	maxObjectBytes = 160 << 20
	// fetchTimeout covers the longest that an owner holds a request.
	fetchTimeout = 35 * time.Second
)

var errNoOwner = errors.New("the stream is moving to another node")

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
	expires time.Time
	zipped  func() []byte
}

func (m *mirror) get(key string) *copied {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.objects[key]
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
		if now.After(c.expires) {
			m.bytes -= len(c.body)
		}
		return now.After(c.expires)
	})
}

// ServeHLS gives the owner's playlists and bytes, whichever node that is. The
// arguments are those of hls.Packager.Serve.
func (c *Cluster) ServeHLS(w http.ResponseWriter, r *http.Request, streamPath, name, query string) {
	arguments := url.Values{"path": {streamPath}, "name": {name}}
	for _, directive := range []string{"_HLS_msn", "_HLS_part", "_HLS_skip"} {
		if value, ok := r.URL.Query()[directive]; ok && strings.HasSuffix(name, "-ll.m3u8") {
			arguments[directive] = value[:1]
		}
	}
	route := "hls/" + url.PathEscape(path.Base(r.URL.Path)) + "?" + arguments.Encode()
	ctx, cancel := context.WithTimeout(r.Context(), ownerWait)
	defer cancel()
	for {
		if answer := c.mirror.get(route); answer != nil {
			answer.send(w, r, query)
			return
		}
		owner, _ := c.owner(r.Context(), streamPath)
		if owner == nil && len(c.Config().For(streamPath).Origin) > 0 {
			owner, _ = c.claim(r.Context(), streamPath)
		}
		switch moving := time.Since(c.sighting(c.leaseName(streamPath)).at) < ownerWait+leaseLife; {
		case owner != nil && owner.ID == c.ID:
			c.serveOwnHLS(w, r, streamPath, name, query)
			return
		case owner != nil:
			shared, err, _ := c.asking.Do(route, func() (any, error) { return c.fetch(owner, streamPath, route) })
			if answer, ok := shared.(*copied); ok && err == nil {
				answer.send(w, r, query)
				return
			}
		case !moving:
			refuse(w, http.StatusNotFound, errors.New("there is no such stream"))
			return
		}
		if !pause(ctx, 100*time.Millisecond) {
			refuse(w, http.StatusServiceUnavailable, errNoOwner) // which players try again after, unlike a 404
			return
		}
	}
}

func (c *Cluster) fetch(owner *Node, streamPath, route string) (*copied, error) {
	if answer := c.mirror.get(route); answer != nil {
		return answer, nil // it came just after the caller looked
	}
	ctx, cancel := context.WithTimeout(c.ctx, fetchTimeout)
	defer cancel()
	go c.watchOwner(ctx, streamPath, owner, func(error) { cancel() })
	response, err := signer{c, owner}.get(ctx, route, nil)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusMisdirectedRequest || response.ContentLength > maxObjectBytes {
		return nil, errNoOwner
	}
	body := bytes.NewBuffer(make([]byte, 0, max(response.ContentLength, 0)+bytes.MinRead))
	if _, err := body.ReadFrom(io.LimitReader(response.Body, maxObjectBytes)); err != nil {
		return nil, err
	}
	answer := &copied{status: response.StatusCode, header: response.Header, body: body.Bytes(), expires: time.Now().Add(objectLife)}
	answer.zipped = sync.OnceValue(func() []byte { return zip(answer.withQuery("")) })
	if answer.isPlaylist() {
		answer.expires = time.Now().Add(time.Second)
	}
	// Any other playlist is fetched anew, or players would see it go back as they move between nodes.
	if answer.status == http.StatusOK && (!answer.isPlaylist() || strings.Contains(route, "_HLS_msn")) {
		c.mirror.put(route, answer)
	}
	return answer, nil
}

func (a *copied) isPlaylist() bool { return strings.HasSuffix(a.header.Get("Content-Type"), "mpegurl") }

func (a *copied) withQuery(query string) []byte {
	if query != "" {
		query = "?" + query
	}
	return bytes.ReplaceAll(a.body, []byte("?"+queryMark), []byte(query))
}

func zip(data []byte) []byte {
	var out bytes.Buffer
	z, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed) // fails only for an unknown level
	_, _ = z.Write(data)                              // a buffer takes everything
	_ = z.Close()
	return out.Bytes()
}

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
		if h.Add("Vary", "Accept-Encoding"); query == "" && r.Header["Range"] == nil && strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			body, etag = a.zipped(), etag+"-gzip"
			h.Set("Content-Encoding", "gzip")
		}
		h.Set("Etag", fmt.Sprintf("%q", etag))
	}
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
}
