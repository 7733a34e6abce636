package auth

import (
	"strings"
	"sync/atomic"
	"time"

	"spillway/internal/access/clients"
	"spillway/internal/contain"
)

// connection is what a publisher or a connected viewer holds until it leaves. It refers to nothing of the request.
type connection struct {
	gate    *Gate
	session session
	leave   func() // nil until it counts against the limits
	closed  atomic.Bool
}

// register lists a client that has passed its checks, if the limits allow.
func (c *connection) register(a *admission, kind clients.Kind) (err error) {
	a.path = strings.Clone(a.path) // so that it keeps none of the request alive
	if c.leave, err = c.gate.enter(a.client(a.request, kind, a.path)); err == nil {
		c.endWithToken(a)
	}
	return err
}

// Close frees the client's place under the limits, and has the done hooks told. It does not wait, and does nothing
// the second time or for a viewer who is not connected.
func (c *connection) Close() {
	if c == nil || c.closed.Swap(true) {
		return
	}
	if c.leave != nil {
		c.leave()
	}
	c.gate.endSession(&c.session)
}

func (c *connection) isClosed() bool { return c != nil && c.closed.Load() }

// endWithToken follows each check, as another name may have needed another token.
func (c *connection) endWithToken(a *admission) {
	if a.ends.IsZero() {
		return
	}
	g := c.gate
	id := a.id
	disconnect := a.request.Disconnect
	g.notices.mu.Lock()
	defer g.notices.mu.Unlock()
	if c.session.expiry != nil {
		c.session.expiry.Stop()
	}
	if !c.session.over {
		c.session.expiry = contain.Task.After(time.Until(a.ends), func() {
			g.Log.Info("a client was disconnected", "client", id, "cause", "its token has expired")
			disconnect()
		})
	}
}
