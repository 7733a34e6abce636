// Package hls serves a live stream as HLS and Low-Latency HLS, from memory.
//
// A [Packager] only sorts frames into parts and segments as they come. Their
// bytes are made when someone asks, so a format that nobody watches costs
// nothing, yet the whole window is there for the first viewer.
//
// Bytes that are made again are the same. Sequence numbers start from the clock, at four a second, and media URLs hold
// a random id, so a restart needs no state on disk.
package hls

import (
	"crypto/rand"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/httpx/httpbody"
	"spillway/internal/media/segments"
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
	session string // in every media URL, so that none is ever used again
	keys    *keyring

	served, sent atomic.Int64

	mu          sync.Mutex // guards the rest
	index       *segments.Index
	mp4         mp4Periods
	playlists   map[playlistID]*httpbody.Text
	objects     map[objectID]*object
	changed     chan struct{} // closed at the next change, and nil if nobody waits
	offered     []view
	begun       bool
	servedPlain bool // a plain playlist has gone out, so no request is early any more
	ended       bool
	closed      bool
}

// NewPackager returns a packager that waits for its first [Packager.Begin].
func NewPackager(options Options) *Packager {
	p := &Packager{
		session: strings.ToLower(rand.Text()[:12]), keys: newKeyring(options.KeySegments),
		playlists: map[playlistID]*httpbody.Text{}, objects: map[objectID]*object{},
	}
	p.index = segments.New(segments.Options{
		Segment: options.Segment, Part: options.Part, TargetDuration: options.TargetDuration,
		Window: options.Window, OnDemand: options.OnDemand, OnBegin: p.tracksBegan, OnPart: p.partAdded,
	})
	return p
}

// mp4Periods is the number of the first period whose plain playlists use fMP4, or 0. They never return to MPEG-TS,
// as no tag takes an EXT-X-MAP back.
type mp4Periods int64

func (from mp4Periods) has(p *segments.Period) bool { return from != 0 && p.Number >= int64(from) }

// begin takes note of the tracks of a period.
func (from *mp4Periods) begin(period int64, tracks []*remux.Track) {
	if *from == 0 && slices.ContainsFunc(tracks, func(t *remux.Track) bool { return !ts.Carries(t) }) {
		*from = mp4Periods(period)
	}
}

// Carries reports whether HLS has a place for the track.
func Carries(t *remux.Track) bool { return fmp4.Carries(t) }

// Begin starts a new segment. It follows a discontinuity, unless the tracks
// are as they were and their frames go on in time.
func (p *Packager) Begin(tracks []*remux.Track) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.index.Begin(carried(tracks))
}

func carried(tracks []*remux.Track) []*remux.Track {
	return slices.DeleteFunc(slices.Clone(tracks), func(t *remux.Track) bool { return !Carries(t) })
}

func (p *Packager) tracksBegan(tracks []*remux.Track) {
	for _, t := range tracks {
		if !p.offers(viewOf(t)) {
			p.offered = append(p.offered, viewOf(t))
		}
	}
	p.begun = true
	p.mp4.begin(p.index.NextPeriod(), tracks)
	p.notify()
}

// WriteFrame takes the next frame, and keeps it.
func (p *Packager) WriteFrame(f *remux.Frame) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.index.WriteFrame(f)
}

// Flush closes the open segment, for when the source has gone.
func (p *Packager) Flush() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.index.Flush()
}

// End closes the playlists with EXT-X-ENDLIST. Write no frame after it.
func (p *Packager) End() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.index.Flush()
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
	p.index.Window().Shrink(short)
}

// Stats returns the present figures.
func (p *Packager) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	w := p.index.Window()
	return Stats{
		TargetDuration: w.TargetDuration(), Window: segments.Length(w.Listed()), ForcedCuts: p.index.ForcedCuts(),
		HeldBytes: w.Bytes(),
		Served:    time.Duration(p.served.Load()), SentBytes: p.sent.Load(),
		FirstSequence: w.NextSequence() - int64(len(w.Held())), NextSequence: w.NextSequence(),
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
