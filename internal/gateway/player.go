package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/fanout"
	"spillway/rtmp"
)

const maxPlaylist = 32

// player is an RTMP play. A plain live one is a viewer of the shared bytes.
// Anything more, such as a recording or a playlist, is copied tag by tag.
type player struct {
	gateway *Gateway
	request *rtmp.Request

	audioOff, videoOff atomic.Bool
	buffer             atomic.Int64 // a time.Duration

	mu       sync.Mutex // guards the rest, and is held while a copied tag is sent
	current  *item
	playlist []*item
	viewer   *fanout.Viewer     // while the shared bytes are being sent
	cancel   context.CancelFunc // while tags are being copied
	incoming context.CancelFunc // while a switch waits for its keyframe
	paused   bool
	closed   bool
	clock    playClock
}

func (g *Gateway) play(r *rtmp.Request) (rtmp.Player, error) {
	it, err := g.open(r)
	if err != nil {
		return nil, err
	}
	if it.stream != nil { // refuse now what could not be sent
		viewer, err := it.stream.Live.Join(it.format)
		if err != nil {
			it.done()
			return nil, err
		}
		viewer.Discard()
	}
	r.Recorded = it.recording != nil
	return &player{gateway: g, request: r, current: it}, nil
}

func (p *player) Control(c rtmp.Control) error {
	if c.Action == rtmp.SetBufferLength {
		p.buffer.Store(int64(c.Time))
		return nil
	}
	if c.Next != nil {
		return p.follow(c.Action, c.Next)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	it := p.current
	switch c.Action {
	case rtmp.Start:
		if it.fromNode {
			if err := p.gateway.announceVia(p.request, it.stream); err != nil {
				return err
			}
		}
	case rtmp.Seek:
		return p.seek(c.Time)
	case rtmp.Pause:
		if p.paused != c.On {
			p.halt()
			if p.paused, it.skipCache = c.On, true; !c.On && it.recording != nil {
				it.position, it.resuming = max(c.Time-p.clock.offset, 0), true
			}
		}
	case rtmp.ReceiveAudio, rtmp.ReceiveVideo:
		off := map[rtmp.Action]*atomic.Bool{rtmp.ReceiveAudio: &p.audioOff, rtmp.ReceiveVideo: &p.videoOff}[c.Action]
		if off.Swap(!c.On) == c.On && p.viewer != nil {
			p.halt()
			it.skipCache = true // what is cached has been sent
		}
	default:
	}
	p.resume()
	return nil
}

// seek leaves a live stream alone: it has one position.
func (p *player) seek(to time.Duration) error {
	it := p.current
	if it.recording == nil {
		return nil
	}
	if latest, err := p.gateway.Recordings.Find(it.recording.Path, it.recording.ID); err == nil {
		it.recording = latest
	}
	if to > it.recording.Length() {
		return fmt.Errorf("the recording lasts %.3f s", it.recording.Duration)
	}
	p.halt()
	it.position, it.resuming, p.clock = to, false, playClock{}
	return nil
}

func (p *player) follow(action rtmp.Action, next *rtmp.Request) error {
	it, err := p.gateway.open(next)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case action == rtmp.Switch:
		p.switchTo(it)
	case len(p.playlist) == maxPlaylist:
		it.done()
		return fmt.Errorf("a playlist may hold %d items", maxPlaylist)
	default:
		p.playlist = append(p.playlist, it)
	}
	return nil
}

// halt stops what is being sent.
func (p *player) halt() {
	if p.viewer != nil {
		p.viewer.Stop(net.ErrClosed)
		p.clock.note(p.viewer.Timestamp())
	}
	if p.cancel != nil {
		p.cancel()
	}
	p.viewer, p.cancel = nil, nil
}

// resume starts the current item, unless it is running or should not be.
func (p *player) resume() {
	it := p.current
	switch {
	case p.viewer != nil || p.cancel != nil || p.paused || p.closed:
	case it.stream == nil || it.duration > 0 || p.clock.shifted:
		ctx, cancel := context.WithCancel(p.request.Conn.Context())
		p.cancel = cancel
		go p.copy(ctx, it, *it, nil)
	case !p.audioOff.Load() || !p.videoOff.Load():
		p.share(it)
	}
}

func (p *player) share(it *item) {
	format := it.format
	if p.audioOff.Load() {
		format.Audio = fanout.None
	}
	if p.videoOff.Load() {
		format.Video = fanout.None
	}
	viewer, err := it.stream.Live.Join(format)
	conn, ok := p.request.Conn.NetConn().(*fanout.Conn)
	if errors.Is(err, fanout.ErrNoTrack) && format != it.format {
		return // until the player asks for more again
	} else if err != nil || !ok {
		p.advance(fanout.ErrEnded)
		return
	}
	if p.viewer = viewer; it.skipCache {
		viewer.SkipCache()
	}
	viewer.Start(conn.Socket(), func(cause error) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.viewer == viewer {
			p.advance(cause)
		}
	})
}

// advance goes on to the next item, once the current one is over.
func (p *player) advance(cause error) {
	p.halt()
	switch {
	case cause != nil && !errors.Is(cause, fanout.ErrEnded) && !errors.Is(cause, fanout.ErrChanged) && !errors.Is(cause, fanout.ErrNoTrack):
		_ = p.request.Conn.Close()
	case len(p.playlist) == 0:
		p.request.End()
	default:
		p.current.done()
		p.current, p.playlist = p.playlist[0], p.playlist[1:]
		p.clock.splice()
		_ = p.request.Notify("NetStream.Play.Switch", "Playing the next item.") // the next write meets any error
		p.resume()
	}
}

func (p *player) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.halt(); p.incoming != nil {
		p.incoming()
	}
	p.closed = true
	for _, it := range append(p.playlist, p.current) {
		it.done()
	}
}
