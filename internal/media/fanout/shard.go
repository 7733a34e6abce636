package fanout

import (
	"sync"
	"sync/atomic"

	"spillway/internal/contain"
)

// shard is the viewers of one feed that one writer serves.
type shard struct {
	feed    *feed
	writer  *writer
	index   int          // of the writer
	members atomic.Int64 // including those that are catching up
	queued  bool         // guarded by the writer

	mu      sync.Mutex // guards viewers; the publisher never takes it
	viewers []*Viewer
}

// sweep is the fast path: one send for each viewer, and no waiting.
func (s *shard) sweep() {
	s.mu.Lock()
	defer s.mu.Unlock()
	l, total := s.feed.borrow(), 0
	defer s.feed.giveBack()
	b := &s.writer.batch
	defer clear(b.pieces[:]) // or it keeps the bytes of a stream that has ended
	for i := 0; i < len(s.viewers); {
		v := s.viewers[i]
		if l.ended != nil || v.hasMoved() || !v.socket.mu.TryLock() {
			s.evict(v, v.catchUp)
			continue
		}
		sent, err := v.trySend(&l, b)
		if err != nil {
			v.socket.mu.Unlock()
			v.stop.CompareAndSwap(nil, new(err))
			s.evict(v, v.catchUp)
			continue
		}
		total += sent
		if sent < b.size || b.backlog || v.offset < l.end && !v.seeking {
			s.evictLocked(v, *b, sent)
			continue
		}
		v.socket.mu.Unlock()
		i++
	}
	s.feed.broadcast.sent.Add(int64(total))
}

// evictLocked passes on the socket's lock, so that nothing gets into the middle of a frame.
func (s *shard) evictLocked(v *Viewer, b batch, sent int) {
	s.feed.loans.Add(1) // the batch outlives the sweep's loan
	s.evict(v, func() {
		if err := v.sendRest(s.feed, &b, sent); err != nil {
			v.finish(err)
			return
		}
		v.catchUp()
	})
}

// evict takes a viewer out of the sweep, and gives it a goroutine.
func (s *shard) evict(v *Viewer, run func()) {
	last := len(s.viewers) - 1
	s.viewers[last].slot = v.slot
	s.viewers[v.slot] = s.viewers[last]
	s.viewers[last] = nil
	v.slot = -1
	s.viewers = s.viewers[:last]
	contain.Viewer.GoIn(&s.writer.pool.running, run)
}

// admit puts a viewer in the sweep, unless something has happened since it saw the log.
func (s *shard) admit(v *Viewer, seen *log) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := s.feed.snapshot(); now.end != seen.end || now.ended != nil || v.stop.Load() != nil ||
		v.hasMoved() {
		return false
	}
	v.slot = len(s.viewers)
	s.viewers = append(s.viewers, v)
	return true
}
