package auth

import (
	"context"
	"fmt"
	"net/url"
	"time"

	"spillway/internal/contain"
)

// session is a client's time on the server, as the back ends know it. It is guarded by notices.mu.
type session struct {
	promised []notice
	over     bool
	updates  []*time.Timer
	expiry   *time.Timer
}

// endSession reports that a client has left, without making anyone wait. Calling it again does nothing.
func (g *Gate) endSession(s *session) {
	n := &g.notices
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, promised := range s.promised {
		n.promisedBytes -= len(promised.form)
		g.queue(promised)
	}
	for _, timer := range append(s.updates, s.expiry) {
		if timer != nil {
			timer.Stop()
		}
	}
	*s = session{over: true}
}

// keepAsking is called with notices.mu held. One missed answer is forgiven, so that a back end can restart.
func (g *Gate) keepAsking(s *session, about notice, id string, disconnect func()) {
	n := &g.notices
	call := about.call
	began := time.Now()
	misses := 0
	var timer *time.Timer
	ask := func() (refusal error) {
		form, _ := url.ParseQuery(about.form) // it is our own
		form.Set("time", fmt.Sprint(int(time.Since(began).Seconds())))
		form.Set("timestamp", fmt.Sprint(uint32(time.Since(began).Milliseconds())))
		a, err := g.post(context.Background(), call.update, call, "update_"+call.name, form.Encode())
		if err == nil {
			misses = 0
			if a.status/100 == 3 && isLoginPage(a.location) {
				return forbidden("the on-update hook redirects to a login page; exempt its route from the login")
			}
			return g.refusal(a, call.update, call)
		}
		g.Log.Error("the on-update hook failed", "hook", hostOf(call.update), "client", id, "cause", err)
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
