package auth

import (
	"context"
	"crypto/sha256"
	"net/http"
	"strings"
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

var errBarred = forbidden("an operator has disconnected this viewer")

type visitKey [sha256.Size]byte

// visits stand in for the connection that an HLS viewer does not have.
type visits struct {
	mu  sync.Mutex
	all map[visitKey]*visit
}

type visit struct {
	decided chan struct{} // closed once the next three are set
	client  clients.Client
	tell    func() // the done hooks, once
	err     error

	// The rest is guarded by visits.mu.
	expires     time.Time
	barred      bool
	leave       func() // nil unless the visit counts against the limits
	seatExpires time.Time
}

func (g *Gate) visit(ctx context.Context, r Request, rule *config.Rule, query string) (*visit, error) {
	key := sha256.Sum256([]byte(r.Address.String() + "\n" + r.Path + "\n" + query + "\n" + r.Agent + "\n" + rule.OnPlay))
	v, isNew, err := g.visits.find(key)
	if err != nil {
		return nil, err
	}
	if isNew {
		g.decide(context.WithoutCancel(ctx), v, r, rule) // others may be waiting for it
		if v.err != nil {
			g.visits.forget(key)
		}
	}
	<-v.decided
	return v, v.err
}

func (g *Gate) decide(ctx context.Context, v *visit, r Request, rule *config.Rule) {
	defer close(v.decided)
	call := callFor(clients.Viewer, rule)
	form := g.form(r, call)
	streamPath, err := g.ask(ctx, call, form, r.Path)
	r.Agent, r.Disconnect = clients.ShortAgent(r.Agent), func() { g.visits.bar(v) }
	v.client, v.err = r.client(clients.Viewer, strings.Clone(streamPath)), err
	v.tell = sync.OnceFunc(func() { g.tell(call, form) })
}

func (g *Gate) seat(v *visit) (err error) {
	g.visits.mu.Lock()
	defer g.visits.mu.Unlock()
	now := time.Now()
	switch {
	case v.barred:
		return errBarred
	case now.After(v.expires): // it may have been forgotten, and would then never leave
	case v.leave == nil:
		v.leave, err = g.enter(v.client)
	}
	v.seatExpires = now.Add(visitIdle)
	return err
}

func (v *visit) unseat() {
	if v.leave != nil {
		v.leave()
		v.leave = nil
	}
}

func (vs *visits) find(key visitKey) (v *visit, isNew bool, _ error) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	v = vs.all[key]
	switch {
	case v != nil && v.barred:
		return nil, false, errBarred
	case v == nil && len(vs.all) >= maxVisits:
		return nil, false, &Denial{http.StatusTooManyRequests, "there are too many HLS viewers to keep track of"}
	case v == nil:
		if vs.all == nil {
			vs.all = map[visitKey]*visit{}
		}
		v, isNew = &visit{decided: make(chan struct{})}, true
		vs.all[key] = v
	}
	v.expires = time.Now().Add(visitIdle)
	return v, isNew, nil
}

func (vs *visits) forget(key visitKey) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	delete(vs.all, key)
}

func (vs *visits) bar(v *visit) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	v.barred, v.expires = true, time.Now().Add(barredFor)
	v.unseat()
	v.tell()
}

// expire ends the visits that are over by the given time.
func (vs *visits) expire(by time.Time) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	for key, v := range vs.all {
		select {
		case <-v.decided:
		default:
			continue
		}
		if by.After(v.seatExpires) || by.After(v.expires) {
			v.unseat()
		}
		if v.err == nil && by.After(v.expires) {
			delete(vs.all, key)
			v.tell()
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
