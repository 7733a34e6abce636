package stream

import (
	"time"

	"spillway/remux"
)

// Output is something that a stream has for its whole life, such as its playlists or its recorder. It subscribes to
// [Stream.Frames] for as long as it needs them. The stream knows no output by name: see [OutputOf].
type Output interface {
	// Reconcile makes the output match the settings. It is called when a source connects, just before one goes on
	// air, and after the settings have changed. The source is nil while none is on air.
	// The stream's lock is held, so it must not wait.
	Reconcile(source *SourceInfo)
	// Usage may be called by any goroutine, with or without the stream's lock, and is called at least once a second.
	Usage() Usage
}

// Usage is what an output serves and holds.
type Usage struct {
	// Readers are sent each frame as it comes. Pollers make one request after another, and so are estimated.
	Readers, Pollers int
	// Polled says that there have been such requests of late.
	Polled    bool
	SentBytes int64
	// FrameBytes are the frames that it keeps, and EncodedBytes what it has made of them for its readers.
	FrameBytes, EncodedBytes int64
	// Needs is how much media it keeps once a first viewer could start, and Filling says that it has less so far.
	Needs   time.Duration
	Filling bool
	// PollInterval is the longest that a poller may leave between two requests.
	PollInterval time.Duration
	// Afterlife is how long it still has something to serve once the stream is over.
	Afterlife time.Duration
}

// Carrier is a format that not every track can be given in.
type Carrier struct {
	// Name is the one that [Track.MissingFrom] lists.
	Name    string
	Carries func(*remux.Track) bool
}

// OutputOf returns the stream's output of a type, or the zero value if it has none.
func OutputOf[T Output](s *Stream) (output T) {
	for _, o := range s.outputs {
		if output, ok := o.(T); ok {
			return output
		}
	}
	return output
}

// Frames is where a consumer subscribes.
func (s *Stream) Frames() *Distributor { return &s.timeline.out }

// Usage adds up that of the outputs. It does not take the stream's lock.
func (s *Stream) Usage() (all Usage) {
	for _, o := range s.outputs {
		u := o.Usage()
		all.Readers += u.Readers
		all.Pollers += u.Pollers
		all.Polled = all.Polled || u.Polled
		all.SentBytes += u.SentBytes
		all.FrameBytes = max(all.FrameBytes, u.FrameBytes) // they are the same frames
		all.EncodedBytes += u.EncodedBytes
		all.Needs = max(all.Needs, u.Needs)
		all.Filling = all.Filling || u.Filling
		all.PollInterval = max(all.PollInterval, u.PollInterval)
		all.Afterlife = max(all.Afterlife, u.Afterlife)
	}
	return all
}

// Reconcile applies the settings of the moment to every stream and its outputs.
func (h *Hub) Reconcile() {
	for _, s := range h.Streams() {
		s.locked(func() {
			s.settings = h.Settings(s.Path)
			s.reconcileOutputs()
		})
	}
}

func (s *Stream) reconcileOutputs() {
	if s.Ended() {
		return
	}
	var source *SourceInfo
	if s.onAir != nil {
		source = new(s.onAir.info)
	}
	for _, o := range s.outputs {
		o.Reconcile(source)
	}
}
