package rtmpserver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/access/auth"
	"spillway/internal/contain"
	"spillway/internal/media/fanout"
	"spillway/internal/media/stream"
	"spillway/internal/transport"
	"spillway/remux/flv"
	"spillway/rtmp"
)

const (
	maxPlaylist = 32
	maxAwait    = 10 * time.Minute
)

// player is an RTMP play. A plain live one is a viewer of the shared bytes.
// Anything more, such as a recording or a playlist, is copied tag by tag.
type player struct {
	service *Service
	request *rtmp.Request

	audioOff, videoOff atomic.Bool
	buffer             atomic.Int64 // a time.Duration

	// polling keeps a wait that was cancelled and the next from using one admission at once. It is never held with mu.
	polling sync.Mutex

	mu       sync.Mutex // guards the rest, and is held while a copied tag is sent
	current  *item
	playlist []*item
	viewer   *fanout.Viewer     // while the shared bytes are being sent
	cancel   context.CancelFunc // while tags are being copied
	incoming *change            // while a switch waits for its keyframe
	paused   bool
	sought   bool // nothing has been sent since a seek
	finished bool // the last item is over, until a seek or an unpause
	closed   bool
	clock    playClock
}

func (svc *Service) play(r *rtmp.Request) (rtmp.Player, error) {
	it, err := svc.open(r)
	if err != nil {
		return nil, err
	}
	if it.stream != nil { // refuse now what could not be sent
		viewer, err := fanout.Of(it.stream).Join(it.format())
		if err != nil {
			it.done()
			return nil, err
		}
		viewer.Discard()
	}
	r.Recorded = it.recording != nil
	return &player{service: svc, request: r, current: it}, nil
}

// scope is that of the player's own goroutines.
func (p *player) scope() contain.Scope {
	return contain.Viewer.Ending(func(error) { _ = p.request.Conn.Close() })
}

func (p *player) Control(c rtmp.Control) error {
	if c.Action == rtmp.ActionSetBufferLength {
		p.buffer.Store(int64(c.Time))
		return nil
	}
	if c.Next != nil {
		return p.follow(c.Action, c.Next)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch c.Action {
	case rtmp.ActionStart:
		if p.current.fromNode && p.current.stream != nil {
			if err := announceVia(p.request, p.current.stream); err != nil {
				return err
			}
		}
	case rtmp.ActionSeek:
		return p.seek(c.Time)
	case rtmp.ActionPause:
		p.pause(c.On, c.Time)
	case rtmp.ActionReceiveAudio:
		p.receive(&p.audioOff, c.On)
	case rtmp.ActionReceiveVideo:
		p.receive(&p.videoOff, c.On)
	default:
	}
	p.resume()
	return nil
}

func (p *player) receive(off *atomic.Bool, on bool) {
	if wasOff := off.Swap(!on); wasOff == on && p.viewer != nil {
		p.halt()
		p.current.skipCache = true // what is cached has been sent
	}
}

// pause is given the player's own position, which is behind what it has been sent.
func (p *player) pause(on bool, position time.Duration) {
	if p.paused == on {
		if p.finished && !on {
			p.request.Complete() // again, as the unpause has put off the idle timeout
		}
		return
	}
	p.halt()
	it := p.current
	p.paused, it.skipCache = on, true
	if on {
		p.settleSwitch()
		return
	}
	if it.recording != nil && !p.sought {
		it.position, it.resuming, p.finished = max(position-p.clock.offset, 0), true, false
	} else if p.finished {
		p.request.Complete()
	}
}

// seek leaves a live stream alone: it has one position.
func (p *player) seek(to time.Duration) error {
	it := p.current
	if it.recording == nil {
		if p.finished {
			return errors.New("the live stream is no longer being played")
		}
		return nil
	}
	if fresh, err := it.recording.Refresh(); err == nil {
		it.recording = fresh
	}
	if to > it.recording.Length() {
		return fmt.Errorf("the recording lasts %.3f s", it.recording.Duration)
	}
	p.halt()
	p.settleSwitch()
	p.current.position, p.current.resuming = to, false
	p.clock, p.sought, p.finished = playClock{}, true, false
	return nil
}

func (p *player) follow(action rtmp.Action, next *rtmp.Request) error {
	it, err := p.service.open(next)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case action == rtmp.ActionSwitch && it.awaited != nil:
		it.done()
		return &rtmp.StatusError{Code: rtmp.CodePlayNotFound, Description: stream.ErrAbsent.Error()}
	case action == rtmp.ActionSwitch:
		p.switchTo(it)
	case len(p.playlist) == maxPlaylist:
		it.done()
		return fmt.Errorf("a playlist may hold %d items", maxPlaylist)
	default:
		p.playlist = append(p.playlist, it)
		if p.finished && !p.paused { // while the item was being opened
			p.advance(nil)
		}
	}
	return nil
}

