// Package cluster lets any node take any publisher and serve any viewer.
//
// Each stream has one owner, which holds a lease in Redis. Other nodes forward
// its publishers to the owner, pull its media from there once, and mirror its
// HLS. So takeover, standby and recording all happen in one place.
//
// Redis is a directory, and no stream waits for it. Without it, nodes ask each other and take provisional leases. TLS
// between nodes pins the keys that Redis lists, so there are no certificates to issue.
package cluster

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/internal/transport/cluster/redisconn"
	"spillway/internal/transport/relay"
)

const (
	leaseLife    = 2 * time.Second
	beatInterval = 400 * time.Millisecond
)

// Options are what a node needs.
type Options struct {
	RedisURL string
	// RequireTLS refuses to talk to another node without it.
	RequireTLS bool
	// ID and Address are this node's.
	ID, Address string
	Hub         *stream.Hub
	Config      func() *config.Config
	Log         *slog.Logger
}

// Cluster is this node's part in one.
type Cluster struct {
	Options
	redis     *redisconn.Conn
	key       ed25519.PrivateKey
	transport *http.Transport
	startedAt time.Time
	asking    singleflight.Group
	mirror    mirror
	links     sync.WaitGroup

	tls             *tls.Config
	secureTransport *http.Transport
	upgraded        *handOver

	ctx  context.Context // ends at Close
	stop context.CancelFunc

	mu           sync.Mutex // guards the rest
	leases       map[string]*lease
	peers        map[string]*peer
	cachedLeases map[string]cachedLease
	redisErr     error              // of the last beat
	causes       []string           // that have been logged of this outage
	redisBack    time.Time          // when the last outage or failover ended
	lastClients  *redisconn.Clients // of the last beat
	beaten       chan struct{}      // closed after each beat
}

// New does not need Redis to be up.
func New(options Options) (*Cluster, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, fmt.Errorf("making the node's key: %w", err)
	}
	c := &Cluster{
		Options: options, key: key, startedAt: time.Now(),
		leases: map[string]*lease{}, peers: map[string]*peer{}, cachedLeases: map[string]cachedLease{},
		beaten: make(chan struct{}),
		transport: &http.Transport{
			DialContext: (&net.Dialer{Timeout: time.Second}).DialContext, DisableCompression: true,
			MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second,
		},
	}
	if c.redis, err = redisconn.Open(options.RedisURL, options.Log); err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	c.ctx, c.stop = context.WithCancel(context.Background())
	if err := c.startTLS(); err != nil {
		c.redis.Close()
		return nil, err
	}
	c.beat()
	contain.Task.GoIn(&c.links, func() {
		for tick := time.Tick(beatInterval); c.ctx.Err() == nil; {
			select {
			case <-tick:
				_ = contain.Task.Run(c.beat)
				c.mirror.expire(c.Hub.Shrunk())
			case <-c.ctx.Done():
			}
		}
	})
	return c, nil
}

// Close gives up the leases, so that other nodes can take over at once.
func (c *Cluster) Close() {
	c.stop()
	c.links.Wait()
	c.transport.CloseIdleConnections()
	c.secureTransport.CloseIdleConnections()
	defer c.redis.Close()
	clients, err := c.redis.Clients()
	if err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), redisconn.Timeout/3)
	defer cancel()
	pipe := clients.Pulse.Pipeline()
	c.mu.Lock()
	for name, l := range c.leases {
		l.release(ctx, pipe, clients.Prefix+leaseKey+name)
	}
	clear(c.leases)
	c.mu.Unlock()
	pipe.Del(ctx, clients.Prefix+nodeKey+c.ID)
	_, _ = pipe.Exec(ctx) // they expire anyway
}

// leaseName keeps the renditions of a ladder on one node, which can then join them.
func (c *Cluster) leaseName(path string) string {
	for settings := c.Config(); ; {
		ladder, _, ok := settings.Ladder(path)
		if !ok {
			return path
		}
		path = ladder
	}
}

// Origins returns the stream's owner, if that is another node. If there is
// none, this node becomes the one that pulls from the outside origins.
func (c *Cluster) Origins(ctx context.Context, path string, outside []relay.Origin) []relay.Origin {
	find := c.owner
	if len(outside) > 0 {
		find = c.claim
	}
	switch owner, _ := find(ctx, path); {
	case owner == nil:
		return nil
	case owner.ID == c.ID:
		return outside
	default:
		url := "http://" + owner.Address + routePrefix + "flv"
		if c.encrypts(owner) {
			url = "https://" + owner.Address + routePrefix + "flv"
		}
		isGone := func(ctx context.Context) bool { return c.hasLost(ctx, owner, path) }
		return []relay.Origin{{URL: url, Node: signer{c, owner}, OwnNames: []string{path}, IsGone: isGone}}
	}
}
