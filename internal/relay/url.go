// Package relay pulls streams from origins and pushes them to targets. A pull
// is one more source of a stream, and a push one more viewer.
package relay

import (
	"context"
	"errors"
	"net/url"
	"path"
	"strings"
	"time"

	"spillway/internal/wait"
	"spillway/rtmp"
)

var errBadURL = errors.New("the URL cannot be read")

var dialer = rtmp.Dialer{Timeout: 5 * time.Second, Capabilities: rtmp.Capabilities{FourCCs: []string{"*"}, Multitrack: true, ModEx: true}}

// locate puts a stream into an operator's URL. Only the URL's path changes, so
// no viewer can choose the host.
func locate(rawURL, streamPath string) (*url.URL, error) {
	u, err := url.Parse(rawURL)
	if err != nil {
		return nil, errBadURL
	}
	isHTTP, given := strings.HasPrefix(u.Scheme, "http"), strings.Trim(u.Path, "/")
	switch {
	case strings.Contains(given, "{"):
		u.Path = strings.NewReplacer("{path}", streamPath, "{name}", path.Base(streamPath)).Replace(u.Path)
	case isHTTP && !strings.HasSuffix(given, ".flv"):
		u.Path = path.Join("/", given, streamPath+".flv")
	case given == "":
		u.Path = "/" + streamPath
	case !isHTTP && !strings.Contains(given, "/"):
		u.Path = path.Join("/", given, path.Base(streamPath)) // an app alone, as nginx-rtmp takes it
	}
	return u, nil
}

// backoff doubles a wait up to a limit.
type backoff struct{ first, limit, next time.Duration }

func (b *backoff) reset() { b.next = 0 }

// wait reports whether ctx is still going.
func (b *backoff) wait(ctx context.Context) bool {
	b.next = min(max(2*b.next, b.first), b.limit)
	return wait.For(ctx, b.next)
}