// halt stops what is being sent.
func (p *player) halt() {
	if p.viewer != nil {
		p.viewer.Stop(net.ErrClosed)
		p.clock.note(flv.Milliseconds(p.viewer.Time()))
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
	case p.viewer != nil || p.cancel != nil || p.paused || p.finished || p.closed:
	case it.stream == nil || it.duration > 0 || p.clock.shifted:
		ctx, cancel := context.WithCancel(p.request.Conn.Context())
		p.cancel = cancel
		if it.awaited != nil {
			viewer := it.awaited
			p.scope().Go(func() { p.await(ctx, it, viewer) })
		} else {
			p.copy(ctx, *it, nil)
		}
	case !p.audioOff.Load() || !p.videoOff.Load():
		p.share(it)
	}
}

// await holds a player until its stream is published.
func (p *player) await(ctx context.Context, it *item, viewer *auth.Viewer) {
	found := p.poll(ctx, viewer)
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case ctx.Err() != nil:
	case found == nil:
		p.advance(fanout.ErrEnded)
	default:
		p.halt()
		it.stream, it.awaited = found, nil
		_ = p.request.Notify("NetStream.Play.PublishNotify", "The stream has begun.") // the next write meets any error
		p.resume()
	}
}

// poll returns nil if the stream does not come in time, or the viewer may not have it.
func (p *player) poll(ctx context.Context, viewer *auth.Viewer) *stream.Stream {
	p.polling.Lock()
	defer p.polling.Unlock()
	deadline := time.Now().Add(maxAwait)
	for time.Now().Before(deadline) && transport.Wait(ctx, 200*time.Millisecond) {
		if s, err := viewer.Stream(ctx); err == nil && !s.Ended() {
			return s
		} else if isDenial(err) {
			break
		}
	}
	return nil
}

func (p *player) share(it *item) {
	format := it.format()
	if p.audioOff.Load() {
		format.Audio = fanout.None
	}
	if p.videoOff.Load() {
		format.Video = fanout.None
	}
	viewer, err := fanout.Of(it.stream).Join(format)
	conn, ok := p.request.Conn.NetConn().(*fanout.Conn)
	if errors.Is(err, fanout.ErrNoTrack) && format != it.format() {
		return // until the player asks for more again
	} else if err != nil || !ok {
		p.advance(fanout.ErrEnded)
		return
	}
	p.viewer = viewer
	if it.skipCache {
		viewer.SkipCache()
	}
	viewer.Start(conn.Socket(), func(cause error) {
		defer p.scope().Catch(nil)
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.viewer == viewer {
			p.advance(cause)
		}
	})
}

// advance goes on to the next item, once the current one is over. The cause is
// nil if the player has had all that it asked for.
func (p *player) advance(cause error) {
	p.halt()
	streamEnded := errors.Is(cause, fanout.ErrEnded) || errors.Is(cause, fanout.ErrChanged) ||
		errors.Is(cause, fanout.ErrNoTrack)
	switch {
	case cause != nil && !streamEnded:
		_ = p.request.Conn.Close()
	case p.incoming != nil:
		p.settleSwitch()
		p.resume()
	case len(p.playlist) > 0:
		p.current.done()
		p.current, p.playlist, p.finished = p.playlist[0], p.playlist[1:], false
		p.clock.splice()
		_ = p.request.Notify("NetStream.Play.Switch", "Playing the next item.") // the next write meets any error
		p.resume()
	case streamEnded:
		p.finished = true
		p.request.End()
	default:
		p.finished = true
		p.request.Complete()
	}
}

func (p *player) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.halt()
	p.cancelSwitch()
	p.closed = true
	for _, it := range append(p.playlist, p.current) {
		it.done()
	}
}
