package record

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
)

// flushInterval is about what a crash loses.
const flushInterval = 200 * time.Millisecond

var errSlowDisk = errors.New("the disk is too slow")

// recorder is a stream's output. From the first source that is to be recorded, it has a queued subscription and a
// goroutine that writes it, so that the stream never waits for the disk.
type recorder struct {
	store  *Store
	path   string
	frames *stream.Distributor
	done   chan struct{} // closed when the writing has ended
	// subscription is set once, with the stream's lock held, before the store lists the recorder.
	subscription *stream.Subscription

	mu      sync.Mutex // guards the rest
	wanted  bool
	problem error
	lostAt  time.Time // when a file was last taken away
}

// Output returns what records a stream's frames, while its rule and its source say so.
func (s *Store) Output(streamPath string, frames *stream.Distributor) stream.Output {
	return &recorder{store: s, path: streamPath, frames: frames, done: make(chan struct{})}
}

func (s *Store) recorderOf(streamPath string) *recorder {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.recorders[streamPath]
}

// Status reports whether a stream is being recorded, and what is in the way.
func (s *Store) Status(streamPath string) (recording bool, problem error) {
	r := s.recorderOf(streamPath)
	if r == nil {
		return false, nil
	}
	behind := r.subscription.IsBehind() // as its goroutine may be stuck on the disk
	r.mu.Lock()
	defer r.mu.Unlock()
	if behind && r.wanted {
		return true, errSlowDisk
	}
	return r.wanted, r.problem
}

// Stopped returns how many streams should be recorded and are not, and what is in the way of the first.
func (s *Store) Stopped() (count int, cause error) {
	s.mu.Lock()
	paths := slices.Sorted(maps.Keys(s.recorders))
	s.mu.Unlock()
	for _, path := range paths {
		if recording, problem := s.Status(path); recording && problem != nil {
			count++
			cause = cmp.Or(cause, problem)
		}
	}
	return count, cause
}

// LostFile reports whether someone has lately deleted or moved a file that a stream was being recorded to.
func (s *Store) LostFile(streamPath string) bool {
	r := s.recorderOf(streamPath)
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Since(r.lostAt) < time.Minute
}

func (*recorder) Usage() stream.Usage { return stream.Usage{} }

// Reconcile only starts the recorder, which from then on follows the sources and the settings by itself.
func (r *recorder) Reconcile(source *stream.SourceInfo) {
	if r.subscription != nil || source == nil || !r.wants(*source, false) {
		return
	}
	r.wanted = true
	scope := contain.Recording.Of(r.path)
	to := &subscriber{recorder: r, writer: writer{store: r.store, path: r.path}}
	r.subscription = r.frames.Queue(to, stream.FromNow, scope)
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	previous := s.recorders[r.path]
	s.recorders[r.path] = r
	scope.GoIn(&s.writers, func() {
		defer r.finish()
		if previous != nil { // this one may append to its recording
			<-previous.done
			previous = nil
		}
		to.run()
	})
}

// wants lets a backup go on with a recording that the primary has asked for.
func (r *recorder) wants(source stream.SourceInfo, wasRequested bool) bool {
	when := r.store.config().For(r.path).Record
	requested := isNamed(source) || wasRequested && source.Role == stream.Backup
	return source.Kind.IsRecorded() && (when == "always" || when == "on-request" && requested)
}

func isNamed(source stream.SourceInfo) bool {
	return source.Type == "record" || source.Type == "append"
}

func (r *recorder) finish() {
	defer close(r.done)
	r.subscription.Cancel()
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recorders[r.path] == r {
		delete(s.recorders, r.path)
	}
}

func (r *recorder) set(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
