package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"spillway/internal/transport/cluster/redisconn"
)

// Shelf keeps values and locks in Redis for a part of the server that knows no cluster. Everything on it expires.
type Shelf struct {
	cluster *Cluster
	prefix  string
}

// Shelf returns the one of that name, which all nodes share.
func (c *Cluster) Shelf(name string) Shelf { return Shelf{c, name + ":"} }

// do fails at once while Redis is known to be down.
func (s Shelf) do(ctx context.Context, key string, request func(context.Context, redis.Cmdable, string) error) error {
	clients, err := s.cluster.clients()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, redisconn.Timeout)
	defer cancel()
	if err := request(ctx, clients.Lookups, clients.Prefix+s.prefix+key); err != nil && !errors.Is(err, redis.Nil) {
		return s.cluster.redis.Failed(err)
	}
	return nil
}

// Get returns nil for a key that is not there.
func (s Shelf) Get(ctx context.Context, key string) (value []byte, err error) {
	err = s.do(ctx, key, func(ctx context.Context, r redis.Cmdable, key string) error {
		text, err := r.Get(ctx, key).Result()
		if err == nil {
			value = []byte(text)
		}
		return err
	})
	return value, err
}

// Put replaces any value that the key has.
func (s Shelf) Put(ctx context.Context, key string, value []byte, life time.Duration) error {
	return s.do(ctx, key, func(ctx context.Context, r redis.Cmdable, key string) error {
		return r.Set(ctx, key, value, life).Err()
	})
}

// Delete does not mind a key that is not there.
func (s Shelf) Delete(ctx context.Context, key string) error {
	return s.do(ctx, key, func(ctx context.Context, r redis.Cmdable, key string) error { return r.Del(ctx, key).Err() })
}

// Hold takes or prolongs a lock for this node, and reports false if another has it.
func (s Shelf) Hold(ctx context.Context, key string, life time.Duration) (held bool, err error) {
	err = s.do(ctx, key, func(ctx context.Context, r redis.Cmdable, key string) error {
		holder, err := holdScript.Eval(ctx, r, []string{key}, s.cluster.ID, life.Milliseconds(), false).Text()
		held = holder == s.cluster.ID
		return err
	})
	return held, err
}

// Release leaves another node's lock alone.
func (s Shelf) Release(ctx context.Context, key string) error {
	return s.do(ctx, key, func(ctx context.Context, r redis.Cmdable, key string) error {
		return releaseScript.Eval(ctx, r, []string{key}, s.cluster.ID).Err()
	})
}
