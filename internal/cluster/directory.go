package cluster

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	sightingLife   = 250 * time.Millisecond
	sightingMemory = 20 * time.Second
	maxSightings   = 65536
	// peerMemory is how long a node that Redis no longer lists is still asked what it owns.
	peerMemory = 10 * time.Minute
	askTimeout = 300 * time.Millisecond
)

// Node is a member's record.
type Node struct {
	ID      string            `json:"id"`
	Address string            `json:"address"`
	Key     ed25519.PublicKey `json:"key,omitempty"`
	// Streams are those that it owns.
	Streams []string `json:"streams"`
	Self    bool     `json:"self"`
}

type peer struct {
	node     *Node
	listed   bool // by Redis, when it was last read
	seenAt   time.Time
	failedAt time.Time
}

// sighting is the last that was heard of another node's lease.
type sighting struct {
	owner *Node
	at    time.Time
}

func (c *Cluster) self() *Node {
	key, _ := c.key.Public().(ed25519.PublicKey)
	n := &Node{ID: c.ID, Address: c.Address, Key: key, Streams: []string{}}
	for _, s := range c.Hub.Streams() {
		name := c.leaseName(s.Path)
		c.mu.Lock()
		if c.leases[name] != nil {
			n.Streams = append(n.Streams, s.Path)
		}
		c.mu.Unlock()
	}
	return n
}

// Nodes returns the members as last known, and why Redis cannot be reached, if so.
func (c *Cluster) Nodes() ([]Node, error) {
	nodes := []Node{*c.self()}
	nodes[0].Self = true
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, p := range c.peers {
		if p.listed {
			nodes = append(nodes, *p.node)
		}
	}
	for i := range nodes {
		nodes[i].Key = nil
	}
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Compare(a.Address, b.Address) })
	return nodes, c.redisErr
}

func (c *Cluster) readPeers(ctx context.Context) error {
	ids, err := c.redis.SMembers(ctx, nodesKey).Result()
	if err != nil {
		return err
	}
	keys := []string{nodeKey + c.ID} // MGET needs one
	for _, id := range ids {
		keys = append(keys, nodeKey+id)
	}
	records, err := c.redis.MGet(ctx, keys...).Result()
	if err != nil {
		return err
	}
	listed := map[string]*Node{}
	for i, id := range ids {
		text, _ := records[i+1].(string)
		if n := new(Node); json.Unmarshal([]byte(text), n) == nil && len(n.Key) == ed25519.PublicKeySize {
			listed[id] = n
		} else {
			c.redis.SRem(ctx, nodesKey, id) // a live node adds itself again
		}
	}
	delete(listed, c.ID)
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, p := range c.peers {
		if p.listed = false; time.Since(p.seenAt) > peerMemory {
			delete(c.peers, id)
		}
	}
	for id, n := range listed {
		c.peers[id] = &peer{node: n, listed: true, seenAt: time.Now()}
	}
	return nil
}

// node reads Redis again for one that is unknown, as it may have just joined.
func (c *Cluster) node(ctx context.Context, id string) *Node {
	known := func() *Node {
		c.mu.Lock()
		defer c.mu.Unlock()
		if p := c.peers[id]; p != nil {
			return p.node
		}
		return nil
	}
	if known() == nil {
		_, _, _ = c.asking.Do("peers", func() (any, error) { return nil, c.readPeers(ctx) })
	}
	return known()
}

// holder returns nil for a lease whose node is gone, or is this one after a loss.
func (c *Cluster) holder(ctx context.Context, name, value string) *Node {
	id, _, _ := strings.Cut(value, " ")
	if id == c.ID && c.owns(name) {
		return &Node{ID: c.ID}
	}
	return c.node(ctx, id)
}

// owner returns nil if the stream has none. With an error, that is not certain.
func (c *Cluster) owner(ctx context.Context, path string) (*Node, error) {
	name := c.leaseName(path)
	if c.owns(name) {
		return &Node{ID: c.ID}, nil
	}
	if s := c.sighting(name); time.Since(s.at) < sightingLife {
		return s.owner, nil
	}
	select {
	case result := <-c.asking.DoChan("owner "+name, func() (any, error) { return c.lookUp(name) }):
		owner, _ := result.Val.(*Node)
		return owner, result.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *Cluster) sighting(name string) sighting {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sightings[name]
}

// lookUp also asks the nodes that Redis cannot speak for: all while it is down,
// and those that it has lost or that cannot reach it.
func (c *Cluster) lookUp(name string) (owner *Node, err error) {
	ctx, cancel := context.WithTimeout(c.ctx, redisTimeout)
	defer cancel()
	c.mu.Lock()
	value, err := "", c.redisErr
	c.mu.Unlock()
	if err == nil {
		value, err = c.redis.Get(ctx, leaseKey+name).Result()
	}
	if errors.Is(err, redis.Nil) {
		_, err, _ = c.asking.Do("peers", func() (any, error) { return nil, c.readPeers(ctx) })
	}
	if value != "" {
		owner = c.holder(ctx, name, value)
	} else {
		owner = c.askPeers(name, err != nil)
	}
	if owner == nil && err != nil {
		return nil, errNoRedis
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, known := c.sightings[name]; owner != nil && owner.ID != c.ID && (known || len(c.sightings) < maxSightings) {
		c.sightings[name] = sighting{owner, time.Now()}
	}
	return owner, nil
}

func (c *Cluster) askPeers(name string, all bool) (owner *Node) {
	const retryAfter = 5 * time.Second
	var asked []*peer
	c.mu.Lock()
	for _, p := range c.peers {
		if all && p.listed || !p.listed && time.Since(p.failedAt) > retryAfter {
			asked = append(asked, p)
		}
	}
	c.mu.Unlock()
	ctx, cancel := context.WithTimeout(c.ctx, askTimeout)
	defer cancel()
	answers := make(chan *Node, len(asked))
	for _, p := range asked {
		go func() { answers <- c.ask(ctx, p, name) }()
	}
	for range asked {
		owner = cmp.Or(<-answers, owner)
	}
	return owner
}

func (c *Cluster) ask(ctx context.Context, p *peer, name string) *Node {
	response, err := signer{c, p.node}.get(ctx, "owner?name="+url.QueryEscape(name), nil)
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		p.failedAt = time.Now()
		return nil
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusNoContent {
		return nil
	}
	return p.node
}
