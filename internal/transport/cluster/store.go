package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"spillway/internal/transport/cluster/redisconn"
)

// SharedStore keeps values and locks in Redis for a part of the server that knows no cluster. All in it expires.
type SharedStore struct {
	cluster *Cluster
	prefix  string
}

// SharedStore returns the one of that name, which all nodes share.
func (c *Cluster) SharedStore(name string) SharedStore { return SharedStore{c, name + ":"} }

type storeRequest func(ctx context.Context, client redis.Cmdable, key string) error

// do fails at once while Redis is known to be down.
func (s SharedStore) do(ctx context.Context, key string, request storeRequest) error {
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
func (s SharedStore) Get(ctx context.Context, key string) (value []byte, err error) {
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
func (s SharedStore) Put(ctx context.Context, key string, value []byte, life time.Duration) error {
	return s.do(ctx, key, func(ctx context.Context, r redis.Cmdable, key string) error {
		return r.Set(ctx, key, value, life).Err()
	})
}

// Delete does not mind a key that is not there.
func (s SharedStore) Delete(ctx context.Context, key string) error {
	return s.do(ctx, key, func(ctx context.Context, r redis.Cmdable, key string) error { return r.Del(ctx, key).Err() })
}

// Hold takes or prolongs a lock for this node, and reports false if another has it.
func (s SharedStore) Hold(ctx context.Context, key string, life time.Duration) (held bool, err error) {
	err = s.do(ctx, key, func(ctx context.Context, r redis.Cmdable, key string) error {
		holder, err := holdScript.Eval(ctx, r, []string{key}, s.cluster.ID, life.Milliseconds(), false).Text()
		held = holder == s.cluster.ID
		return err
	})
	return held, err
}

// Release leaves another node's lock alone.
func (s SharedStore) Release(ctx context.Context, key string) error {
	return s.do(ctx, key, func(ctx context.Context, r redis.Cmdable, key string) error {
		return releaseScript.Eval(ctx, r, []string{key}, s.cluster.ID).Err()
	})
}
