// Package hls serves a live stream as HLS and Low-Latency HLS, from memory.
//
// A [Packager] only sorts frames into parts and segments as they come. Their
// bytes are made when someone asks, so a format that nobody watches costs
// nothing, yet the whole window is there for the first viewer.
package hls

import (
	"cmp"
	"crypto/rand"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/gop"
	"spillway/remux"
	"spillway/remux/fmp4"
	"spillway/remux/ts"
)

// Options are a packager's settings. The zero value suits most streams.
type Options struct {
	// Segment is the length that segments should have. The default is 2 seconds.
	Segment time.Duration
	// TargetDuration fixes EXT-X-TARGETDURATION. By default it is taken from
	// the keyframes that came before the first request.
	TargetDuration time.Duration
	// Window is how much a playlist lists, if that is more than three target
	// durations. The default is 16 seconds.
	Window time.Duration
	// KeySegments turns on AES-128, with a new key after that many segments.
	KeySegments int
	// OnDemand keeps only three target durations, which a first viewer needs to
	// start at once, while nobody is watching. The window grows from the first request.
	OnDemand bool
	// Part is the length that the parts of Low-Latency HLS should have, at most
	// that of a segment. The default of 200 ms suits players that are near.
	Part time.Duration
}

// Stats describe a packager.
type Stats struct {
	// TargetDuration is the one in use, or the one that a first request would fix.
	TargetDuration time.Duration
	// Window is how much the playlists list.
	Window time.Duration
	// ForcedCuts counts the segments that had to start without a keyframe.
	ForcedCuts int
	// HeldBytes is the media in memory.
	HeldBytes int
	// Served is the playing time of the segments and parts that were sent.
	// Its rate of growth estimates the number of viewers.
	Served    time.Duration
	SentBytes int64
	// FirstSequence is the media sequence number of the oldest segment held, and NextSequence that of the next.
	FirstSequence, NextSequence int64
}

// Packager is a [remux.Sink] and an [net/http.Handler]. It is safe for concurrent use.
type Packager struct {
	options Options
	session string // in every media URL, so that none is ever used again
	keys    *keyring

	served, sent atomic.Int64

	mu          sync.Mutex // guards the rest
	interleaver interleaver
	cutter      cutter
	change      *change // or nil
	playlists   map[playlistID]*httpbody.Text
	objects     map[objectID]*object
	changed     chan struct{} // closed at the next change, and nil if nobody waits
	offered     []view
	begun       bool
	seenLive    bool // the first playlist went out before the end
	servedPlain bool // a plain playlist has gone out, so no request is early any more
	ended       bool
	closed      bool
}

// firstSequence gains four a second, more than segments can, so that the
// numbers never go back when a stream or the server starts again.
func firstSequence() int64 {
	elapsed := time.Since(time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)) // a late start keeps them in 31 bits
	if elapsed < 0 {
		elapsed = time.Since(time.Unix(0, 0)) // the clock has not been set
	}
	return 1 + int64(elapsed/(time.Second/4))
}

// NewPackager returns a packager that waits for its first [Packager.Begin].
func NewPackager(options Options) *Packager {
	options.Segment = cmp.Or(options.Segment, 2*time.Second)
	options.Part = min(max(cmp.Or(options.Part, 200*time.Millisecond), 50*time.Millisecond), options.Segment)
	options.Window = cmp.Or(options.Window, 16*time.Second)
	p := &Packager{
		options: options, session: strings.ToLower(rand.Text()[:12]), keys: newKeyring(options.KeySegments),
		playlists: map[playlistID]*httpbody.Text{}, objects: map[objectID]*object{},
	}
	seed := firstSequence()
	p.cutter = cutter{
		window:  window{options: options, nextSequence: seed, target: options.TargetDuration.Round(time.Second)},
		onPart:  p.partAdded,
		seed:    seed,
		sources: &p.interleaver,
	}
	return p
}

// Carries reports whether HLS has a place for the track.
func Carries(t *remux.Track) bool { return fmp4.Carries(t) }

// Begin starts a new segment. It follows a discontinuity, unless the tracks
// are as they were and their frames go on in time.
func (p *Packager) Begin(tracks []*remux.Track) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.settleChange()
	tracks = slices.DeleteFunc(slices.Clone(tracks), func(t *remux.Track) bool { return !Carries(t) })
	if p.cutter.window.open() != nil && gop.SameVideo(p.cutter.tracks, tracks) {
		p.change = &change{tracks: tracks}
	} else {
		p.begin(tracks)
	}
}

func (p *Packager) begin(tracks []*remux.Track) {
	p.flush()
	for _, t := range tracks {
		if !p.offers(viewOf(t)) {
			p.offered = append(p.offered, viewOf(t))
		}
	}
	p.begun = true
	p.interleaver.reset(tracks)
	p.cutter.begin(tracks, !slices.ContainsFunc(tracks, func(t *remux.Track) bool { return !ts.Carries(t) }))
	p.notify()
}

// WriteFrame takes the next frame, and keeps it.
func (p *Packager) WriteFrame(f *remux.Frame) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if f.Track.Kind == remux.Data {
		if f.Cue != nil {
			p.cutter.addCue(f)
		}
		return
	}
	if f.Stranded {
		return // a viewer may start at any segment
	}
	if p.change != nil {
		p.follow(f)
	} else {
		p.add(f)
	}
}

func (p *Packager) add(f *remux.Frame) {
	p.interleaver.push(f)
	p.cut()
}

func (p *Packager) cut() {
	for p.interleaver.ready() && !p.cutter.awaitsCue() {
		p.cutter.add(p.interleaver.pop())
	}
}

// Flush closes the open segment, for when the source has gone.
func (p *Packager) Flush() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.flush()
}

func (p *Packager) flush() {
	p.settleChange()
	p.interleaver.draining = true
	defer func() { p.interleaver.draining = false }()
	for p.interleaver.queued > 0 {
		f, at, lead := p.interleaver.pop()
		p.cutter.add(f, at-p.interleaver.headStart(f.Track), lead)
	}
	p.cutter.finish()
}

// End closes the playlists with EXT-X-ENDLIST. Write no frame after it.
func (p *Packager) End() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.flush()
	p.ended = true
	clear(p.playlists)
	p.notify()
}

// Close turns away the requests that are waiting. It does not end the
// playlists, so players carry on if another packager takes over their URLs.
func (p *Packager) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.notify()
}

// Shrink keeps as little as players at the live edge need, from the next
// segment on, or the usual window again. It is for when memory is scarce.
func (p *Packager) Shrink(short bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cutter.window.short = short
}

// Stats returns the present figures.
func (p *Packager) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	w := &p.cutter.window
	return Stats{
		TargetDuration: w.targetDuration(), Window: length(w.listed()), ForcedCuts: p.cutter.forcedCuts,
		HeldBytes: w.bytes,
		Served:    time.Duration(p.served.Load()), SentBytes: p.sent.Load(),
		FirstSequence: w.nextSequence - int64(len(w.segments)), NextSequence: w.nextSequence,
	}
}

func (p *Packager) partAdded(endsSegment bool) {
	for id := range p.playlists {
		if endsSegment || id.hasParts() {
			delete(p.playlists, id)
		}
	}
	if endsSegment {
		p.dropIdleObjects()
	}
	p.notify()
}

func (p *Packager) notify() {
	if p.changed != nil {
		close(p.changed)
		p.changed = nil
	}
}
