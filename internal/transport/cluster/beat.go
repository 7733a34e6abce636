package cluster

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"spillway/internal/contain"
	"spillway/internal/transport/cluster/redisconn"
)

// maxCauses bounds the different errors that are logged of one outage.
const maxCauses = 8

// beat renews the leases and this node's record, and reads the other nodes'.
func (c *Cluster) beat() {
	began := time.Now()
	unused := c.sweep()
	var renewals map[string]renewal
	clients, err := c.redis.Clients()
	if err == nil {
		renewals, err = c.renew(clients, unused)
	}
	if err != nil && time.Since(began) > 2*redisconn.Timeout {
		return // this node was frozen, which says nothing of Redis
	}
	c.settle(began, renewals)
	if err == nil {
		reading := time.Now()
		if err = c.readPeers(clients.Pulse, clients.Prefix); time.Since(reading) > 2*redisconn.Timeout {
			return
		}
	}
	if err != nil {
		err = c.redis.Failed(err)
	}
	c.report(err)
}

// sweep forgets what is no longer of use, and returns the leases among that.
func (c *Cluster) sweep() map[string]*lease {
	unused := map[string]*lease{}
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, l := range c.leases {
		if !c.inUse(name, l) {
			unused[name] = l
			delete(c.leases, name)
		}
	}
	maps.DeleteFunc(c.cachedLeases, func(_ string, s cachedLease) bool { return time.Since(s.at) > leaseCacheMemory })
	return unused
}

type renewal struct {
	lease *lease
	// answer is the value of whoever holds the lease.
	answer *redis.Cmd
}

func (c *Cluster) renew(clients *redisconn.Clients, unused map[string]*lease) (map[string]renewal, error) {
	ctx, cancel := context.WithTimeout(c.ctx, redisconn.Timeout)
	defer cancel()
	record, _ := json.Marshal(c.self()) // strings and numbers always encode
	pipe, renewals := clients.Pulse.Pipeline(), map[string]renewal{}
	for name, l := range unused {
		l.release(ctx, pipe, clients.Prefix+leaseKey+name)
	}
	c.mu.Lock()
	if c.lastClients != nil && c.lastClients != clients { // a failover may have lost the last writes
		c.redisBack = time.Now()
	}
	c.lastClients = clients
	// A stream that began in an outage lets those that ran before it have their names back first.
	waits := c.redisErr != nil || time.Since(c.redisBack) < leaseLife
	for name, l := range c.leases {
		if l.yielded == nil {
			renewals[name] = renewal{l, l.hold(ctx, pipe, clients.Prefix+leaseKey+name, l.provisional && waits)}
		}
	}
	c.mu.Unlock()
	pipe.Set(ctx, clients.Prefix+nodeKey+c.ID, record, leaseLife)
	pipe.SAdd(ctx, clients.Prefix+nodesKey, c.ID)
	_, err := pipe.Exec(ctx)
	return renewals, err
}

// settle extends the leases that Redis has renewed, and gives up those that another node holds.
func (c *Cluster) settle(began time.Time, renewals map[string]renewal) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, r := range renewals {
		held, err := r.answer.Text()
		switch l := r.lease; {
		case err != nil || held == "" || c.leases[name] != l: // no answer, or claimed anew since
		case held == l.value:
			l.validUntil, l.provisional = began.Add(leaseLife), false
		default:
			l.yielded = make(chan struct{})
			contain.Task.Of(name).GoIn(&c.links, func() { c.yield(name, l, held) })
		}
	}
}

// report ends a beat, and logs each cause of an outage once.
func (c *Cluster) report(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.ctx.Err() != nil:
	case err != nil && len(c.causes) < maxCauses && !slices.Contains(c.causes, err.Error()):
		c.Log.Error("Redis cannot be used; streams go on, and new ones start on their own node", "cause", err)
		c.causes = append(c.causes, err.Error())
	case err == nil && c.redisErr != nil:
		c.Log.Info("Redis is back")
		c.redisBack, c.causes = time.Now(), nil
	}
	close(c.beaten)
	c.redisErr, c.beaten = err, make(chan struct{})
}

// clients spares a request the wait for a Redis that has failed the last beat.
func (c *Cluster) clients() (*redisconn.Clients, error) {
	c.mu.Lock()
	err := c.redisErr
	c.mu.Unlock()
	if err != nil {
		return nil, err
	}
	return c.redis.Clients()
}
