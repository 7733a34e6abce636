// Package redisconn keeps clients for whichever Redis server holds the data
// now: a single one, the master that Sentinels name, or a Redis Cluster's.
package redisconn

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"spillway/internal/config"
	"spillway/internal/contain"
)

const (
	// Timeout bounds each request, since a late answer is as bad as none.
	Timeout      = 600 * time.Millisecond
	lookInterval = 400 * time.Millisecond

	plainPrefix = "spillway:"
	// slotPrefix keeps all keys in one slot, so that they can be read together and fail together.
	slotPrefix = "spillway:{cluster}:"
)

// Clients are replaced when the data moves to another server.
type Clients struct {
	// Pulse is for the beat, which must not queue behind a crowd's Lookups.
	Pulse, Lookups redis.UniversalClient
	// Prefix starts every key.
	Prefix string

	address string // empty for a Redis Cluster, whose clients follow a failover themselves
}

func (c *Clients) close() {
	if c != nil {
		_, _ = c.Pulse.Close(), c.Lookups.Close() // nothing is lost with them
	}
}

// Conn follows the data.
type Conn struct {
	target    *config.RedisTarget
	log       *slog.Logger
	sentinels *sentinels // or nil
	doubted   atomic.Bool
	stop      context.CancelFunc
	running   sync.WaitGroup

	mu      sync.Mutex // guards the two below
	clients *Clients   // nil until Redis has been found
	lookErr error
}

type noLog struct{}

func (noLog) Printf(context.Context, string, ...any) {}

// silenceRedis leaves it to the caller to report an outage, once.
var silenceRedis = sync.OnceFunc(func() { redis.SetLogger(noLog{}) })

// Open does not need Redis to be up.
func Open(url string, log *slog.Logger) (*Conn, error) {
	target, err := config.ParseRedis(url)
	if err != nil {
		return nil, err
	}
	silenceRedis()
	o := &target.Options
	o.MaxRetries, o.DialerRetries, o.ContextTimeoutEnabled = -1, 1, true // the next beat is the retry
	o.DialTimeout, o.ReadTimeout, o.WriteTimeout = Timeout, Timeout, Timeout
	if o.TLSConfig != nil {
		if o.Dialer, err = tlsDialer(target); err != nil {
			return nil, err
		}
	}
	ctx, stop := context.WithCancel(context.Background())
	c := &Conn{target: target, log: log, stop: stop}
	if target.MasterName != "" {
		c.sentinels = newSentinels(target)
	}
	c.look(ctx)
	contain.Task.GoIn(&c.running, func() {
		for tick := time.Tick(lookInterval); ; {
			select {
			case <-tick:
			case <-ctx.Done():
				return
			}
			if c.doubted.Swap(false) || c.sentinels != nil {
				_ = contain.Task.Run(func() { c.look(ctx) })
			}
		}
	})
	return c, nil
}

// Close ends the clients too.
func (c *Conn) Close() {
	c.stop()
	c.running.Wait()
	c.clients.close()
	if c.sentinels != nil {
		c.sentinels.keep(nil)
	}
}

// Clients returns the present ones, or why there are none yet.
func (c *Conn) Clients() (*Clients, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.clients == nil {
		return nil, c.lookErr
	}
	return c.clients, nil
}

// SentinelError says why a failover would go unnoticed, while the master that was last named is still used.
func (c *Conn) SentinelError() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sentinels == nil || c.clients == nil {
		return nil
	}
	return c.lookErr
}

// Failed looks for where the data has gone, and returns the error in a form that is fit to show.
func (c *Conn) Failed(err error) error {
	clients, _ := c.Clients()
	if clients != nil && clients.address == "" {
		for _, client := range []redis.UniversalClient{clients.Pulse, clients.Lookups} {
			if cluster, ok := client.(*redis.ClusterClient); ok {
				cluster.ReloadState(context.Background()) // which it would not do for a master that is only silent
			}
		}
	} else if isFromCluster(err) {
		c.doubted.Store(true)
	}
	return c.shown(err)
}

// shown leaves out the local port, which differs each time, and the passwords, which Redis may quote.
func (c *Conn) shown(err error) error {
	text := err.Error()
	if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Source != nil {
		text = strings.Replace(text, failed.Source.String()+"->", "", 1)
	}
	text = strings.Replace(text, context.DeadlineExceeded.Error(), "no answer within "+Timeout.String(), 1)
	text, _, _ = strings.Cut(text, ", with args beginning with")
	for _, password := range []string{c.target.Options.Password, c.target.SentinelPassword} {
		if password != "" {
			text = strings.ReplaceAll(text, "'"+password+"'", "'***'")
		}
	}
	return errors.New(strings.TrimSuffix(strings.TrimSpace(text), "."))
}

func (c *Conn) look(ctx context.Context) {
	find := c.probe
	if c.sentinels != nil {
		find = c.sentinels.master
	}
	address, err := find(ctx)
	if ctx.Err() != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		if c.lookErr == nil && c.sentinels != nil && c.clients != nil {
			c.log.Warn("no Sentinel names Redis's master, so the last one stays in use", "cause", c.shown(err))
		}
		c.lookErr = c.shown(err)
		c.doubted.Store(true)
		return
	}
	if c.lookErr = nil; c.clients != nil && c.clients.address == address {
		return
	}
	if c.sentinels != nil {
		c.log.Info("Sentinel names Redis's master", "address", address)
	}
	c.clients.close()
	c.clients = &Clients{Pulse: c.client(address), Lookups: c.client(address), Prefix: plainPrefix, address: address}
	if address == "" {
		c.clients.Prefix = slotPrefix
	}
}

func (c *Conn) client(address string) redis.UniversalClient {
	o := c.target.Options
	if o.Addr = address; address != "" {
		return redis.NewClient(&o)
	}
	return redis.NewClusterClient(&redis.ClusterOptions{
		Addrs: c.target.Addresses, Username: o.Username, Password: o.Password, Dialer: o.Dialer,
		ClientName: o.ClientName, Protocol: o.Protocol, PoolSize: o.PoolSize,
		MaxRetries: o.MaxRetries, DialerRetries: o.DialerRetries, ContextTimeoutEnabled: true,
		DialTimeout: Timeout, ReadTimeout: Timeout, WriteTimeout: Timeout,
	})
}
