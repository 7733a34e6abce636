package rtsp

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/bluenviron/gortsplib/v5"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
)

const (
	// silenceWait is how long a camera may send nothing, not even the answer to a keep-alive.
	silenceWait = 10 * time.Second
	// firstDatagramWait is how long it has to start sending over UDP.
	firstDatagramWait = 5 * time.Second
	// settleStep is how often the receiver is called while it holds packets back.
	settleStep = 40 * time.Millisecond
	// maxEarlyBytes bounds what a camera sends before it has answered PLAY.
	maxEarlyBytes = 32 << 20
)

// Session is a stream that is playing.
type Session struct {
	client *gortsplib.Client
	talk   dialogue
	ctx    context.Context
	stop   context.CancelCauseFunc
	// scope must catch in all that the client calls, since that runs on goroutines of its own.
	scope contain.Scope
	began time.Time
	ports [2]*udpConn // the last that the client has opened

	mu       sync.Mutex // guards the rest, since each port has its own goroutine
	over     bool       // it has ended, or a panic has left the receiver unfit for use
	receiver *receiver
	channels [256]route
	decrypts bool                 // the client reads the media
	write    func(stream.Message) // nil until Feed
	early    []stream.Message
	size     int

	heardAt     time.Duration
	hasDatagram bool
	watchdog    *time.Timer
	settler     *time.Timer
	settling    bool
}

func newSession(ctx context.Context, o Options) *Session {
	s := &Session{began: time.Now()}
	s.ctx, s.stop = context.WithCancelCause(ctx)
	s.scope = contain.Source.Of(o.Stream).Ending(s.stop)
	s.receiver = newReceiver(o, s.pass, s.stop)
	s.locked(func() {
		s.watchdog = s.scope.After(silenceWait, func() { s.locked(s.watch) })
		s.settler = s.scope.After(settleStep, func() {
			s.locked(func() {
				s.settling = false
				s.settle(time.Since(s.began))
			})
		})
	})
	return s
}

// locked does nothing once the session is over, and reports whether it goes on.
func (s *Session) locked(do func()) (goesOn bool) {
	defer s.scope.Catch(nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.over {
		return false
	}
	s.over = true // and stays so if do panics
	do()
	s.over = false
	return true
}

// receive is locked for what has just come from the camera.
func (s *Session) receive(take func(now time.Duration)) (goesOn bool) {
	return s.locked(func() {
		s.heardAt = time.Since(s.began)
		take(s.heardAt)
		s.settle(s.heardAt)
	})
}

func (s *Session) settle(now time.Duration) {
	if s.receiver.settle(now) && !s.settling {
		s.settling = true
		s.settler.Reset(settleStep)
	}
}

func (s *Session) watch() {
	quiet, playing := time.Since(s.began)-s.heardAt, s.talk.playing.Load()
	switch {
	case s.write != nil && s.receiver.reorders && !s.hasDatagram:
		s.stop(errNoUDP)
	case quiet < silenceWait:
		s.watchdog.Reset(silenceWait - quiet)
	case playing:
		s.stop(errStopped)
	default:
		s.stop(errSilent)
	}
}

// end follows the end of the client.
func (s *Session) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.over = true
	s.watchdog.Stop()
	s.settler.Stop()
}

func (s *Session) pass(m stream.Message) {
	const overhead = 256
	if s.write != nil {
		s.write(m)
	} else if s.size += m.Size + overhead; s.size > maxEarlyBytes {
		s.stop(errors.New("it sends media, but does not answer PLAY"))
	} else {
		m.Packets = slices.Clone(m.Packets)
		s.early = append(s.early, m)
	}
}

// Feed passes the stream on until either side ends it.
func (s *Session) Feed(ctx context.Context, write func(stream.Message)) error {
	defer s.stop(nil)
	defer s.scope.OnDone(ctx, func() { s.stop(nil) })()
	s.locked(func() {
		for _, m := range s.early {
			write(m)
		}
		s.write = write
		s.early = nil
		s.watchdog.Reset(firstDatagramWait)
	})
	err := s.client.Wait()
	s.locked(s.receiver.flush)
	s.end()
	if cause := context.Cause(s.ctx); cause != nil {
		return cause
	}
	return explain(err, true)
}
