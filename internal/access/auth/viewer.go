package auth

import (
	"context"
	"errors"
	"slices"
	"time"

	"spillway/internal/access/clients"
	"spillway/internal/media/stream"
	"spillway/remux"
)

// Presence says how the server knows that a viewer is there.
type Presence uint8

// A viewer who is not Connected makes one request after another, as for HLS, and each is admitted by itself. Requests
// that are alike are one visit to the hooks and the limits, which ends when they cease.
const (
	// Connected counts against the limits from its admission until it is closed.
	Connected Presence = iota
	// Joining is the request with which a player starts. Where viewers are not told apart, only it shows a new one.
	Joining
	// Reloading is a request that only a player which has been watching makes. After a restart it waits for the stream.
	Reloading
	// Fetching is any other request.
	Fetching
)

var errClosed = forbidden("the viewer has left")

// Viewer has been admitted to a path. Each method that gives media, or tells of it, first applies the guards of all
// the names that it has, and returns a [*Denial] if one refuses.
//
// One goroutine at a time may use a Viewer, but any may close it. The method value v.Close keeps none of the request
// alive, so a viewer that needs nothing else should keep only that.
type Viewer struct {
	*connection // nil unless it is Connected
	admission
	gate *Gate
}

// Play admits a viewer, who must be closed if it is [Connected]. Any error is a [*Denial], and has been logged.
func (g *Gate) Play(ctx context.Context, r Request) (*Viewer, error) {
	v := &Viewer{gate: g, admission: admission{request: r, path: r.Path}}
	if r.Presence == Connected {
		v.connection = &connection{gate: g}
		v.id = g.clients.NewID()
	}
	err := v.admit(ctx)
	if err == nil && v.connection != nil {
		err = v.register(&v.admission, clients.Viewer)
	}
	if err != nil {
		v.Close()
		return nil, v.refuse(err)
	}
	return v, nil
}

func (v *Viewer) refuse(err error) error {
	if denial, ok := errors.AsType[*Denial](err); ok {
		err = &Denial{Status: denial.Status, Reason: denial.Reason, Audience: v.audience}
	}
	return v.gate.refuse(err, clients.Viewer, &v.admission)
}

// Path is the one asked for, unless a hook has chosen another.
func (v *Viewer) Path() string { return v.path }

// Query is what the next requests of a viewer who is not connected must carry. Each other method may add to it.
func (v *Viewer) Query() string { return v.query }

// Audience says who else may have the answer. Each other method may narrow it.
func (v *Viewer) Audience() Audience { return v.audience }

// Stream returns the live stream, which may have ended lately, and has it pulled if need be.
func (v *Viewer) Stream(ctx context.Context) (*stream.Stream, error) {
	s, err := v.open(ctx)
	if err == nil {
		err = v.count()
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Status describes the live stream. Like Keyframe and Names, it takes no other viewer's place.
func (v *Viewer) Status(ctx context.Context) (stream.Status, error) {
	s, err := v.open(ctx)
	if err != nil {
		return stream.Status{}, err
	}
	return s.Status(), nil
}

// Keyframe returns the live stream's newest, which must not be changed, or nil if it has none.
func (v *Viewer) Keyframe(ctx context.Context) (*remux.Frame, error) {
	const patience = 5 * time.Second // for a pull that this viewer has started
	s, err := v.open(ctx)
	if err != nil {
		return nil, err
	}
	for began := time.Now(); s.State() == stream.Starting && time.Since(began) < patience && ctx.Err() == nil; {
		time.Sleep(50 * time.Millisecond)
	}
	if err := v.passAll(ctx, s.Names()); err != nil { // it may have gained one meanwhile
		return nil, err
	}
	return s.Frames().Keyframe(), nil
}

// Names returns the path, and then the live stream's other names. It starts no pull. For a stream that is not here,
// they are all that it could come to have.
func (v *Viewer) Names(ctx context.Context) ([]string, error) {
	if s := v.gate.media.Hub.Find(v.path); s != nil {
		names := s.Names()
		return append([]string{v.path}, names...), v.passAll(ctx, names)
	}
	settings := v.gate.Config()
	return slices.Concat([]string{v.path}, settings.PulledNames(v.path), settings.Renditions(v.path)), v.passPulled(ctx)
}

func (v *Viewer) open(ctx context.Context) (*stream.Stream, error) {
	if v.isClosed() {
		return nil, errClosed
	}
	if err := v.passPulled(ctx); err != nil {
		return nil, err
	}
	hub := v.gate.media.Hub
	s, err := hub.Open(ctx, v.path, v.request.Via)
	if v.request.Presence == Reloading && errors.Is(err, stream.ErrAbsent) {
		if back, waitErr := hub.AwaitReturn(ctx, v.path); back != nil || waitErr != nil {
			s, err = back, waitErr
		}
	}
	if err != nil {
		return nil, err
	}
	return s, v.passAll(ctx, s.Names())
}

// count holds a viewer who is not connected against the limits. It comes last, so that a page, or a request for an
// absent stream, takes nobody's place.
func (v *Viewer) count() error {
	g := v.gate
	switch r := &v.request; {
	case len(v.visits) > 0:
		return v.refuse(g.count(v.visits))
	case r.Presence == Joining && !fromCDN(g.Config().For(r.Path), r):
		newcomer := clients.Client{Kind: clients.Viewer, Protocol: r.Protocol, Path: v.path}
		return v.refuse(overLimit(g.clients.Fits(newcomer)))
	}
	return nil
}

// Remote is a viewer's right to have media fetched from the node of the cluster that owns its stream.
type Remote struct{ viewer *Viewer }

// Remote applies the guards that can be known before the stream's owner is asked, which may start a pull.
func (v *Viewer) Remote(ctx context.Context) (Remote, error) {
	if v.isClosed() {
		return Remote{}, errClosed
	}
	if err := v.passPulled(ctx); err != nil {
		return Remote{}, err
	}
	return Remote{v}, nil
}

// Path is that of the stream.
func (r Remote) Path() string { return r.viewer.path }

// Admit is given the names that came with the media, before any of that is sent. It returns [Viewer.Query].
func (r Remote) Admit(ctx context.Context, names []string) (query string, err error) {
	if err = r.viewer.passAll(ctx, names); err == nil {
		err = r.viewer.count()
	}
	return r.viewer.query, err
}
