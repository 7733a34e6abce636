package auth

import (
	"context"
	"crypto/sha256"
	"net/http"
	"sync"
	"time"

	"spillway/internal/clients"
	"spillway/internal/config"
)

const (
	// visitIdle is how long a viewer may ask for nothing and still be there.
	visitIdle = 30 * time.Second
	// barredFor is how long a viewer who was disconnected stays out.
	barredFor = time.Minute
	maxVisits = 200_000
)

// visits stand in for the connection that an HLS viewer does not have.
type visits struct {
	mu  sync.Mutex // guards all, and the times in each
	all map[[sha256.Size]byte]*visit
}

type visit struct {
	decided chan struct{} // closed once grant and err are set
	grant   Grant
	err     error

	expires time.Time
	barred  bool
}

func (g *Gate) visit(ctx context.Context, r Request, rule *config.Rule, query string) (path string, _ error) {
	key := sha256.Sum256([]byte(r.Address.String() + "\n" + r.Path + "\n" + query + "\n" + r.Agent + "\n" + rule.OnPlay))
	v, isNew, err := g.visits.find(key)
	if err != nil {
		return "", err
	}
	if isNew {
		r.Disconnect = func() { g.visits.bar(v) }
		v.grant, v.err = g.admit(context.WithoutCancel(ctx), r, clients.Viewer, rule) // others may be waiting for it
		if close(v.decided); v.err != nil {
			g.visits.mu.Lock()
			delete(g.visits.all, key)
			g.visits.mu.Unlock()
		}
	}
	<-v.decided
	return v.grant.Path, v.err
}

func (vs *visits) find(key [sha256.Size]byte) (v *visit, isNew bool, _ error) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	switch v = vs.all[key]; {
	case v != nil && v.barred:
		return nil, false, forbidden("an operator has disconnected this viewer")
	case v == nil && len(vs.all) >= maxVisits:
		return nil, false, &Denial{http.StatusTooManyRequests, "there are too many HLS viewers to keep track of"}
	case v == nil:
		if v, isNew = (&visit{decided: make(chan struct{})}), true; vs.all == nil {
			vs.all = map[[sha256.Size]byte]*visit{}
		}
		vs.all[key] = v
	}
	v.expires = time.Now().Add(visitIdle)
	return v, isNew, nil
}

func (vs *visits) bar(v *visit) {
	<-v.decided
	vs.mu.Lock()
	v.barred, v.expires = true, time.Now().Add(barredFor)
	vs.mu.Unlock()
	v.grant.Done()
}

// expire ends the visits that are over by the given time.
func (vs *visits) expire(by time.Time) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	for key, v := range vs.all {
		select {
		case <-v.decided:
			if v.err == nil && by.After(v.expires) {
				delete(vs.all, key)
				v.grant.Done()
			}
		default:
		}
	}
}

// Run ends idle visits until ctx ends, and then waits for the last done hooks.
func (g *Gate) Run(ctx context.Context) {
	for tick := time.Tick(2 * time.Second); ctx.Err() == nil; {
		select {
		case now := <-tick:
			g.visits.expire(now)
		case <-ctx.Done():
		}
	}
	g.visits.expire(time.Now().Add(2 * barredFor))
	g.hooks.telling.Wait()
	g.hooks.transport().CloseIdleConnections()
}
