package record

import (
	"errors"
	"sync"
	"time"

	"spillway/internal/stream"
	"spillway/remux"
)

const (
	// flushInterval is about what a crash loses.
	flushInterval  = 200 * time.Millisecond
	maxQueuedBytes = 64 << 20
	maxQueuedItems = 1 << 16
)

var errSlowDisk = errors.New("the disk is too slow")

// item is one call of a stream's output. One field is set.
type item struct {
	source *stream.SourceInfo
	tracks []*remux.Track
	frame  *remux.Frame
	gap    bool
}

// recorder queues a stream for a goroutine that writes it, so that the stream
// never waits for the disk.
type recorder struct {
	store *Store
	path  string
	ended chan struct{}

	mu       sync.Mutex // guards the rest
	wanted   bool
	started  bool
	queue    []item
	bytes    int
	dropping bool
	problem  error
}

// Output returns what records a stream, if its rule and its publisher say so.
func (s *Store) Output(streamPath string) stream.Output {
	return &recorder{store: s, path: streamPath, ended: make(chan struct{})}
}

// Status reports whether a stream is being recorded, and what is in the way.
func (s *Store) Status(streamPath string) (recording bool, problem error) {
	s.mu.Lock()
	r := s.recorders[streamPath]
	s.mu.Unlock()
	if r == nil {
		return false, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.wanted, r.problem
}

func (r *recorder) OnAir(source stream.SourceInfo) {
	when := r.store.config().For(r.path).Record
	r.mu.Lock()
	defer r.mu.Unlock()
	r.wanted = !source.Yields && source.Protocol != "ladder" && source.Protocol != "demo" && (when == "always" || when == "on-request" && isNamed(source))
	if r.wanted && len(r.queue) < 2*maxQueuedItems {
		r.queue = append(r.queue, item{source: &source})
	}
	if r.wanted && !r.started {
		r.started = true
		r.store.writers.Go(r.run)
	}
}

func isNamed(source stream.SourceInfo) bool {
	return source.Type == "record" || source.Type == "append"
}

func (r *recorder) Begin(tracks []*remux.Track) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := len(r.queue); r.wanted && n > 0 && (r.queue[n-1].tracks != nil || n >= 2*maxQueuedItems) {
		r.queue[n-1] = item{tracks: tracks}
	} else if r.wanted {
		r.queue = append(r.queue, item{tracks: tracks})
	}
}

func (r *recorder) WriteFrame(f *remux.Frame) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case !r.wanted || r.dropping:
	case r.bytes > maxQueuedBytes || len(r.queue) >= maxQueuedItems:
		r.dropping, r.problem, r.queue = true, errSlowDisk, append(r.queue, item{gap: true})
	default:
		r.queue, r.bytes = append(r.queue, item{frame: f}), r.bytes+len(f.Data)
	}
}

func (r *recorder) Flush() {}

func (r *recorder) End() { close(r.ended) }

func (r *recorder) take() (items []item) {
	r.mu.Lock()
	defer r.mu.Unlock()
	items, r.queue, r.bytes, r.dropping = r.queue, nil, 0, false
	return items
}

// report logs each change between working and not.
func (r *recorder) report(problem error, reported *bool) {
	r.mu.Lock()
	if !r.dropping {
		r.problem = problem
	}
	r.mu.Unlock()
	if problem != nil && !*reported {
		r.store.log.Error("recording has stopped, and resumes when it can", "stream", r.path, "cause", problem)
	} else if problem == nil && *reported {
		r.store.log.Info("recording has resumed", "stream", r.path)
	}
	*reported = problem != nil
}

func (r *recorder) run() {
	s := r.store
	s.mu.Lock()
	s.recorders[r.path] = r
	s.mu.Unlock()
	w, reported := &writer{store: s, path: r.path}, false
	for tick, over := time.Tick(flushInterval), false; !over; {
		select {
		case <-tick:
		case <-r.ended:
			over = true
		}
		for _, it := range r.take() {
			w.handle(it)
		}
		w.flush()
		r.report(w.problem, &reported)
	}
	w.finish()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recorders[r.path] == r {
		delete(s.recorders, r.path)
	}
}
