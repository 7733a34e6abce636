package stream

import (
	"errors"
	"slices"
	"time"

	"spillway/internal/contain"
	"spillway/remux"
	"spillway/rtmp/amf"
)

// A subscription has fallen behind once so much waits for it, or has waited so long.
const (
	maxQueuedBytes = 64 << 20
	maxQueuedTime  = 20 * time.Second
	// eventCost is what a queued event holds besides its media.
	eventCost = 200
	// batchSize is worth waking a queue's reader for.
	batchSize = 1 << 20
)

var (
	// ErrOver ends the subscribers of a stream that will not go on, here or elsewhere.
	ErrOver = errors.New("the stream has ended")
	// ErrCancelled ends a subscription that has been cancelled.
	ErrCancelled = errors.New("the subscription was cancelled")
	// ErrSourceLeft interrupts the frames until another source goes on air.
	ErrSourceLeft = errors.New("the source has left")
	// ErrBehind interrupts the frames of a subscription whose queue is full.
	ErrBehind = errors.New("it has fallen behind the stream")
)

// Subscriber is given a stream's tracks and frames in order, one call at a time. The frames are shared: it may keep
// them, and must not change them.
//
// There is one rule for falling behind. Once 64 MB or 20 s are waiting, later frames are dropped until the subscriber
// has taken those. It is then interrupted with [ErrBehind], and starts again as if it had subscribed [FromNow].
type Subscriber interface {
	remux.Sink
	// OnAir says whose frames follow. It comes before their Begin.
	OnAir(SourceInfo)
	// Interrupt says that no frame follows before the next Begin.
	Interrupt(cause error)
	// End is the last call. It is also made after the subscriber has panicked, with a [*contain.Panic].
	End(cause error)
}

// Joinable is a subscriber that viewers of its own join, and that so needs to know where they can.
type Joinable interface {
	Subscriber
	// BeginMidway stands in for the first Begin if frames have been left out since the tracks began.
	BeginMidway(tracks []*remux.Track)
	// Enter gives the video that a newcomer needs before the frame of the given time, which is no keyframe.
	Enter(leadIn []*remux.Frame, next time.Duration)
	// Describe gives what the encoder says of the stream, each time that it changes.
	Describe(metadata amf.Object)
}

// Start says where a subscription starts.
type Start uint8

const (
	// FromKeyframe starts with the frames since the last keyframe.
	FromKeyframe Start = iota
	// FromNow starts with the next keyframe, or with the next frame if there is no video.
	FromNow
)

// event is a frame, or else any other call of a subscriber.
type event struct {
	frame *remux.Frame
	call  func(Subscriber)
	isEnd bool
}

// Subscription is one subscriber's place in a stream.
type Subscription struct {
	from  *Distributor
	to    Subscriber
	scope contain.Scope
	wake  chan struct{}
	// done is set once End has been called. It belongs to whoever is calling the subscriber.
	done bool

	// The distributor's lock guards the rest.
	direct   bool // the subscriber is called as each event happens, and nothing is queued
	queue    []event
	bytes    int
	queuedAt time.Time // of the queue's first event
	behind   bool
	left     bool // End is queued, or has been called
	gate     keyframeGate
}

// Subscribe has the subscriber called on the source's goroutine, with the stream's lock held, where it must not wait.
// What it starts with is given first, on the caller's goroutine and with no lock held. A panic in it ends the
// subscription, and counts in the scope.
func (d *Distributor) Subscribe(to Subscriber, from Start, scope contain.Scope) *Subscription {
	sub := d.Queue(to, from, scope)
	for events := sub.take(true); len(events) > 0; events = sub.take(true) {
		sub.deliver(events)
	}
	return sub
}

// Queue is Subscribe for a subscriber that may wait, such as for a disk. It is called only by [Subscription.Deliver].
func (d *Distributor) Queue(to Subscriber, from Start, scope contain.Scope) *Subscription {
	sub := &Subscription{from: d, to: to, scope: scope, wake: make(chan struct{}, 1)}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ended != nil {
		sub.end(d.ended)
		return sub
	}
	d.introduce(sub, from)
	sub.bytes = 0 // what it starts with is in memory anyway
	d.subscriptions = append(d.subscriptions, sub)
	return sub
}

