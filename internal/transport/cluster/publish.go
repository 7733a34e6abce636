package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/internal/transport"
	"spillway/remux"
)

const (
	// ownerWait is how long a dead owner's lease may take to pass on.
	ownerWait = leaseLife + 3*time.Second
	// verdictWait is how long a publisher is kept from sending, in case it is to be refused.
	verdictWait = time.Second
)

// Publish sends a publisher to the stream's owner, which this node becomes if
// there is none. If another node is the owner and dies, the publisher moves on
// by itself.
//
// While the owner gives no answer the publisher is let in, and what it sends is
// kept. So the wait for a dead owner's lease also fills the next one's playlists.
func (c *Cluster) Publish(ctx context.Context, path string, info stream.SourceInfo) (stream.Intake, error) {
	if c.Hub.Draining() {
		return nil, stream.ErrDraining
	}
	r := &roamer{cluster: c, path: path, info: info}
	r.ctx, r.stop = context.WithCancel(c.ctx)
	verdict, admitted := make(chan error), make(chan struct{})
	defer close(admitted)
	r.start(func() {
		tell := func(err error) {
			select {
			case verdict <- err:
			case <-admitted:
				r.dismiss(err)
			}
		}
		err := r.try()
		if err != nil && !final(err) {
			tell(nil)
			err = r.route()
		}
		tell(err)
	})
	var err error
	select {
	case err = <-verdict:
	case <-time.After(verdictWait):
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		r.Close(err)
		return nil, err
	}
	return r, nil
}

// final reports whether an error is a refusal, and not a sign that the owner is changing.
func final(err error) bool {
	return errors.Is(err, stream.ErrBusy) || errors.Is(err, stream.ErrDraining) || errors.Is(err, errNoTLS) ||
		errors.Is(err, stream.ErrLoop)
}

// fenced writes nothing once this node's lease is gone.
type fenced struct {
	*stream.Source
	owned func() bool
}

func (f fenced) Write(m stream.Message) {
	if f.owned() {
		f.Source.Write(m)
	}
}

func (c *Cluster) publishHere(ctx context.Context, path string, info stream.SourceInfo) (stream.Intake, error) {
	if owner, err := c.claim(ctx, path); owner == nil || owner.ID != c.ID {
		return nil, cmp.Or(err, errLeaseLost)
	}
	source, err := c.Hub.Publish(ctx, path, info)
	if err != nil {
		return nil, err
	}
	name := c.leaseName(path)
	return fenced{source, func() bool { return c.owns(name) }}, nil
}

// roamer is a publisher whose stream's owner may change.
type roamer struct {
	cluster *Cluster
	path    string
	info    stream.SourceInfo
	ctx     context.Context
	stop    context.CancelFunc

	mu     sync.Mutex    // guards the rest
	intake stream.Intake // nil while there is no owner
	local  bool
	// midway drops frames until a keyframe, since those from the last one were not kept while it was local.
	midway bool
	replay replay
}

// start runs a goroutine whose panic disconnects the publisher.
func (r *roamer) start(work func()) {
	contain.Source.Of(r.path).Ending(r.dismiss).GoIn(&r.cluster.links, work)
}

// try offers the publisher to the present owner.
func (r *roamer) try() error {
	ctx, cancel := context.WithTimeout(r.ctx, ownerWait)
	defer cancel()
	var intake stream.Intake
	yielded := make(chan struct{})
	owner, err := r.cluster.claim(ctx, r.path)
	switch {
	case owner == nil:
		err = cmp.Or(err, errors.New("the stream's owner cannot be found"))
	case r.info.Route.Passes(owner.ID, r.path):
		err = stream.ErrLoop
	case owner.ID == r.cluster.ID:
		info := r.info
		info.Disconnect = func(cause error) {
			if errors.Is(cause, errLeaseLost) {
				close(yielded)
			} else if r.info.Disconnect != nil {
				r.info.Disconnect(cause)
			}
		}
		intake, err = r.cluster.publishHere(ctx, r.path, info)
	default:
		intake, err = r.dial(ctx, owner)
	}
	if err == nil {
		r.arrive(intake, yielded)
	}
	return err
}

// route tries until an owner takes the publisher or refuses it.
func (r *roamer) route() error {
	for deadline := time.Now().Add(ownerWait); ; {
		err := r.try()
		if err == nil || final(err) || time.Now().After(deadline) {
			return err
		}
		if !transport.Wait(r.ctx, 100*time.Millisecond) {
			return err
		}
	}
}

// dismiss disconnects a publisher that has been let in, if there is a cause.
func (r *roamer) dismiss(cause error) {
	if cause != nil && r.ctx.Err() == nil {
		r.cluster.Log.Warn("publisher disconnected", "stream", r.path, "address", r.info.Address, "cause", cause)
		if r.info.Disconnect != nil {
			r.info.Disconnect(cause)
		}
	}
}

func (r *roamer) arrive(intake stream.Intake, yielded <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		intake.Close(nil)
		return
	}
	for _, m := range r.replay.all() {
		intake.Write(m)
	}
	r.intake = intake
	if l, remote := intake.(*link); remote {
		r.start(func() { r.follow(l) })
	} else {
		r.local = true
		r.replay.trim()
		r.start(func() { r.moveAfter(yielded) })
	}
}

// moveAfter offers the publisher to the node that this one yields to, where it may be the backup or the primary.
func (r *roamer) moveAfter(yielded <-chan struct{}) {
	select {
	case <-yielded:
	case <-r.ctx.Done():
		return
	}
	r.mu.Lock()
	r.intake, r.local, r.midway = nil, false, true
	r.mu.Unlock()
	r.dismiss(r.route())
}

// follow finds the next owner once a link has ended.
func (r *roamer) follow(l *link) {
	err := l.run()
	r.mu.Lock()
	r.intake = nil
	r.mu.Unlock()
	if _, dismissed := errors.AsType[dismissal](err); !dismissed && r.ctx.Err() == nil {
		r.cluster.Log.Warn("the link to a stream's owner has ended", "stream", r.path, "node", l.owner.ID, "cause", err)
		err = r.route()
	}
	r.dismiss(err)
}

func (r *roamer) Write(m stream.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.replay.canStartAt(m) {
		r.midway = false
	} else if r.midway && len(m.Packets) > 0 && m.Packets[0].Type == remux.PacketFrames {
		return
	}
	if r.local {
		r.replay.note(m)
	} else {
		m.Packets = slices.Clone(m.Packets) // the replay and the link keep them
		r.replay.add(m, r.intake != nil)
	}
	if r.intake != nil {
		r.intake.Write(m)
	}
}

func (r *roamer) Close(cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stop()
	if r.intake != nil {
		r.intake.Close(cause)
		r.intake = nil
	}
}
