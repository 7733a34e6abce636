package cluster

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/singleflight"

	"spillway/internal/contain"
	"spillway/internal/transport/cluster/redisconn"
)

const (
	leaseCacheLife = 250 * time.Millisecond
	// leaseCacheMemory outlasts the time between a player's requests.
	leaseCacheMemory = 30 * time.Second
	maxCachedLeases  = 65536
	// renumberTimeout is how long a node that yields keeps its players waiting for the winner's word.
	renumberTimeout = 2 * time.Second
	askTimeout      = 500 * time.Millisecond
)

var errNoRedis = errors.New("the cluster's Redis cannot be used")

// cachedLease is the last that was heard of another node's lease.
type cachedLease struct {
	owner *Node
	at    time.Time
}

// holder returns nil for a lease whose node is gone, or is this one after a loss.
func (c *Cluster) holder(name, value string) *Node {
	id, _, _ := strings.Cut(value, " ")
	if id == c.ID && c.owns(name) {
		return &Node{ID: c.ID}
	}
	return c.node(id)
}

// owner returns nil if the stream has none. With an error, that is not certain.
func (c *Cluster) owner(ctx context.Context, path string) (*Node, error) {
	name := c.leaseName(path)
	if c.owns(name) {
		return &Node{ID: c.ID}, nil
	}
	if s := c.cachedLease(name); time.Since(s.at) < leaseCacheLife {
		return s.owner, nil
	}
	answer := make(chan singleflight.Result, 1)
	contain.Task.Of(name).Ending(func(err error) { answer <- singleflight.Result{Err: err} }).Go(func() {
		owner, err, _ := c.asking.Do("owner "+name, func() (any, error) { return c.lookUp(name) })
		answer <- singleflight.Result{Val: owner, Err: err}
	})
	select {
	case result := <-answer:
		owner, _ := result.Val.(*Node)
		return owner, result.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *Cluster) cachedLease(name string) cachedLease {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.cachedLeases[name]
}

// lookUp also asks the nodes that Redis cannot speak for: all while it is down
// or healing, and those that it has lost or that cannot reach it.
func (c *Cluster) lookUp(name string) (owner *Node, _ error) {
	value, err := c.readLease(name)
	if value != "" {
		owner = c.preferLast(name, c.holder(name, value))
	} else {
		owner = c.askPeers(name, err != nil || c.healing())
	}
	if owner == nil && err != nil {
		return nil, errNoRedis
	}
	if owner == nil && c.healing() {
		owner, _ = c.vanishedOwner(name)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if owner != nil && owner.ID != c.ID &&
		(len(c.cachedLeases) < maxCachedLeases || c.cachedLeases[name].owner != nil) {
		c.cachedLeases[strings.Clone(name)] = cachedLease{owner, time.Now()}
	}
	return owner, nil
}

// preferLast stays with an owner that has yet to yield after an outage. Only
// once it has are the holder's playlists fit for the players that it had.
func (c *Cluster) preferLast(name string, holder *Node) *Node {
	last := c.cachedLease(name).owner
	if last == nil || holder == nil || last.ID == holder.ID || !c.healing() {
		return holder
	}
	ctx, cancel := context.WithTimeout(c.ctx, askTimeout)
	defer cancel()
	return cmp.Or(c.ask(ctx, &peer{node: last}, name), holder)
}

// healing is true while owners may not yet have told a Redis that is back what they own.
func (c *Cluster) healing() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Since(c.redisBack) < leaseLife
}

// readLease returns "" for a free name, and has then also seen which nodes are gone.
func (c *Cluster) readLease(name string) (string, error) {
	clients, err := c.clients()
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(c.ctx, redisconn.Timeout)
	defer cancel()
	// The beat uses MGET too, and so reports whatever keeps this from working.
	values, err := clients.Lookups.MGet(ctx, clients.Prefix+leaseKey+name).Result()
	if err != nil {
		return "", err
	}
	if value, held := values[0].(string); held {
		return value, nil
	}
	return "", c.refreshPeers()
}

func (c *Cluster) askPeers(name string, all bool) *Node {
	const retryAfter = 5 * time.Second
	var asked []*peer
	c.mu.Lock()
	for _, p := range c.peers {
		if p.listed && (all || slices.Contains(p.node.Provisional, name)) ||
			!p.listed && time.Since(p.failedAt) > retryAfter {
			asked = append(asked, p)
		}
	}
	c.mu.Unlock()
	ctx, cancel := context.WithTimeout(c.ctx, askTimeout)
	defer cancel()
	answers := make(chan *Node, len(asked))
	for _, p := range asked {
		contain.Task.Ending(func(error) { answers <- nil }).Go(func() { answers <- c.ask(ctx, p, name) })
	}
	for range asked {
		if owner := <-answers; owner != nil {
			return owner
		}
	}
	return nil
}

func (c *Cluster) ask(ctx context.Context, p *peer, name string) *Node {
	response, err := signer{c, p.node}.get(ctx, "owner?name="+url.QueryEscape(name), nil)
	if errors.Is(err, context.Canceled) {
		return nil // another has answered
	}
	if err == nil {
		_ = response.Body.Close() // the status is the answer
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err != nil:
		p.failedAt = time.Now()
	case response.StatusCode == http.StatusNoContent:
		p.seenAt = time.Now()
		return p.node
	}
	return nil
}