// Deliver gives a queued subscriber all that is waiting, on the caller's goroutine, and reports whether more may come.
// It is for one goroutine.
func (sub *Subscription) Deliver() bool {
	sub.deliver(sub.take(false))
	return !sub.done
}

// Wake is signalled when a queue holds a megabyte, or anything but frames. Its reader also needs a timer.
func (sub *Subscription) Wake() <-chan struct{} { return sub.wake }

// IsBehind reports whether frames are being dropped.
func (sub *Subscription) IsBehind() bool {
	sub.from.mu.Lock()
	defer sub.from.mu.Unlock()
	return sub.behind
}

// Cancel ends the subscriber with [ErrCancelled], unless it has ended. It must not be called by the subscriber.
func (sub *Subscription) Cancel() {
	d := sub.from
	d.mu.Lock()
	defer d.mu.Unlock()
	sub.end(ErrCancelled)
	d.forgetEnded()
}

// take empties the queue. If that is empty already, the subscription may become a direct one.
func (sub *Subscription) take(mayBeDirect bool) []event {
	d := sub.from
	d.mu.Lock()
	defer d.mu.Unlock()
	if sub.done {
		sub.left = true
		d.forgetEnded()
		return nil
	}
	events := sub.queue
	sub.queue = nil
	sub.bytes = 0
	sub.direct = mayBeDirect && len(events) == 0
	if sub.behind {
		sub.behind = false
		d.introduce(sub, FromNow)
	}
	return events
}

func (sub *Subscription) deliver(events []event) {
	for _, e := range events {
		sub.call(e)
	}
}

func (sub *Subscription) call(e event) {
	if sub.done {
		return
	}
	sub.done = e.isEnd
	if err := sub.try(e); err != nil {
		sub.call(endEvent(err))
	}
}

func (sub *Subscription) try(e event) (err error) {
	defer sub.scope.Catch(&err)
	if e.frame != nil {
		sub.to.WriteFrame(e.frame)
	} else {
		e.call(sub.to)
	}
	return nil
}

func endEvent(cause error) event {
	return event{call: func(to Subscriber) { to.End(cause) }, isEnd: true}
}

// The methods from here on are called with the distributor's lock held.

func (sub *Subscription) send(e event) {
	switch {
	case sub.left || sub.behind && !e.isEnd:
	case sub.direct:
		sub.call(e)
		sub.left = sub.done
	case !e.isEnd && len(sub.queue) > 0 && (sub.bytes > maxQueuedBytes || time.Since(sub.queuedAt) > maxQueuedTime):
		sub.behind = true
		sub.push(event{call: func(to Subscriber) { to.Interrupt(ErrBehind) }})
	default:
		sub.push(e)
	}
}

func (sub *Subscription) push(e event) {
	if len(sub.queue) == 0 {
		sub.queuedAt = time.Now()
	}
	sub.queue = append(sub.queue, e)
	sub.bytes += eventCost
	if e.frame != nil {
		sub.bytes += len(e.frame.Data)
	}
	if e.frame == nil || sub.bytes >= batchSize {
		select {
		case sub.wake <- struct{}{}:
		default:
		}
	}
}

func (sub *Subscription) end(cause error) {
	sub.send(endEvent(cause))
	sub.left = true
}

// keyframeGate lets a subscriber start in the middle of a stream. Its zero value lets every frame pass.
type keyframeGate struct {
	unkeyed []*remux.Track // the video tracks that have had no keyframe
	closed  bool           // none has had one
}

func closedGate(tracks []*remux.Track) keyframeGate {
	video := slices.DeleteFunc(slices.Clone(tracks), func(t *remux.Track) bool { return t.Kind != remux.Video })
	return keyframeGate{unkeyed: video, closed: len(video) > 0}
}

func (g *keyframeGate) passes(f *remux.Frame) bool {
	i := slices.IndexFunc(g.unkeyed, f.Track.Is)
	if i >= 0 && f.Key {
		g.unkeyed = slices.Delete(g.unkeyed, i, i+1)
		g.closed = false
		return true
	}
	return i < 0 && !g.closed
}
