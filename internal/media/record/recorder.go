package record

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/remux"
)

const (
	// flushInterval is about what a crash loses.
	flushInterval = 200 * time.Millisecond
	// The disk is too slow once so much is waiting for it, or has waited so long.
	maxQueuedBytes = 64 << 20
	maxQueuedTime  = 20 * time.Second
	// itemCost is what an item holds besides its media.
	itemCost = 200
	// batchSize is worth writing without waiting for the flushInterval.
	batchSize = 1 << 20
)

var errSlowDisk = errors.New("the disk is too slow")

// item is one call of a stream's output. One field is set.
type item struct {
	source *stream.SourceInfo
	tracks []*remux.Track
	frame  *remux.Frame
	left   bool // the source has gone
	skip   bool // the frames that came next are not recorded
}

// recorder queues a stream for a goroutine that writes it, so that the stream
// never waits for the disk.
type recorder struct {
	store       *Store
	path        string
	wake        chan struct{}
	ended, done chan struct{} // of the stream, and of the writing

	mu       sync.Mutex // guards the rest
	wanted   bool
	started  bool
	queue    []item
	bytes    int
	queuedAt time.Time // of the queue's first item
	dropping bool
	problem  error
	lostAt   time.Time // when a file was last taken away
}

// Output returns what records a stream, if its rule and its publisher say so.
func (s *Store) Output(streamPath string) stream.Output {
	return &recorder{
		store: s, path: streamPath, wake: make(chan struct{}, 1), ended: make(chan struct{}), done: make(chan struct{}),
	}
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

// LostFile reports whether someone has lately deleted or moved a file that a stream was being recorded to.
func (s *Store) LostFile(streamPath string) bool {
	s.mu.Lock()
	r := s.recorders[streamPath]
	s.mu.Unlock()
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Since(r.lostAt) < time.Minute
}

func (r *recorder) OnAir(source stream.SourceInfo) {
	when := r.store.config().For(r.path).Record
	published := (!source.Yields || source.Device) && source.Protocol != "ladder" && source.Protocol != "demo"
	r.mu.Lock()
	defer r.mu.Unlock()
	requested := isNamed(source) || r.wanted && source.Role == stream.Backup
	wanted := published && (when == "always" || when == "on-request" && requested)
	if !wanted {
		r.note(item{skip: true})
	}
	r.wanted = wanted
	r.note(item{source: &source})
	if wanted && !r.started {
		r.started = true
		r.start()
	}
}

func isNamed(source stream.SourceInfo) bool {
	return source.Type == "record" || source.Type == "append"
}

// note queues what is not a frame. While frames are being dropped, only the last of each kind counts.
func (r *recorder) note(it item) {
	if !r.wanted {
		return
	}
	if r.isFull() {
		if it.source == nil && it.tracks == nil {
			return // the skip that began the dropping closes the file
		}
		skipped := len(r.queue) - 1
		for !r.queue[skipped].skip {
			skipped--
		}
		kept := slices.DeleteFunc(r.queue[skipped+1:], func(old item) bool {
			return it.source != nil || old.tracks != nil
		})
		r.queue = r.queue[:skipped+1+len(kept)]
	}
	r.push(it, 0)
}

// isFull starts the dropping of frames, which lasts until the writer takes the queue.
func (r *recorder) isFull() bool {
	if !r.dropping && len(r.queue) > 0 && (r.bytes > maxQueuedBytes || time.Since(r.queuedAt) > maxQueuedTime) {
		r.dropping, r.problem = true, errSlowDisk
		r.push(item{skip: true}, 0)
	}
	return r.dropping
}

func (r *recorder) push(it item, size int) {
	if len(r.queue) == 0 {
		r.queuedAt = time.Now()
	}
	r.queue, r.bytes = append(r.queue, it), r.bytes+size+itemCost
	if r.bytes >= batchSize || it.left {
		signal(r.wake)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (r *recorder) Begin(tracks []*remux.Track) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note(item{tracks: tracks})
}

func (r *recorder) WriteFrame(f *remux.Frame) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.wanted && !r.isFull() {
		r.push(item{frame: f}, len(f.Data))
	}
}

// Flush closes the file, so that all of it can be played while the stream waits for a source.
func (r *recorder) Flush() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note(item{left: true})
}

func (r *recorder) End() { close(r.ended) }

func (r *recorder) take() (items []item, dropped bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	items, dropped = r.queue, r.dropping
	r.queue, r.bytes, r.dropping = nil, 0, false
	return items, dropped
}

// report logs each change between working and not.
func (r *recorder) report(before, problem error) {
	r.mu.Lock()
	if !r.dropping {
		r.problem = problem
	}
	r.mu.Unlock()
	if problem != nil && before == nil {
		r.store.log.Error("recording has stopped, and resumes when it can", "stream", r.path, "cause", problem)
	} else if problem == nil && before != nil {
		r.store.log.Info("recording has resumed", "stream", r.path)
	}
}

// start writes once the path's last recorder has finished, as this one may append to its recording.
func (r *recorder) start() {
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	previous := s.recorders[r.path]
	s.recorders[r.path] = r
	contain.Recording.Of(r.path).GoIn(&s.writers, func() {
		defer close(r.done)
		defer func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			if s.recorders[r.path] == r {
				delete(s.recorders, r.path)
			}
		}()
		if previous != nil {
			<-previous.done
			previous = nil
		}
		r.write()
	})
}

func (r *recorder) write() {
	w, tick := &writer{store: r.store, path: r.path}, time.Tick(flushInterval)
	defer w.finish()
	for over := false; !over; {
		select {
		case <-tick:
		case <-r.wake:
		case <-r.ended:
			over = true
		}
		before := w.problem
		if w.checkFile() {
			r.store.log.Error("a recording has lost media, and goes on in a new file", "stream", r.path, "cause",
				errRemoved)
			r.mu.Lock()
			r.lostAt = time.Now()
			r.mu.Unlock()
		}
		items, dropped := r.take()
		for _, it := range items {
			w.contain(func() { w.handle(it) })
		}
		w.contain(w.flush)
		if dropped {
			w.problem = cmp.Or(w.problem, errSlowDisk)
		}
		r.report(before, w.problem)
	}
}
