package cluster

import (
	"bytes"
	"maps"
	"net/http"
	"strings"
	"sync"
	"time"

	"spillway/internal/httpx/httpbody"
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
	status   int
	header   http.Header
	body     []byte
	names    []string // of the stream
	askedAt  time.Time
	expires  time.Time      // guarded by the mirror
	playlist *httpbody.Text // if it is one
	object   *httpbody.Body // if not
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

// expire also drops what can be fetched again, if memory is short.
func (m *mirror) expire(short bool) {
	const shortLife = 6 * time.Second // in which players at the live edge ask for a segment
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(m.objects, func(_ string, c *copied) bool {
		expired := now.After(c.expires) || short && now.Sub(c.askedAt) > shortLife
		if expired {
			m.bytes -= len(c.body)
		}
		return expired
	})
}

func (a *copied) isPlaylist() bool {
	return strings.HasSuffix(a.header.Get("Content-Type"), "mpegurl")
}

// send answers as the owner would.
func (a *copied) send(w http.ResponseWriter, r *http.Request, admit admitFunc) {
	if a.status != http.StatusOK {
		httpbody.Error(w, a.status, string(bytes.TrimSpace(a.body)))
		return
	}
	query, ok := admit(a.names)
	if !ok {
		return
	}
	cacheControl := a.header.Get("Cache-Control")
	if query == "" && a.header.Get("Content-Type") != "application/octet-stream" { // keys stay private
		cacheControl = strings.Replace(cacheControl, "private", "public", 1)
	}
	if a.playlist != nil {
		a.playlist.Send(w, r, query, []string{cacheControl})
		return
	}
	a.object.Send(w, r, []string{cacheControl})
}
