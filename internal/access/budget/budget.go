// Package budget keeps the server within max-memory. As memory fills, HLS windows
// shrink, then newcomers are refused, and only as a last resort are streams dropped.
//
// It measures the whole process, and sets memory aside for each newcomer, because a crowd can arrive before any of its
// media does. Only past the limit do publishers wait, for as long as it takes to free memory.
package budget

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/access/clients"
	"spillway/internal/media/stream"
)

// Percentages of the limit. All but the last count what the admitted streams are yet to take.
const (
	relaxBelow         = 60
	shrinkAt           = 70
	refusePublishersAt = 80
	refuseViewersAt    = 85 // so that a server that is full of streams can still show them
	evictAt            = 95
)

const (
	// defaultShare is the percentage of the available memory that is the default
	// limit. The rest is for socket buffers, the program's code and the system.
	defaultShare = 80
	interval     = 250 * time.Millisecond
	// firstGuess is what a stream is taken to need while none has been measured: that of 2.5 Mb/s.
	firstGuess = 2_700_000
	// perStream is what a stream takes besides its media.
	perStream = 100_000
	// promiseLife is how long a newcomer's share is set aside, after which it shows in the measurements.
	promiseLife = 6 * time.Second
)

// State says how scarce memory is.
type State string

// The states, from the best to the worst.
const (
	Ample State = "ample"
	Low   State = "low"  // windows are short
	Full  State = "full" // and new publishers are refused
)

// holds are how long a state outlasts its cause. Short windows free the very memory whose lack made them short.
var holds = map[State]time.Duration{Low: time.Minute, Full: 5 * time.Second}

var errEvicted = errors.New("the server has run out of memory; see max-memory")

// Status is the budget of the moment.
type Status struct {
	State State `json:"state"`
	Used  int64 `json:"used_bytes"`
	// Limit is 0 if there is none.
	Limit int64 `json:"limit_bytes"`
	// Evictions counts the streams that had to be dropped.
	Evictions int64 `json:"evictions"`
}

// Streams is the hub.
type Streams interface {
	Find(path string) *stream.Stream
	Footprints() []stream.Footprint
	Shrink(short bool)
}

type meter interface {
	used(threshold int64) int64
	total() int64
	collect()
	limit(bytes int64)
}

// promise is memory for a new stream, or for the first viewers of one by some protocol.
type promise struct{ path, viewedBy string }

// weight is what it takes, in typical streams.
func (p promise) weight() int64 {
	if p.viewedBy == "hls" {
		return 2 // see sizes
	}
	return 1
}

// sizes allows for HLS viewers. To 4 segments of frames they add 2 that have left the playlist and 4 encoded ones.
func sizes(f stream.Footprint) (held, needed int64) {
	if f.Watched {
		return f.Held*10/6 + f.Encoded, f.Needed*10/4 + f.Encoded
	}
	return f.Held + f.Encoded, f.Needed + f.Encoded
}

// Budget is safe for concurrent use.
type Budget struct {
	streams Streams
	log     *slog.Logger
	meter   meter

	taken    atomic.Int64 // since Take last measured
	checking sync.Mutex   // guards the meter
	braking  atomic.Bool

	mu       sync.Mutex // guards the rest
	status   Status
	coming   int64 // what the streams and the promises are yet to take
	typical  int64 // what one stream takes
	promises map[promise]time.Time
	watched  map[*stream.Stream]bool // as HLS
	until    map[State]time.Time

	largeDroppedAt time.Time
}

// New returns a budget with no limit. Call SetLimit and Run.
func New(streams Streams, log *slog.Logger) *Budget {
	return &Budget{
		streams: streams, log: log, meter: new(process), status: Status{State: Ample}, typical: firstGuess,
		promises: map[promise]time.Time{}, watched: map[*stream.Stream]bool{}, until: map[State]time.Time{},
	}
}

