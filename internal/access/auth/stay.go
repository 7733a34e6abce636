package auth

import (
	"context"
	"fmt"
	"net/url"
	"time"

	"spillway/internal/contain"
	"spillway/internal/observe/logs"
)

// This file ends clients that were let in, and may not stay.

// endWithToken follows each check of a connected client, as another name may have needed another token.
func (g *Gate) endWithToken(grant *Grant) {
	s, id, disconnect := grant.stay, grant.Client, grant.request.Disconnect
	if s == nil || grant.ends.IsZero() {
		return
	}
	g.notices.mu.Lock()
	defer g.notices.mu.Unlock()
	if s.expiry != nil {
		s.expiry.Stop()
	}
	if !s.over {
		s.expiry = contain.Task.After(time.Until(grant.ends), func() {
			g.Log.Info("a client was disconnected", "client", id, "cause", "its token has expired")
			disconnect()
		})
	}
}

// keepAsking is called with notices.mu held. One missed answer is forgiven, so that a back end can restart.
func (g *Gate) keepAsking(s *stay, about notice, id string, disconnect func()) {
	n, call, began, misses := &g.notices, about.call, time.Now(), 0
	var timer *time.Timer
	ask := func() (refusal error) {
		form, _ := url.ParseQuery(about.form) // it is our own
		form.Set("time", fmt.Sprint(int(time.Since(began).Seconds())))
		form.Set("timestamp", fmt.Sprint(uint32(time.Since(began).Milliseconds())))
		a, err := g.post(context.Background(), call.update, call, "update_"+call.name, form.Encode())
		if err == nil {
			misses = 0
			return g.refusal(a, call.update, call)
		}
		g.Log.Error("the on-update hook failed", "hook", logs.Host(call.update), "client", id, "cause", err)
		if misses++; misses > 1 {
			return forbidden("the back end gave no answer twice")
		}
		return nil
	}
	timer = contain.Task.After(call.interval, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if s.over {
			return
		}
		contain.Task.Ending(func(error) { disconnect() }).GoIn(&n.sending, func() {
			if err := ask(); err != nil {
				g.Log.Warn("a client was disconnected", "client", id, "cause", err)
				disconnect()
				return
			}
			n.mu.Lock()
			defer n.mu.Unlock()
			if !s.over {
				timer.Reset(call.interval)
			}
		})
	})
	s.updates = append(s.updates, timer)
}
