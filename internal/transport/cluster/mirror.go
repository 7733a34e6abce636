package cluster

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"time"

	"spillway/internal/access/auth"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/stream"
	"spillway/internal/transport"
	"spillway/internal/transport/relay"
)

const (
	// objectLife is the least that a copy is kept after its last request.
	objectLife     = 30 * time.Second
	maxObjectBytes = 160 << 20
	// fetchTimeout covers the longest that an owner holds a request.
	fetchTimeout = 35 * time.Second
	// maxHold bounds a request's wait for a new owner. Players outlast a slow answer, and not a 404.
	maxHold = 15 * time.Second
)

var errNoOwner = errors.New("the stream is moving to another node")

// ownerRequest is a viewer's request, as the owner gets it.
type ownerRequest struct {
	path, route string
	// moment marks a blocking reload, whose answer stays right.
	moment bool
}

func newOwnerRequest(r *http.Request, streamPath, name string) ownerRequest {
	arguments := url.Values{"path": {streamPath}, "name": {name}}
	if strings.HasSuffix(name, "-ll.m3u8") {
		query := r.URL.Query()
		for _, directive := range []string{"_HLS_msn", "_HLS_part"} {
			if n, err := strconv.ParseUint(query.Get(directive), 10, 64); err == nil {
				arguments.Set(directive, strconv.FormatUint(n, 10)) // one spelling, and so one copy
			} else if query.Has(directive) {
				arguments.Set(directive, "") // for the owner to refuse
			}
		}
		if skip := query.Get("_HLS_skip"); skip == "YES" || skip == "v2" {
			arguments.Set("_HLS_skip", "YES")
		}
	}
	route := "hls/" + url.PathEscape(path.Base(r.URL.Path)) + "?" + arguments.Encode()
	return ownerRequest{streamPath, route, arguments.Has("_HLS_msn")}
}

// admitFunc is told the stream's other names just before an answer goes out. It
// returns the query for the viewer's next requests, or answers for itself.
type admitFunc func(names []string) (query string, ok bool)

// ServeHLS gives a viewer the owner's playlists and bytes, whichever node that is. The name is that of
// hls.Packager.Serve. Just before media would go out, decided is given the viewer's refusal or nil. It must send a
// refusal itself.
func (c *Cluster) ServeHLS(
	w http.ResponseWriter, r *http.Request, viewer auth.Remote, name string, decided func(error),
) {
	admit := func(names []string) (string, bool) {
		query, err := viewer.Admit(r.Context(), names)
		decided(err)
		return query, err == nil
	}
	streamPath := viewer.Path()
	wanted := newOwnerRequest(r, streamPath, name)
	deadline := time.Now().Add(maxHold)
	for {
		if answer := c.mirror.get(wanted.route); answer != nil {
			answer.send(w, r, admit)
			return
		}
		owner, _ := c.owner(r.Context(), streamPath)
		if owner == nil && len(c.Config().For(streamPath).Origin) > 0 {
			owner, _ = c.claim(r.Context(), streamPath)
		}
		switch {
		case owner == nil && !c.moving(streamPath, name):
			httpbody.Error(w, http.StatusNotFound, stream.ErrAbsent.Error())
			return
		case owner == nil:
		case owner.ID == c.ID:
			c.serveOwnHLS(w, r, streamPath, name, admit)
			return
		default:
			answer, err := c.share(owner, wanted)
			if err == nil {
				answer.send(w, r, admit)
				return
			}
			if errors.Is(err, errNoTLS) {
				httpbody.Error(w, http.StatusBadGateway, err.Error())
				return
			}
			if time.Now().After(deadline) {
				c.Log.Warn("a stream's owner does not give its HLS", "stream", streamPath, "node", owner.ID, "cause",
					err)
			}
		}
		if time.Now().After(deadline) || !transport.Wait(r.Context(), 100*time.Millisecond) {
			httpbody.Error(w, http.StatusServiceUnavailable, errNoOwner.Error())
			return
		}
	}
}

// moving reports whether the stream's owner is gone, but its encoder may still come back elsewhere.
// A node that has just started cannot know, but whoever asks for a media playlist has been watching.
func (c *Cluster) moving(streamPath, name string) bool {
	owner, since := c.vanishedOwner(c.leaseName(streamPath))
	if owner == nil && strings.HasPrefix(name, "_hls/") && strings.HasSuffix(name, ".m3u8") {
		since = c.startedAt
	}
	return time.Since(since) < leaseLife+c.Config().For(streamPath).Grace
}

// share has one fetch serve all who wait for it. But a playlist that was asked
// for before a viewer came may be older than the last that another node gave it.
func (c *Cluster) share(owner *Node, wanted ownerRequest) (*copied, error) {
	for came := time.Now(); ; {
		shared, err, _ := c.asking.Do(wanted.route, func() (any, error) { return c.fetch(owner, wanted) })
		answer, _ := shared.(*copied)
		if err != nil || !answer.isPlaylist() || wanted.moment || !answer.askedAt.Before(came) {
			return answer, err
		}
	}
}

func (c *Cluster) fetch(owner *Node, wanted ownerRequest) (*copied, error) {
	if answer := c.mirror.get(wanted.route); answer != nil {
		return answer, nil // it came just after the caller looked
	}
	ctx, cancel := context.WithTimeout(c.ctx, fetchTimeout)
	defer cancel()
	c.watchOwner(ctx, wanted.path, owner, func(error) { cancel() })
	askedAt := time.Now()
	response, err := signer{c, owner}.get(ctx, wanted.route, nil)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusMisdirectedRequest {
		return nil, errNoOwner
	}
	if response.ContentLength > maxObjectBytes {
		return nil, errors.New("the object is too large to copy")
	}
	body := bytes.NewBuffer(make([]byte, 0, max(response.ContentLength, 0)+bytes.MinRead))
	if _, err := body.ReadFrom(io.LimitReader(response.Body, maxObjectBytes)); err != nil {
		return nil, err
	}
	answer := &copied{status: response.StatusCode, header: response.Header, body: body.Bytes(), askedAt: askedAt}
	answer.names = relay.ParseNames(response.Header.Get(relay.NamesHeader))
	if answer.isPlaylist() {
		answer.playlist = httpbody.NewText(answer.body, "?"+queryMark, response.Header.Get("Content-Type"))
	} else {
		answer.object = httpbody.New([][]byte{answer.body}, response.Header.Get("Content-Type"),
			strings.Trim(response.Header.Get("Etag"), `"`))
	}
	switch {
	case answer.status != http.StatusOK:
	case !answer.isPlaylist(): // the owner serves it for two windows
		window, _ := c.Config().For(wanted.path).Window()
		answer.expires = time.Now().Add(max(objectLife, 2*window))
		c.mirror.put(wanted.route, answer)
	case wanted.moment:
		answer.expires = time.Now().Add(time.Second)
		c.mirror.put(wanted.route, answer)
	}
	return answer, nil
}
