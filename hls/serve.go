package hls

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/segments"
)

// startWait bounds the wait for the first segments. It covers one of the longest.
const startWait = segments.MaxTarget + 2*time.Second

// maxPlaylists bounds those that are kept rendered. Each name by which viewers ask has its own.
const maxPlaylists = 256

// lifetime holds a Cache-Control value for shared URLs, and one for URLs that carry a query.
type lifetime [2][]string

func newLifetime(value string) lifetime { return lifetime{{"public, " + value}, {"private, " + value}} }

func (l lifetime) header(query string) []string {
	if query != "" {
		return l[1]
	}
	return l[0]
}

var (
	immutable = newLifetime("max-age=31536000, immutable")
	// A second is half the usual target duration, and the least that will do:
	// nginx makes viewers queue for what it may not keep. Varnish would serve
	// a playlist for ten more, unless it is told not to.
	brief = newLifetime("max-age=1, stale-while-revalidate=0")
	// The answer to a blocking request stays right, as its URL names a moment.
	moment = newLifetime("max-age=12")
	secret = lifetime{{"private, max-age=60"}, {"private, max-age=60"}}
)

// refusal is an error with its HTTP status.
type refusal struct {
	status int
	reason string
}

func (r *refusal) Error() string { return r.reason }

var (
	errNotFound  = &refusal{http.StatusNotFound, "no such playlist or segment"}
	errNoTrack   = &refusal{http.StatusUnsupportedMediaType, "HLS cannot carry any of the stream's codecs"}
	errNotReady  = &refusal{http.StatusServiceUnavailable, "the stream has not got that far yet"}
	errTooFar    = &refusal{http.StatusBadRequest, "_HLS_msn or _HLS_part is too far ahead of the playlist"}
	errDirective = &refusal{http.StatusBadRequest,
		"_HLS_msn and _HLS_part must be whole numbers, and _HLS_part needs _HLS_msn"}
)

// ServeHTTP serves /index.m3u8, /ll.m3u8 and all that they refer to. Mount it
// with [http.StripPrefix].
func (p *Packager) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.Serve(w, r, strings.TrimPrefix(r.URL.Path, "/"), "")
}

// Serve is ServeHTTP for a caller that does its own routing. The name is
// relative to the stream's folder. An empty one is for a playlist beside that
// folder: cam.m3u8 for cam/. A query, which must be escaped, is added to every
// URI in a playlist.
func (p *Packager) Serve(w http.ResponseWriter, r *http.Request, name, query string) {
	var err error
	if id, isPlaylist := parsePlaylistName(name, r); isPlaylist {
		err = p.servePlaylist(w, r, id, query)
	} else {
		err = p.serveObject(w, r, name, query)
	}
	if err != nil {
		refuse(w, err)
	}
}

func refuse(w http.ResponseWriter, err error) {
	status := http.StatusInternalServerError
	if r, ok := errors.AsType[*refusal](err); ok {
		status = r.status
	}
	httpbody.Error(w, status, err.Error())
}

func parsePlaylistName(name string, r *http.Request) (id playlistID, ok bool) {
	switch name {
	case "":
		return playlistID{prefix: url.PathEscape(strings.TrimSuffix(path.Base(r.URL.Path), ".m3u8")) + "/"}, true
	case "index.m3u8", "ll.m3u8":
		return playlistID{lowLatency: name == "ll.m3u8"}, true
	}
	name, inFolder := strings.CutPrefix(name, folder)
	name, isPlaylist := strings.CutSuffix(name, ".m3u8")
	name, id.lowLatency = strings.CutSuffix(name, "-ll")
	id.view = view(name)
	return id, inFolder && isPlaylist && name != ""
}

// await holds the lock while it tests the condition, and returns with it held.
func (p *Packager) await(ctx context.Context, limit time.Duration, done func() bool) error {
	var expired <-chan time.Time
	for !done() {
		if p.closed {
			return errNotReady
		}
		if p.changed == nil {
			p.changed = make(chan struct{})
		}
		changed := p.changed
		p.mu.Unlock()
		if expired == nil {
			expired = time.After(limit)
		}
		select {
		case <-changed:
			p.mu.Lock()
			continue
		case <-expired:
		case <-ctx.Done():
		}
		p.mu.Lock()
		return errNotReady
	}
	return nil
}

// offers keeps a rendition for good, so that a player on it never gets a 404.
func (p *Packager) offers(v view) bool {
	return v == "" || v == mainView || slices.Contains(p.offered, v)
}

// position is what a blocking reload waits for. A part of -1 is the whole segment.
type position struct {
	sequence int64
	part     int
}

func parseDirectives(rawQuery string, id *playlistID) (*position, error) {
	var sequence, part string
	var hasSequence, hasPart bool
	for pair := range strings.SplitSeq(rawQuery, "&") {
		switch name, value, _ := strings.Cut(pair, "="); name {
		case "_HLS_msn":
			sequence, hasSequence = value, true
		case "_HLS_part":
			part, hasPart = value, true
		case "_HLS_skip":
			id.delta = value == "YES" || value == "v2"
		}
	}
	if !hasSequence && !hasPart {
		return nil, nil
	}
	s, err := strconv.ParseUint(sequence, 10, 62)
	if !hasPart && err == nil {
		return &position{int64(s), -1}, nil
	}
	n, partErr := strconv.ParseUint(part, 10, 30)
	if err != nil || partErr != nil {
		return nil, errDirective
	}
	return &position{int64(s), int(n)}, nil
}

