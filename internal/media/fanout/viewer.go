package fanout

import (
	"sync/atomic"
	"time"

	"spillway/internal/contain"
)

// Viewer is one socket's place in a feed. At any time it belongs either to its
// shard's sweep or to one goroutine that is catching it up.
type Viewer struct {
	group  *group
	shard  atomic.Pointer[shard] // changed only by the goroutine that catches it up
	socket *Socket
	onEnd  func(cause error)

	offset  int64   // always between two frames
	seeking bool    // waits for an entry point at or after offset
	first   *ticket // nil once the header has been sent

	skipped atomic.Int64 // bytes that it was too slow for

	slot int // in the shard's list, or -1; guarded by its lock
	stop atomic.Pointer[error]
}

// SkipCache makes the viewer wait for the next keyframe. Call it before Start.
func (v *Viewer) SkipCache() { v.restart(true) }

func (v *Viewer) restart(skipCache bool) {
	f := v.group.lock()
	defer f.mu.Unlock()
	newest := f.log.entry
	if skipCache {
		newest = nil
	}
	v.first = v.group.ticket(newest)
}

// Time returns one that is no earlier than the last that the viewer was sent.
func (v *Viewer) Time() time.Duration { return v.group.feed.Load().snapshot().time }

// SkippedBytes returns how much the viewer has missed by falling behind.
func (v *Viewer) SkippedBytes() int64 { return v.skipped.Load() }

// Start begins sending. onEnd is called once, on a goroutine of its own, when
// nothing more will be written.
func (v *Viewer) Start(socket *Socket, onEnd func(cause error)) {
	v.socket = socket
	v.onEnd = onEnd
	contain.Viewer.GoIn(&v.shard.Load().writer.pool.running, v.catchUp)
}

// Discard gives up a viewer that was never started.
func (v *Viewer) Discard() {
	v.shard.Load().feed.broadcast.viewers.Add(-1)
	v.leave()
}

func (v *Viewer) leave() {
	s := v.shard.Load()
	s.members.Add(-1)
	s.writer.count(-1)
	v.group.leave()
}

func (v *Viewer) enter(s *shard) {
	v.shard.Store(s)
	s.members.Add(1)
	s.writer.count(1)
}

// hasMoved reports whether the viewer's feed has been split, so that a log which was borrowed before this call may
// hold another format's bytes.
func (v *Viewer) hasMoved() bool { return v.group.feed.Load() != v.shard.Load().feed }

// borrow returns the viewer's feed and its log, which must be given back. It moves the viewer there if need be.
func (v *Viewer) borrow() (*feed, log) {
	for {
		s := v.shard.Load()
		l := s.feed.borrow()
		if !v.hasMoved() {
			return s.feed, l
		}
		s.feed.giveBack()
		next := v.group.feed.Load().shards[s.index]
		next.members.Add(1)
		s.members.Add(-1)
		v.shard.Store(next)
	}
}

// Stop ends a started viewer after the write that is under way. To cut that
// short, close the connection.
func (v *Viewer) Stop(cause error) {
	v.stop.CompareAndSwap(nil, &cause)
	s := v.shard.Load() // if it moves now, the next shard does not admit it
	s.mu.Lock()
	defer s.mu.Unlock()
	if v.slot >= 0 {
		s.evict(v, v.catchUp)
	}
}

// next moves the viewer on, and adds the bytes that it passes to the batch.
func (v *Viewer) next(l *log, b *batch) {
	if v.offset < l.start() {
		v.seeking = true // it has fallen too far behind
	}
	if v.seeking {
		v.seek(l, b)
	}
	if !v.seeking && v.offset < l.end {
		v.offset = l.read(b, v.offset)
	}
}

// seek moves the viewer to an entry point, if there is one ahead of it.
func (v *Viewer) seek(l *log, b *batch) {
	entry, joining := l.entry, v.first != nil
	if joining {
		if first := v.first.Load(); first == nil || first.offset >= l.start() {
			entry = first
		}
	}
	if entry == nil || entry.offset < v.offset || entry.offset >= l.end {
		return
	}
	opening, configs := entry.preamble()
	if joining {
		b.add(opening)
	} else {
		v.skipped.Add(entry.offset - v.offset)
	}
	if joining || v.offset < l.describedAt || entry.hasFrames {
		b.add(configs)
	}
	v.offset = entry.offset
	v.seeking = false
	v.first = nil
}

// trySend fills the batch with what the viewer has not had, and offers that to its socket, whose lock is held.
// The error is a panic, which must not keep the writer from its other viewers.
func (v *Viewer) trySend(l *log, b *batch) (sent int, err error) {
	defer contain.Viewer.Catch(&err)
	*b = batch{}
	if v.next(l, b); b.size > 0 {
		sent, b.backlog = v.socket.w.TrySend(b.pieces[:b.count])
	}
	return sent, nil
}

// catchUp is the portable path: it writes and waits until the viewer has all
// that there is, and then hands it back to the sweep.
func (v *Viewer) catchUp() {
	for {
		seen, sent, err := v.sendNext()
		if err == nil && sent == 0 {
			err = seen.ended
		}
		if err != nil {
			v.finish(err)
			return
		}
		if sent == 0 && v.shard.Load().admit(v, &seen) {
			return
		}
	}
}

// sendNext writes one batch, and returns the log that it was taken from.
func (v *Viewer) sendNext() (seen log, sent int, err error) {
	defer contain.Viewer.Catch(&err)
	v.socket.mu.Lock()
	defer v.socket.mu.Unlock()
	if stop := v.stop.Load(); stop != nil {
		return seen, 0, *stop
	}
	f, seen := v.borrow()
	defer f.giveBack()
	var b batch
	v.next(&seen, &b)
	return seen, b.size, v.write(&b, 0)
}

// sendRest finishes a send of the sweep, which has passed on the socket's lock and a loan of the batch.
func (v *Viewer) sendRest(lender *feed, b *batch, sent int) (err error) {
	defer contain.Viewer.Catch(&err)
	defer v.socket.mu.Unlock()
	defer lender.giveBack()
	return v.write(b, sent)
}

func (v *Viewer) write(b *batch, sent int) error {
	err := v.socket.writeRest(b, sent)
	if err == nil {
		v.shard.Load().feed.broadcast.sent.Add(int64(b.size - sent))
	}
	return err
}

func (v *Viewer) finish(cause error) {
	v.Discard()
	v.onEnd(cause)
}
