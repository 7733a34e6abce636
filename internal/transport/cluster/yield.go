package cluster

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"

	"spillway/internal/contain"
	"spillway/internal/media/livehls"
	"spillway/internal/media/stream"
)

// yield gives up a name whose lease another node holds. The viewers stay and
// get that node's stream, and the publishers are offered to it.
func (c *Cluster) yield(name string, l *lease, held string) {
	defer close(l.yielded)
	c.mu.Lock()
	paths := slices.Clone(l.paths)
	c.mu.Unlock()
	var streams []*stream.Stream
	for _, path := range slices.Compact(slices.Insert(paths, 0, name)) { // a ladder before its renditions, which end it
		if s := c.Hub.Find(path); s != nil {
			streams = append(streams, s)
		}
	}
	id, _, _ := strings.Cut(held, " ")
	if winner := c.node(id); winner != nil {
		var asking sync.WaitGroup
		for _, s := range streams {
			contain.Task.Of(s.Path).GoIn(&asking, func() { c.askToRenumber(winner, s) })
		}
		asking.Wait()
	}
	c.mu.Lock()
	if c.leases[name] == l {
		delete(c.leases, name)
	}
	c.mu.Unlock()
	for _, s := range streams {
		c.Log.Warn("this node has lost a stream's lease, and yields", "stream", s.Path, "node", id)
		s.Yield(errLeaseLost, ownerWait)
		livehls.Of(s).Yield()
	}
}

// askToRenumber is for this node's HLS players, which stop at a playlist whose numbers go back.
func (c *Cluster) askToRenumber(winner *Node, s *stream.Stream) {
	stats := livehls.Of(s).Packager().Stats()
	if stats.SentBytes == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(c.ctx, renumberTimeout)
	defer cancel()
	query := url.Values{"path": {s.Path}, "from": {strconv.FormatInt(stats.NextSequence+1, 10)}}
	response, err := signer{c, winner}.get(ctx, "renumber?"+query.Encode(), nil)
	if err == nil {
		_ = response.Body.Close() // the status is the answer
		err = checkStatus(response, http.StatusNoContent)
	}
	if err != nil {
		c.Log.Warn("HLS players may have to load the stream again", "stream", s.Path, "node", winner.ID, "cause", err)
	}
}

// serveRenumber starts the playlists anew, unless their numbers already lie past those of the node that yields.
func (c *Cluster) serveRenumber(w http.ResponseWriter, r *http.Request, path string) {
	from, err := strconv.ParseInt(r.URL.Query().Get("from"), 10, 64)
	if err != nil {
		http.Error(w, "from must be a sequence number", http.StatusBadRequest)
		return
	}
	if s := c.Hub.Find(path); s != nil && livehls.Of(s).Packager().Stats().FirstSequence < from {
		c.Log.Info("the playlists start anew, for the players of a node that yields", "stream", path)
		livehls.Of(s).Renumber()
	}
	w.WriteHeader(http.StatusNoContent)
}
