package cluster

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"spillway/internal/contain"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/fanout"
	"spillway/internal/media/flvsource"
	"spillway/internal/media/livehls"
	"spillway/internal/media/stream"
	"spillway/internal/transport"
	"spillway/internal/transport/relay"
	"spillway/remux/flv"
	"spillway/wsflv"
)

const (
	routePrefix = "/_spillway/cluster/"
	upgradeName = "spillway-publish"
	// queryMark stands where each node puts its own viewer's query.
	queryMark = "spillway-query"
)

// ServeHTTP answers other nodes, under /_spillway/cluster/. A node speaks only
// for what it owns, so no request is passed on twice.
func (c *Cluster) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", httpbody.NoStore)
	from := c.authenticate(w, r)
	if from == nil {
		http.Error(w, "only a node of this cluster may ask", http.StatusForbidden)
		return
	}
	route, rest, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, routePrefix), "/")
	if route == "tls" {
		c.serveTLS(w)
		return
	}
	if c.RequireTLS && !showsKeyOf(r.TLS, from) {
		c.Log.Warn("a node that does not use TLS was refused", "node", from.ID, "address", from.Address)
		http.Error(w, "this node has cluster-tls set, and the other does not use TLS", http.StatusUpgradeRequired)
		return
	}
	query := r.URL.Query()
	path := query.Get("path")
	switch route {
	case "owner":
		path = query.Get("name")
	case "flv":
		path = strings.TrimSuffix(rest, ".flv")
	}
	if stream.CheckPath(path) != nil || !c.owns(c.leaseName(path)) {
		http.Error(w, "this node does not own the stream", http.StatusMisdirectedRequest)
		return
	}
	switch route {
	case "owner":
		w.WriteHeader(http.StatusNoContent)
	case "renumber":
		c.serveRenumber(w, r, path)
	case "publish":
		c.servePublisher(w, r, path)
	case "flv":
		c.serveMedia(w, r, path)
	case "hls":
		c.serveOwnHLS(w, r, path, query.Get("name"), func(names []string) (string, bool) {
			w.Header().Set(relay.NamesHeader, strings.Join(names, ",")) // the other node checks its viewers
			return queryMark, true
		})
	default:
		http.NotFound(w, r)
	}
}

func (c *Cluster) serveMedia(w http.ResponseWriter, r *http.Request, path string) {
	s, err := c.Hub.Open(r.Context(), path, relay.ParseVia(r.URL.Query().Get(relay.ViaArgument)))
	if err != nil || !s.Kind().IsOwned() {
		http.Error(w, stream.ErrAbsent.Error(), http.StatusNotFound)
		return
	}
	relay.SetProvenance(w.Header(), s)
	wsflv.Serve(c.ctx, w, r, (*wsflv.Packager)(fanout.Of(s)), func() {})
}

// serveOwnHLS waits out the moment in which a new owner's stream is still the old one's copy.
func (c *Cluster) serveOwnHLS(w http.ResponseWriter, r *http.Request, path, name string, admit admitFunc) {
	ctx, cancel := context.WithTimeout(r.Context(), maxHold)
	defer cancel()
	for {
		s, err := c.Hub.Open(r.Context(), path, nil)
		if err == nil && s.Kind().IsOwned() {
			if query, ok := admit(s.Names()); ok {
				livehls.Of(s).Packager().Serve(w, r, name, query)
			}
			return
		}
		if coming := err == nil || c.justClaimed(path); !coming || !transport.Wait(ctx, 50*time.Millisecond) {
			httpbody.Error(w, http.StatusNotFound, stream.ErrAbsent.Error())
			return
		}
	}
}

// justClaimed reports whether a publisher is about to start the stream here.
func (c *Cluster) justClaimed(path string) bool {
	name := c.leaseName(path)
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.leases[name] != nil && time.Since(c.leases[name].claimedAt) < beatInterval
}

func upgradeTo(protocol string) http.Header {
	return http.Header{"Connection": {"Upgrade"}, "Upgrade": {protocol}}
}

// switchProtocols takes the connection from HTTP, with no deadline left on it.
func switchProtocols(w http.ResponseWriter, protocol string) (net.Conn, error) {
	signature := w.Header().Get(signatureHeader)
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Time{}) // the write reports a closed connection
	_, err = fmt.Fprintf(conn,
		"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: %s\r\n%s: %s\r\n\r\n",
		protocol, signatureHeader, signature)
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

// servePublisher takes FLV tags on an upgraded connection. The only thing that
// it sends back is a line that says why it is closing.
func (c *Cluster) servePublisher(w http.ResponseWriter, r *http.Request, path string) {
	info, err := readSource(r)
	if err != nil {
		c.Log.Warn("a forwarded publisher was refused", "stream", path, "address", r.RemoteAddr, "cause", err)
		httpbody.Error(w, http.StatusForbidden, err.Error())
		return
	}
	ctx, cancel := context.WithCancelCause(c.ctx)
	defer cancel(nil)
	info.Disconnect = cancel
	intake, err := c.publishHere(r.Context(), path, info)
	if errors.Is(err, stream.ErrBusy) {
		httpbody.Error(w, http.StatusConflict, err.Error())
		return
	} else if err != nil {
		httpbody.Error(w, http.StatusServiceUnavailable, err.Error())
		return
	}
	conn, err := switchProtocols(w, upgradeName)
	if err != nil {
		intake.Close(err)
		return
	}
	defer conn.Close()
	defer contain.Source.OnDone(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	intake.Close(readTags(ctx, path, conn, intake))
	cause := context.Cause(ctx)
	moving := c.ctx.Err() != nil || errors.Is(cause, stream.ErrDraining) || errors.Is(cause, errLeaseLost)
	if cause != nil && !moving {
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		_, _ = fmt.Fprintln(conn, cause) // without it, the other node just asks again
	}
}

// readTags returns nil at a clean end.
func readTags(ctx context.Context, path string, conn io.Reader, intake stream.Intake) (err error) {
	defer contain.Source.Of(path).Catch(&err)
	var reader flvsource.Reader
	for tags := bufio.NewReaderSize(conn, 64<<10); ctx.Err() == nil; {
		tag, err := flv.ReadTag(tags)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		intake.Write(reader.Read(tag))
	}
	return nil
}