// SetLimit takes max-memory. For 0 it asks the system.
func (b *Budget) SetLimit(limit int64) {
	if system := available(os.DirFS("/")); limit == 0 {
		limit = system / 100 * defaultShare
	} else if system > 0 && limit > system {
		b.log.Warn("max-memory is more than the server can have, so it may be killed", "available", Megabytes(system))
	}
	b.meter.limit(limit)
	b.mu.Lock()
	defer b.mu.Unlock()
	if limit != b.status.Limit {
		b.status.Limit = limit
		clear(b.until)
	}
}

// Megabytes writes a size for people.
func Megabytes(bytes int64) string { return fmt.Sprintf("%d MB", (bytes+500_000)/1_000_000) }

// Status returns the last measurement.
func (b *Budget) Status() Status {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.status
}

func (b *Budget) share(percent int64) int64 { return b.status.Limit / 100 * percent }

func (b *Budget) exceeds(bytes, percent int64) bool {
	return b.status.Limit > 0 && bytes > b.share(percent)
}

func (b *Budget) committed() int64 { return b.status.Used + b.coming }

func (b *Budget) refusal() error {
	return fmt.Errorf("%w, %s", clients.ErrMemory, Megabytes(b.status.Limit))
}

// AdmitConnection refuses only at the very limit: until then, a client is let in to be told the cause.
func (b *Budget) AdmitConnection() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.exceeds(b.status.Used, evictAt) {
		return b.refusal()
	}
	return nil
}

// Admit sets memory aside for a client at once, since a crowd can arrive before any of it shows.
func (b *Budget) Admit(c clients.Client) error {
	s := b.streams.Find(c.Path)
	isLive := s != nil && !s.Ended()
	b.mu.Lock()
	defer b.mu.Unlock()
	wanted, ceiling := promise{c.Path, c.Protocol}, int64(refuseViewersAt)
	costs := isLive && (c.Protocol == "hls" && !b.watched[s] || c.Protocol != "hls" && s.Usage().Readers == 0)
	if c.Kind == clients.Publisher {
		if isLive {
			return nil // a reconnect or a backup, which viewers are waiting for
		}
		wanted, ceiling, costs = promise{path: c.Path}, refusePublishersAt, true
	}
	var cost int64
	if _, promised := b.promises[wanted]; costs && !promised {
		cost = wanted.weight() * b.typical
	}
	if b.exceeds(b.committed()+cost, ceiling) {
		b.until[Full] = time.Now().Add(holds[Full])
		return b.refusal()
	}
	if cost > 0 {
		b.coming += cost
		wanted.path = strings.Clone(c.Path) // so that it keeps none of the request alive
		b.promises[wanted] = time.Now()
	}
	return nil
}

// Take is told of incoming media. Past the limit it holds every source until memory has been freed,
// since on a busy machine they could otherwise outrun both Run and the collector.
func (b *Budget) Take(bytes int) {
	const step = 1 << 20
	if b.taken.Add(int64(bytes)) >= step {
		b.taken.Store(0)
		if limit := b.Status().Limit; limit > 0 && b.meter.total() > limit {
			b.braking.Store(true)
		}
	}
	if !b.braking.Load() {
		return
	}
	b.checking.Lock()
	defer b.checking.Unlock()
	if b.braking.Load() { // or else another source has seen to it
		defer b.braking.Store(false)
		b.meter.collect()
		b.check()
	}
}

// Run measures until ctx ends.
func (b *Budget) Run(ctx context.Context) {
	for tick := time.Tick(interval); ctx.Err() == nil; {
		b.checking.Lock()
		b.check()
		b.checking.Unlock()
		select {
		case <-tick:
		case <-ctx.Done():
		}
	}
}

func (b *Budget) check() {
	before := b.Status()
	threshold := before.Limit / 100 * relaxBelow
	used := b.meter.used(cmp.Or(threshold, 1<<62))
	footprints := b.streams.Footprints()

	b.mu.Lock()
	b.status.Used = used
	b.foresee(footprints)
	b.status.State = b.judge()
	var victims []stream.Footprint
	if b.exceeds(used, evictAt) {
		victims = b.largeFirst(choose(footprints, used-b.share(refuseViewersAt), b.status.Limit))
		b.status.Evictions += int64(len(victims))
	}
	now := b.status
	b.mu.Unlock()

	b.streams.Shrink(now.State != Ample)
	if now.State != before.State {
		b.announce(now)
	}
	if len(victims) > 0 {
		b.log.Error("memory has run out, so streams are dropped; raise max-memory", "streams", len(victims),
			"used", Megabytes(used), "limit", Megabytes(now.Limit))
		for _, f := range victims {
			f.Stream.Evict(errEvicted)
		}
		b.meter.collect()
	}
}

