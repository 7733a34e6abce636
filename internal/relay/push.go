package relay

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"spillway/internal/config"
	"spillway/internal/fanout"
	"spillway/internal/logs"
	"spillway/internal/stream"
	"spillway/remux/flv"
	"spillway/rtmp"
)

const maxAddedPushes = 1024

// PushStatus describes a push without its URL's path and query, where keys are.
type PushStatus struct {
	ID     uint64 `json:"id"`
	Path   string `json:"path"`
	Target string `json:"target"`
	// From is "config" or "api".
	From string `json:"from"`
	// State is "idle" (no stream), "connecting", "live" or "retrying".
	State     string `json:"state"`
	Error     string `json:"error,omitempty"`
	SentBytes int64  `json:"sent_bytes"`
}

type push struct {
	url    string
	cancel context.CancelFunc // nil while idle
	stream *stream.Stream
	status PushStatus
}

// Pusher keeps a push going for each target of each live stream.
type Pusher struct {
	Hub    *stream.Hub
	Config func() *config.Config
	Log    *slog.Logger

	mu      sync.Mutex // guards the two below, and every push
	pushes  []*push
	lastID  uint64
	running sync.WaitGroup
}

// Run follows the streams and the settings until ctx ends.
func (p *Pusher) Run(ctx context.Context, changed <-chan struct{}) {
	for tick := time.Tick(time.Second); ctx.Err() == nil; {
		p.reconcile(ctx)
		select {
		case <-tick:
		case <-changed:
		case <-ctx.Done():
		}
	}
	p.running.Wait()
}

func (p *Pusher) reconcile(ctx context.Context) {
	settings, streams := p.Config(), p.Hub.Streams()
	streams = slices.DeleteFunc(streams, func(s *stream.Stream) bool { return !s.Started() || s.Mirrors() }) // a mirror's owner pushes it
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range streams {
		for _, target := range settings.For(s.Path).Push {
			if !slices.ContainsFunc(p.pushes, func(x *push) bool { return x.status.Path == s.Path && x.url == target }) {
				p.add(s.Path, target, "config")
			}
		}
	}
	p.pushes = slices.DeleteFunc(p.pushes, func(x *push) bool {
		var s *stream.Stream
		if i, found := slices.BinarySearchFunc(streams, x.status.Path, func(s *stream.Stream, path string) int { return cmp.Compare(s.Path, path) }); found {
			s = streams[i]
		}
		if x.status.From == "config" && (s == nil || !slices.Contains(settings.For(s.Path).Push, x.url)) {
			x.stop()
			return true
		}
		if x.stream != s {
			x.stop()
			p.start(ctx, x, s)
		}
		return false
	})
}

func (x *push) stop() {
	if x.cancel != nil {
		x.cancel()
	}
	x.cancel, x.stream, x.status.State, x.status.Error = nil, nil, "idle", ""
}

func (p *Pusher) add(path, target, from string) *push {
	p.lastID++
	x := &push{url: target, status: PushStatus{ID: p.lastID, Path: path, Target: logs.Host(target) + "/…", From: from, State: "idle"}}
	p.pushes = append(p.pushes, x)
	return x
}

// Add pushes a path whenever it is live, until it is removed or the server stops.
func (p *Pusher) Add(path, target string) (PushStatus, error) {
	if err := config.CheckURL(target, "rtmp", "rtmps"); err != nil {
		return PushStatus{}, fmt.Errorf("url: %w", err)
	}
	if err := stream.CheckPath(path); err != nil {
		return PushStatus{}, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.pushes) >= maxAddedPushes {
		return PushStatus{}, fmt.Errorf("there are %d pushes already", maxAddedPushes)
	}
	if slices.ContainsFunc(p.pushes, func(x *push) bool { return x.status.Path == path && x.url == target }) {
		return PushStatus{}, errors.New("the stream is pushed there already")
	}
	return p.add(path, target, "api").status, nil
}

// ErrNoPush is the error for an unknown id.
var ErrNoPush = errors.New("there is no such push")

// Remove ends a push that Add made.
func (p *Pusher) Remove(id uint64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.pushes, func(x *push) bool { return x.status.ID == id })
	if i < 0 {
		return ErrNoPush
	}
	if p.pushes[i].status.From != "api" {
		return errors.New("this push is in the settings, so remove it there")
	}
	p.pushes[i].stop()
	p.pushes = slices.Delete(p.pushes, i, i+1)
	return nil
}

// List returns the pushes, oldest first.
func (p *Pusher) List() []PushStatus {
	p.mu.Lock()
	defer p.mu.Unlock()
	list := []PushStatus{}
	for _, x := range p.pushes {
		list = append(list, x.status)
	}
	return list
}

func (p *Pusher) start(ctx context.Context, x *push, s *stream.Stream) {
	if s == nil {
		return
	}
	ctx, x.cancel = context.WithCancel(ctx)
	x.stream, x.status.State = s, "connecting"
	update := func(change func(*PushStatus)) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if ctx.Err() == nil {
			change(&x.status)
		}
	}
	log := p.Log.With("stream", s.Path, "target", logs.Host(x.url))
	p.running.Go(func() {
		for retry := (backoff{first: 500 * time.Millisecond, limit: 15 * time.Second}); ; {
			started := time.Now()
			err := describeEnd(ctx, send(ctx, s, x.url, update))
			if ctx.Err() != nil || s.Ended() {
				return
			}
			log.Warn("a push failed, and will be tried again", "cause", err)
			update(func(status *PushStatus) { status.State, status.Error = "retrying", err.Error() })
			if time.Since(started) > retry.limit {
				retry.reset()
			}
			if !retry.wait(ctx) {
				return
			}
		}
	})
}

// send gives the target one track of each kind, on a timeline from 0, as an encoder would.
func send(ctx context.Context, s *stream.Stream, target string, update func(func(*PushStatus))) error {
	u, err := locate(target, s.Path)
	if err != nil {
		return err
	}
	client, err := dialer.Publish(ctx, u.String())
	if err != nil {
		return err
	}
	defer client.Close()
	viewer, err := s.Live.Join(fanout.Format{Framing: fanout.Tags{}, Dialect: flv.Dialect{SideInfo: true}})
	if err != nil {
		return err
	}
	tags := viewer.ReadTags()
	defer tags.Close()
	defer context.AfterFunc(ctx, func() { _ = errors.Join(tags.Close(), client.Close()) })()
	for first := int64(-1); ; {
		tag, err := tags.Next()
		if err != nil {
			return err
		}
		if first < 0 {
			first = int64(tag.Timestamp)
		}
		m := rtmp.Message{Type: rtmp.MessageType(tag.Type), Timestamp: tag.Timestamp - uint32(first), Payload: tag.Body}
		if behind := uint32(first) - tag.Timestamp; behind < 10_000 {
			m.Timestamp = 0 // audio from just before the first keyframe
		}
		if tag.Type == flv.TagScript && bytes.HasPrefix(tag.Body, []byte("\x02\x00\x0AonMetaData")) {
			m.Payload = append([]byte("\x02\x00\x0D@setDataFrame"), tag.Body...)
		}
		if err := client.WriteMessage(m); err != nil {
			return err
		}
		update(func(status *PushStatus) {
			status.State, status.Error, status.SentBytes = "live", "", status.SentBytes+int64(len(m.Payload))
		})
	}
}
