package fanout

import (
	"slices"
	"sync/atomic"
	"time"

	"spillway/internal/media/gop"
)

const (
	slabSize = 256 << 10
	// maxLag is how long bytes wait for a viewer once a newer keyframe is there.
	maxLag = 4 * time.Second
)

// log is a feed's bytes. Nothing that a borrowed copy of it refers to is changed,
// so a writer borrows one and needs no lock while it sends.
type log struct {
	loans       *atomic.Int64
	slabs       []slab
	end         int64
	time        time.Duration // of the newest frame
	entry       *entryPoint   // the newest, or nil
	describedAt int64         // where the last configuration ends
	ended       error
}

// slab holds whole frames, so a viewer may skip from the end of any.
type slab struct {
	start  int64
	bytes  []byte // filled as far as the next slab's start, or the log's end
	opened time.Time
	shared bool // with a fork, so it is never filled again
}

// entryPoint is where a viewer can start.
type entryPoint struct {
	offset   int64
	dts      time.Duration
	preamble Preamble
	// hasFrames means that the configs are followed by a track's frames since its last keyframe.
	hasFrames bool
}

func (l *log) start() int64 {
	if len(l.slabs) == 0 {
		return l.end
	}
	return l.slabs[0].start
}

// size is the memory that the log takes.
func (l *log) size() (bytes int64) {
	for _, s := range l.slabs {
		bytes += int64(len(s.bytes))
	}
	return bytes
}

// fork returns a log with the same bytes so far, which goes on in a slab of its own.
func (l *log) fork(loans *atomic.Int64) log {
	l.slabs = slices.Clone(l.slabs) // a borrower may be reading the list
	for i := range l.slabs {
		l.slabs[i].shared = true
	}
	other := *l
	other.loans = loans
	other.slabs = slices.Clone(l.slabs)
	if n := len(other.slabs); n > 0 {
		last := &other.slabs[n-1]
		last.bytes = last.bytes[:l.end-last.start]
	}
	return other
}

func (l *log) append(tags []byte) {
	if len(tags) == 0 {
		return
	}
	n := len(l.slabs)
	if n == 0 || l.end+int64(len(tags)) > l.slabs[n-1].start+int64(len(l.slabs[n-1].bytes)) {
		l.openSlab(len(tags))
	}
	last := l.slabs[len(l.slabs)-1]
	l.end += int64(copy(last.bytes[l.end-last.start:], tags))
}

// openSlab drops the stale slabs. It fills one of them again if nobody can be
// reading it, which halves the collector's work where there are many streams.
func (l *log) openSlab(size int) {
	fresh := slab{start: l.end, opened: time.Now()}
	stale := l.stale(fresh.opened)
	if stale > 0 && size <= slabSize && len(l.slabs[0].bytes) == slabSize && !l.slabs[0].shared &&
		l.loans.Load() == 0 {
		fresh.bytes = l.slabs[0].bytes
	} else {
		fresh.bytes = make([]byte, max(slabSize, size))
	}
	l.slabs = append(slices.Clone(l.slabs[stale:]), fresh)
	if l.entry != nil && l.entry.offset < l.start() {
		l.entry = nil
	}
}

// stale counts the slabs that no viewer may have any more.
func (l *log) stale(now time.Time) (n int) {
	for ; n+1 < len(l.slabs); n++ {
		next := l.slabs[n+1]
		needed := l.entry != nil && l.entry.offset < next.start
		if l.end-next.start <= gop.MaxBytes && (needed || now.Sub(next.opened) <= maxLag) {
			break
		}
	}
	return n
}

// batch is the pieces of one send.
type batch struct {
	pieces [4][]byte
	count  int
	size   int
	// backlog means that the socket has taken bytes that it has yet to send.
	backlog bool
}

func (b *batch) add(piece []byte) {
	if len(piece) > 0 {
		b.pieces[b.count] = piece
		b.count++
		b.size += len(piece)
	}
}

// read adds what follows the offset in at most two slabs, which bounds what a
// stalled viewer keeps alive, and returns where that ends.
func (l *log) read(b *batch, offset int64) int64 {
	i := len(l.slabs) - 1
	for i > 0 && l.slabs[i].start > offset {
		i--
	}
	for last := min(i+1, len(l.slabs)-1); i <= last && offset < l.end; i++ {
		s, end := l.slabs[i], l.end
		if i+1 < len(l.slabs) {
			end = l.slabs[i+1].start
		}
		b.add(s.bytes[offset-s.start : end-s.start])
		offset = end
	}
	return offset
}