// foresee works out what the streams are yet to take.
func (b *Budget) foresee(footprints []stream.Footprint) {
	var needed, measured, unmeasured int64
	b.coming = 0
	clear(b.watched)
	for _, f := range footprints {
		if f.Unmeasured {
			unmeasured++
		} else if f.Needed > 0 {
			needed, measured = needed+f.Needed, measured+1
			held, due := sizes(f)
			b.coming += max(0, due-held)
		}
		if f.Watched && f.Needed > 0 {
			b.watched[f.Stream] = true
			delete(b.promises, promise{f.Stream.Path, "hls"})
		}
		if !f.Stream.Ended() {
			delete(b.promises, promise{path: f.Stream.Path})
		}
	}
	// A few small streams must not make every newcomer look small, nor a huge one make it look too large.
	const guesses = 4
	mean := (needed + measured*perStream + guesses*firstGuess) / (measured + guesses)
	b.typical = min(mean, max(b.share(5), firstGuess))
	b.coming += unmeasured * b.typical
	maps.DeleteFunc(b.promises, func(_ promise, at time.Time) bool { return time.Since(at) > promiseLife })
	for p := range b.promises {
		b.coming += p.weight() * b.typical
	}
}

func (b *Budget) judge() State {
	now, committed := time.Now(), b.committed()
	if b.exceeds(committed+b.typical, refusePublishersAt) {
		b.until[Full] = now.Add(holds[Full])
	}
	isFull := now.Before(b.until[Full])
	if isFull || b.exceeds(committed, shrinkAt) || b.status.State != Ample && b.exceeds(committed, relaxBelow) {
		b.until[Low] = now.Add(holds[Low])
	}
	switch {
	case isFull:
		return Full
	case now.Before(b.until[Low]):
		return Low
	}
	return Ample
}

func (b *Budget) announce(s Status) {
	log := b.log.With("used", Megabytes(s.Used), "limit", Megabytes(s.Limit))
	switch s.State {
	case Full:
		log.Error("memory is full, so HLS windows are short and newcomers are refused; raise max-memory")
	case Low:
		log.Warn("memory is low, so HLS windows are short")
	default:
		log.Info("there is enough memory again")
	}
}

// isLarge counts a stream's formats as its own memory.
func isLarge(f stream.Footprint, limit int64) bool { return f.Held+f.Encoded > limit/4 }

// largeFirst spares the other streams until what a dropped large one held has had time to show as free.
func (b *Budget) largeFirst(victims []stream.Footprint) []stream.Footprint {
	const settling = 500 * time.Millisecond
	large := slices.DeleteFunc(slices.Clone(victims), func(f stream.Footprint) bool {
		return f.Stream.Ended() || !isLarge(f, b.status.Limit)
	})
	if len(large) > 0 {
		b.largeDroppedAt = time.Now()
	}
	if time.Since(b.largeDroppedAt) < settling {
		return large
	}
	return victims
}

// choose picks streams that hold the excess: those that have ended, then any that holds
// a quarter of the limit alone, and then the newest.
func choose(footprints []stream.Footprint, excess, limit int64) []stream.Footprint {
	rank := func(f stream.Footprint) int {
		return slices.Index([]bool{f.Stream.Ended(), isLarge(f, limit), true}, true)
	}
	footprints = slices.DeleteFunc(footprints, func(f stream.Footprint) bool { return f.Held+f.Encoded == 0 })
	slices.SortFunc(footprints, func(a, b stream.Footprint) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), b.Since.Compare(a.Since))
	})
	n := 0
	for ; n < len(footprints) && excess > 0; n++ {
		held, _ := sizes(footprints[n])
		excess -= held + perStream
	}
	return footprints[:n]
}
