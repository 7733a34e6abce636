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
	s := &session{cluster: c, path: path, info: info}
	s.ctx, s.stop = context.WithCancel(c.ctx)
	verdict := make(chan error)
	admitted := make(chan struct{})
	defer close(admitted)
	s.start(func() {
		tell := func(err error) {
			select {
			case verdict <- err:
			case <-admitted:
				s.dismiss(err)
			}
		}
		err := s.try()
		if err != nil && !final(err) {
			tell(nil)
			err = s.route()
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
		s.Close(err)
		return nil, err
	}
	return s, nil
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
	if s := c.Hub.Find(path); info.Kind == stream.Demo && s != nil && s.Kind() == stream.Demo && !s.IsOffAir() {
		return nil, stream.ErrBusy // or the nodes' demos would replace each other without end
	}
	source, err := c.Hub.Publish(ctx, path, info)
	if err != nil {
		return nil, err
	}
	name := c.leaseName(path)
	return fenced{source, func() bool { return c.owns(name) }}, nil
}

// session is a publisher whose stream's owner may change.
type session struct {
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
func (s *session) start(work func()) {
	contain.Source.Of(s.path).Ending(s.dismiss).GoIn(&s.cluster.links, work)
}

// try offers the publisher to the present owner.
func (s *session) try() error {
	ctx, cancel := context.WithTimeout(s.ctx, ownerWait)
	defer cancel()
	var intake stream.Intake
	yielded := make(chan struct{})
	owner, err := s.cluster.claim(ctx, s.path)
	switch {
	case owner == nil:
		err = cmp.Or(err, errors.New("the stream's owner cannot be found"))
	case s.info.Route.Passes(owner.ID, s.path):
		err = stream.ErrLoop
	case owner.ID == s.cluster.ID:
		info := s.info
		info.Disconnect = func(cause error) {
			if errors.Is(cause, errLeaseLost) {
				close(yielded)
			} else if s.info.Disconnect != nil {
				s.info.Disconnect(cause)
			}
		}
		intake, err = s.cluster.publishHere(ctx, s.path, info)
	default:
		intake, err = s.dial(ctx, owner)
	}
	if err == nil {
		s.arrive(intake, yielded)
	}
	return err
}

// route tries until an owner takes the publisher or refuses it.
func (s *session) route() error {
	for deadline := time.Now().Add(ownerWait); ; {
		err := s.try()
		if err == nil || final(err) || time.Now().After(deadline) {
			return err
		}
		if !transport.Wait(s.ctx, 100*time.Millisecond) {
			return err
		}
	}
}

// dismiss disconnects a publisher that has been let in, if there is a cause.
func (s *session) dismiss(cause error) {
	if cause != nil && s.ctx.Err() == nil {
		s.cluster.Log.Warn("publisher disconnected", "stream", s.path, "address", s.info.Address, "cause", cause)
		if s.info.Disconnect != nil {
			s.info.Disconnect(cause)
		}
	}
}

func (s *session) arrive(intake stream.Intake, yielded <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		intake.Close(nil)
		return
	}
	for _, m := range s.replay.all() {
		intake.Write(m)
	}
	s.intake = intake
	if l, remote := intake.(*link); remote {
		s.start(func() { s.follow(l) })
	} else {
		s.local = true
		s.replay.trim()
		s.start(func() { s.moveAfter(yielded) })
	}
}

// moveAfter offers the publisher to the node that this one yields to, where it may be the backup or the primary.
func (s *session) moveAfter(yielded <-chan struct{}) {
	select {
	case <-yielded:
	case <-s.ctx.Done():
		return
	}
	s.mu.Lock()
	s.intake = nil
	s.local = false
	s.midway = true
	s.mu.Unlock()
	s.dismiss(s.route())
}

// follow finds the next owner once a link has ended.
func (s *session) follow(l *link) {
	err := l.run()
	s.mu.Lock()
	s.intake = nil
	s.mu.Unlock()
	if _, dismissed := errors.AsType[dismissal](err); !dismissed && s.ctx.Err() == nil {
		s.cluster.Log.Warn("the link to a stream's owner has ended", "stream", s.path, "node", l.owner.ID, "cause", err)
		err = s.route()
	}
	s.dismiss(err)
}

func (s *session) Write(m stream.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.replay.canStartAt(m) {
		s.midway = false
	} else if s.midway && len(m.Packets) > 0 && m.Packets[0].Type == remux.PacketFrames {
		return
	}
	if s.local {
		s.replay.note(m)
	} else {
		m.Packets = slices.Clone(m.Packets) // the replay and the link keep them
		s.replay.add(m, s.intake != nil)
	}
	if s.intake != nil {
		s.intake.Write(m)
	}
}

func (s *session) Close(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stop()
	if s.intake != nil {
		s.intake.Close(cause)
		s.intake = nil
	}
}
