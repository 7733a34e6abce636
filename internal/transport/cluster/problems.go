package cluster

// Problems are what is wrong with the cluster, as this node sees it.
type Problems struct {
	// Redis is why it cannot be used, and Sentinel why its failover would not be followed.
	Redis, Sentinel error
	// WithoutTLS has the addresses of the nodes that are too old for the TLS which this one requires.
	WithoutTLS []string
}

// Problems returns those of the moment.
func (c *Cluster) Problems() Problems {
	nodes, err := c.Nodes()
	problems := Problems{Redis: err, Sentinel: c.redis.SentinelError()}
	for _, n := range nodes {
		if c.RequireTLS && n.TLS == "" {
			problems.WithoutTLS = append(problems.WithoutTLS, n.Address)
		}
	}
	return problems
}