func (p *Packager) servePlaylist(w http.ResponseWriter, r *http.Request, id playlistID, query string) (err error) {
	var wanted *position
	id.allCodecs = id.view == "" && r.URL.RawQuery != "" && r.URL.Query().Get("codecs") == "all"
	if id.hasParts() {
		if wanted, err = parseDirectives(r.URL.RawQuery, &id); err != nil {
			return err
		}
	}
	t, err := p.playlist(r.Context(), id, wanted)
	if err != nil {
		return err
	}
	cache := brief
	if wanted != nil {
		cache = moment
	}
	t.Send(w, r, query, cache.header(query))
	return nil
}

func (p *Packager) playlist(ctx context.Context, id playlistID, wanted *position) (*httpbody.Text, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.index.Window().Touch()
	if t := p.playlists[id]; t != nil && wanted == nil {
		return t, nil
	}
	if err := p.awaitStart(ctx, id); err != nil {
		return nil, err
	}
	if wanted != nil {
		if err := p.awaitPosition(ctx, *wanted); err != nil {
			return nil, err
		}
		id.closing = p.closing(*wanted)
	}
	if p.playlists[id] == nil {
		if len(p.playlists) >= maxPlaylists {
			clear(p.playlists)
		}
		marked, err := p.render(id)
		if err != nil {
			return nil, err
		}
		p.playlists[id] = httpbody.NewText(marked, queryMark, playlistType)
	}
	return p.playlists[id], nil
}

func (p *Packager) render(id playlistID) ([]byte, error) {
	if id.view == "" {
		return p.renderMultivariant(id), nil
	}
	return p.renderMedia(id)
}

// awaitStart holds an early request until a player could start without a
// stall.
func (p *Packager) awaitStart(ctx context.Context, id playlistID) error {
	w := p.index.Window()
	hopeless := func() bool { return p.ended || p.begun && len(p.index.Tracks()) == 0 }
	enough := 2*p.index.Options().Segment - segments.MinSegment
	if id.lowLatency || id.view != "" || p.servedPlain { // who knows a media playlist's URL is playing already
		enough = segments.MinSegment
	}
	err := p.await(ctx, startWait, func() bool {
		return segments.Length(w.Listed()) >= enough || len(w.Listed()) > 0 && w.Open() == nil || hopeless()
	})
	switch {
	case len(w.Listed()) > 0 && p.offers(id.view):
		p.promise(id)
		return nil
	case err != nil:
		return err
	case p.ended || len(w.Listed()) > 0:
		return errNotFound
	}
	return errNoTrack
}

// promise settles what playlists may never change, as the first is served.
func (p *Packager) promise(id playlistID) {
	p.index.Promise()
	p.servedPlain = p.servedPlain || !id.lowLatency
}

// awaitPosition follows section 6.2.5.2 of the second edition of RFC 8216.
func (p *Packager) awaitPosition(ctx context.Context, wanted position) error {
	w := p.index.Window()
	sequence, part := w.Edge()
	last := sequence
	if part == 0 {
		last--
	}
	advanceLimit := max(int(3*time.Second/w.PartTarget()), 3)
	if !p.ended && (wanted.sequence > last+2 || wanted.sequence == sequence && wanted.part > part-1+advanceLimit) {
		return errTooFar
	}
	return p.await(ctx, 3*w.TargetDuration(), func() bool {
		sequence, part := w.Edge()
		if s := w.Find(wanted.sequence); s != nil && s.Closed && wanted.part >= len(s.Parts) {
			wanted = position{wanted.sequence + 1, 0}
		}
		return p.ended || sequence > wanted.sequence ||
			sequence == wanted.sequence && wanted.part >= 0 && part > wanted.part
	})
}

// closing reports whether the part is in a segment that has only just been
// closed. Its viewer is told of that with the next part. If hls.js learns of a
// last part and its segment's end together while it parses the part before, it
// takes the segment for loaded, and stalls.
func (p *Packager) closing(wanted position) bool {
	w := p.index.Window()
	if sequence, part := w.Edge(); p.ended || sequence != wanted.sequence+1 || part > 0 || wanted.part < 0 {
		return false
	}
	return len(w.ListedBefore(w.Find(wanted.sequence))) > 0
}

func (p *Packager) serveObject(w http.ResponseWriter, r *http.Request, name, query string) error {
	session, file, _ := strings.Cut(strings.TrimPrefix(name, folder), "/")
	id, ok := parseObjectName(file)
	if !ok || session != p.session || !strings.HasPrefix(name, folder) {
		return errNotFound
	}
	o, err := p.awaitObject(r.Context(), id)
	if err != nil {
		return err
	}
	b, err := o.load()
	if err != nil {
		return err
	}
	cache := immutable
	if id.kind == keyFile {
		cache = secret
	}
	if b.Send(w, r, cache.header(query)) {
		p.served.Add(int64(o.duration))
		p.sent.Add(int64(b.Size))
	}
	return nil
}

// awaitObject holds a request for the hinted part until that is whole.
func (p *Packager) awaitObject(ctx context.Context, id objectID) (*object, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w := p.index.Window()
	if !p.offers(id.view) {
		return nil, errNotFound
	}
	w.Touch()
	if id.kind == mp4Part {
		err := p.await(ctx, 3*w.TargetDuration(), func() bool {
			sequence, part := w.Edge()
			return p.ended || sequence != id.number || part != id.part
		})
		if err != nil {
			return nil, err
		}
	}
	if o := p.object(id); o != nil {
		return o, nil
	}
	return nil, errNotFound
}
