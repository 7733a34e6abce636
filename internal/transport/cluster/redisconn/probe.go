package redisconn

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"spillway/internal/contain"

	"github.com/redis/go-redis/v9"
)

// probe returns the address of a single server, or none for a Redis Cluster. It tells
// them apart by a command that a node needs anyway, so that it takes no more permissions.
func (c *Conn) probe(ctx context.Context) (address string, _ error) {
	addresses := c.target.Addresses
	errs := askAll(ctx, addresses, func(ctx context.Context, address string) error {
		client := c.client(address)
		defer client.Close()
		return client.MGet(ctx, plainPrefix+"a", plainPrefix+"b").Err() // in two slots
	})
	switch err := mostTelling(errs); {
	case slices.ContainsFunc(errs, isFromCluster):
		return "", nil
	case slices.Contains(errs, nil) && len(addresses) > 1:
		return "", errors.New("the URL lists several servers, which are not in cluster mode; " +
			"list Sentinels and add ?master_name=NAME, or name one server")
	case redis.HasErrorPrefix(err, "unknown command"):
		return "", fmt.Errorf("if this is a Sentinel, add ?master_name=NAME to the URL: %w", err)
	default:
		return addresses[0], err
	}
}

func isFromCluster(err error) bool {
	return slices.ContainsFunc([]string{"CROSSSLOT", "MOVED", "CLUSTERDOWN"}, func(code string) bool {
		return redis.HasErrorPrefix(err, code)
	})
}

// askAll asks at once, so that a silent server does not use up the others' time.
func askAll[T any](ctx context.Context, addresses []string, ask func(context.Context, string) T) []T {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	answers := make([]T, len(addresses))
	var asking sync.WaitGroup
	for i, address := range addresses {
		contain.Task.GoIn(&asking, func() { answers[i] = ask(ctx, address) })
	}
	asking.Wait()
	return answers
}

// mostTelling prefers a server's own word to a failed connection.
func mostTelling(errs []error) error {
	for _, err := range errs {
		if _, answered := errors.AsType[redis.Error](err); answered {
			return err
		}
	}
	return errs[0]
}
