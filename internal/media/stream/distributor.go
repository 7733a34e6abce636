package stream

import (
	"reflect"
	"slices"
	"sync"

	"spillway/internal/media/gop"
	"spillway/remux"
	"spillway/rtmp/amf"
)

// Distributor passes one timeline's frames to its subscribers, and keeps those since the last keyframe for the next.
// A stream writes to its own, and everyone else only subscribes. The zero value is ready for use.
type Distributor struct {
	mu            sync.Mutex // guards the rest, and is held while a direct subscriber is called
	subscriptions []*Subscription
	source        *SourceInfo // on air, or nil
	metadata      amf.Object
	cache         gop.Cache
	keyframe      *remux.Frame // the first video track's newest, which may have left the cache
	ended         error
}

// OnAir says whose frames follow.
func (d *Distributor) OnAir(source SourceInfo) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.source = &source
	for _, sub := range d.subscriptions {
		sub.gate = keyframeGate{} // a source starts at a keyframe
	}
	d.tell(onAir(source))
}

// Describe passes on what the encoder says of the stream, if that is new. The metadata must not be changed afterwards.
func (d *Distributor) Describe(metadata amf.Object) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !reflect.DeepEqual(metadata, d.metadata) {
		d.metadata = metadata
		d.tell(ifJoinable(func(to Joinable) { to.Describe(metadata) }))
	}
}

// Begin declares the tracks.
func (d *Distributor) Begin(tracks []*remux.Track) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cache.Begin(tracks)
	for _, sub := range d.subscriptions {
		if sub.gate.closed {
			sub.gate = closedGate(tracks)
		}
	}
	d.tell(begin(tracks))
}

// WriteFrame passes on a frame, which must not be changed afterwards.
func (d *Distributor) WriteFrame(f *remux.Frame) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ended != nil {
		return
	}
	if d.cache.Condense(f) {
		leadIn := slices.Clone(d.cache.Frames())
		d.tell(ifJoinable(func(to Joinable) { to.Enter(leadIn, f.DTS) }))
	}
	d.cache.WriteFrame(f)
	if d.cache.Key() == f && f.Track.Kind == remux.Video {
		d.keyframe = f
	}
	for _, sub := range d.subscriptions {
		if sub.gate.passes(f) {
			sub.send(event{frame: f})
		}
	}
}

// Interrupt says that the source has left.
func (d *Distributor) Interrupt(cause error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.source = nil
	d.tell(event{call: func(to Subscriber) { to.Interrupt(cause) }})
}

// End ends every subscriber, also those that come later.
func (d *Distributor) End(cause error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ended != nil {
		return
	}
	for _, sub := range d.subscriptions {
		sub.end(cause)
	}
	d.ended = cause
	d.subscriptions = nil
	d.cache = gop.Cache{}
	d.keyframe = nil
}

// Keyframe returns the newest of the first video track, or nil.
func (d *Distributor) Keyframe() *remux.Frame {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.keyframe
}

func (d *Distributor) tell(e event) {
	for _, sub := range d.subscriptions {
		sub.send(e)
	}
	d.forgetEnded()
}

func (d *Distributor) forgetEnded() {
	d.subscriptions = slices.DeleteFunc(d.subscriptions, func(sub *Subscription) bool { return sub.left })
}

// introduce queues what a subscriber must know of the stream so far.
func (d *Distributor) introduce(sub *Subscription, from Start) {
	if sub.left {
		return
	}
	if d.source != nil {
		sub.push(onAir(*d.source))
	}
	if metadata := d.metadata; metadata != nil {
		sub.push(ifJoinable(func(to Joinable) { to.Describe(metadata) }))
	}
	tracks, backlog := d.cache.Tracks(), d.cache.Frames()
	if tracks == nil {
		return
	}
	missesNothing := d.cache.Opening() && (from == FromKeyframe || len(backlog) == 0)
	if to, ok := sub.to.(Joinable); ok && !missesNothing {
		sub.push(event{call: func(Subscriber) { to.BeginMidway(tracks) }})
	} else {
		sub.push(begin(tracks))
	}
	if !missesNothing && (from == FromNow || d.cache.Key() == nil) {
		sub.gate = closedGate(tracks)
	}
	if from == FromKeyframe {
		for _, f := range backlog {
			if sub.gate.passes(f) {
				sub.push(event{frame: f})
			}
		}
	}
}

func onAir(source SourceInfo) event { return event{call: func(to Subscriber) { to.OnAir(source) }} }

func begin(tracks []*remux.Track) event { return event{call: func(to Subscriber) { to.Begin(tracks) }} }

func ifJoinable(call func(Joinable)) event {
	return event{call: func(to Subscriber) {
		if joinable, ok := to.(Joinable); ok {
			call(joinable)
		}
	}}
}
