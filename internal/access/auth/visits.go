package auth

import (
	"context"
	"crypto/sha256"
	"strings"
	"sync"
	"time"

	"spillway/internal/access/clients"
)

const (
	// visitIdle is how long a viewer may ask for nothing and still be there.
	visitIdle = 30 * time.Second
	// barredFor is how long a viewer who was disconnected stays out.
	barredFor = time.Minute
	maxVisits = 200_000
	// maxPendingBytes bounds the visits that have had no media, which anyone can make for any name.
	maxPendingBytes = 8 << 20
	visitSize       = 600 // besides its forms
)

var (
	errBarred  = forbidden("this viewer has been disconnected, by an operator or the back end")
	errCrowded = noRoom("there are too many HLS viewers to keep track of")
)

type visitKey [sha256.Size]byte

// visits stand in for the connection that an HLS viewer does not have.
type visits struct {
	mu           sync.Mutex
	all          map[visitKey]*visit
	pending      map[*visit]int // those that have had no media, with their sizes
	pendingBytes int
}

type visit struct {
	key     visitKey
	session session

	decided chan struct{} // closed once the next three are set
	allowed string        // the path
	client  clients.Client
	err     error

	// The rest is guarded by visits.mu.
	expires       time.Time
	barred, ended bool
	leave         func() // nil unless the visit counts against the limits
	countedUntil  time.Time
}

// visit returns the back end's answer for one name of a viewer.
func (g *Gate) visit(ctx context.Context, a *admission, r Request, call hookCall) (*visit, error) {
	parts := []string{r.Address.String(), a.request.Path, r.Path, a.query, r.Agent, call.ask}
	v, isNew, err := g.visits.find(sha256.Sum256([]byte(strings.Join(parts, "\n"))))
	if err != nil {
		return nil, err
	}
	if isNew {
		g.decide(context.WithoutCancel(ctx), v, a, r, call) // others may be waiting for it
	}
	<-v.decided
	return v, v.err
}

func (g *Gate) decide(ctx context.Context, v *visit, a *admission, r Request, call hookCall) {
	defer close(v.decided)
	if a.id == 0 {
		a.id = g.clients.NewID()
	}
	r.Disconnect = func() { g.bar(v) }
	allowed, err := g.consult(ctx, &v.session, a.id, r, call)
	v.allowed = strings.Clone(allowed)
	v.err = err
	v.client = a.client(r, clients.Viewer, v.allowed)
	if r.Path != a.request.Path {
		v.client.Path = strings.Clone(a.path)
	}
	vs := &g.visits
	size := visitSize + g.notices.size(&v.session)
	vs.mu.Lock()
	defer vs.mu.Unlock()
	if err != nil {
		g.end(v)
		return
	}
	if vs.pendingBytes+size > maxPendingBytes {
		for other := range vs.pending {
			g.end(other) // a real one is only asked about again
		}
	}
	vs.pending[v] = size
	vs.pendingBytes += size
}

// count holds the first of a viewer's visits against the limits.
func (g *Gate) count(all []*visit) (err error) {
	g.visits.mu.Lock()
	defer g.visits.mu.Unlock()
	v := all[0]
	switch {
	case v.barred:
		return errBarred
	case v.ended: // it would never leave
		return errCrowded
	case v.leave == nil:
		if v.leave, err = g.enter(v.client); err != nil {
			return err
		}
	}
	v.countedUntil = time.Now().Add(visitIdle)
	for _, v := range all {
		g.visits.keep(v)
	}
	return nil
}

func (vs *visits) keep(v *visit) {
	vs.pendingBytes -= vs.pending[v]
	delete(vs.pending, v)
}

func (v *visit) uncount() {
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
		return nil, false, errCrowded
	case v == nil:
		if vs.all == nil {
			vs.all = map[visitKey]*visit{}
			vs.pending = map[*visit]int{}
		}
		v = &visit{key: key, decided: make(chan struct{})}
		isNew = true
		vs.all[key] = v
	}
	v.expires = time.Now().Add(visitIdle)
	return v, isNew, nil
}

// end is called with visits.mu held.
func (g *Gate) end(v *visit) {
	v.ended = true
	v.uncount()
	g.visits.keep(v)
	delete(g.visits.all, v.key)
	g.endSession(&v.session)
}

func (g *Gate) bar(v *visit) {
	g.visits.mu.Lock()
	defer g.visits.mu.Unlock()
	v.barred = true
	v.expires = time.Now().Add(barredFor)
	v.uncount()
	g.endSession(&v.session)
}

// expire ends the visits that are over by the given time.
func (g *Gate) expire(by time.Time) {
	g.visits.mu.Lock()
	defer g.visits.mu.Unlock()
	for _, v := range g.visits.all {
		select {
		case <-v.decided:
		default:
			continue
		}
		if by.After(v.expires) {
			g.end(v)
		} else if by.After(v.countedUntil) {
			v.uncount()
		}
	}
}
