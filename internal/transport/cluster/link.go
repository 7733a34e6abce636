package cluster

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/flvsource"
	"spillway/internal/media/stream"
	"spillway/internal/transport"
)

// dismissal is an owner's word that the publisher itself must go.
type dismissal string

func (d dismissal) Error() string { return string(d) }

// link carries a publisher's messages to the owner as FLV tags, and never makes it wait.
type link struct {
	cluster *Cluster
	owner   *Node
	path    string
	conn    io.ReadWriteCloser
	queue   chan stream.Message
	bytes   atomic.Int64
	ctx     context.Context
	fail    context.CancelCauseFunc
}

func (s *session) dial(ctx context.Context, owner *Node) (stream.Intake, error) {
	// The owner may take 2 s to see whether the last publisher is dead. One that is frozen never answers.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.cluster.watchOwner(ctx, s.path, owner, cancel)
	response, err := signer{s.cluster, owner}.forward(ctx, s.path, s.info)
	if err != nil {
		return nil, fmt.Errorf("the stream's owner cannot be reached: %w", err)
	}
	conn, upgraded := response.Body.(io.ReadWriteCloser)
	if !upgraded {
		_ = response.Body.Close()
		if response.StatusCode == http.StatusConflict {
			return nil, stream.ErrBusy
		}
		return nil, fmt.Errorf("the stream's owner answered with status %d", response.StatusCode)
	}
	l := &link{
		cluster: s.cluster, owner: owner, path: s.path, conn: conn,
		queue: make(chan stream.Message, 2*maxReplayMessages),
	}
	l.ctx, l.fail = context.WithCancelCause(s.cluster.ctx)
	contain.Source.OnDone(l.ctx, func() { _ = conn.Close() })
	return l, nil
}

// watchOwner starts a goroutine that notices a frozen owner, whose connections stay open.
func (c *Cluster) watchOwner(ctx context.Context, path string, owner *Node, fail func(error)) {
	contain.Task.Of(path).Ending(fail).Go(func() {
		for transport.Wait(ctx, leaseCacheLife) {
			if c.hasLost(ctx, owner, path) {
				fail(errors.New("its lease has run out"))
				return
			}
		}
	})
}

// hasLost goes by the owner's own answers while Redis is down, as the two may have failed together.
func (c *Cluster) hasLost(ctx context.Context, owner *Node, path string) bool {
	now, err := c.owner(ctx, path)
	if errors.Is(err, errNoRedis) {
		return time.Since(c.cachedLease(c.leaseName(path)).at) > leaseLife
	}
	return err == nil && (now == nil || now.ID != owner.ID)
}

func (l *link) Write(m stream.Message) {
	if l.bytes.Add(int64(m.Size)) > 2*maxReplayBytes || len(l.queue) == cap(l.queue) {
		l.fail(errors.New("it does not keep up"))
		return
	}
	l.queue <- m
}

// Close lets the queued messages go out, for a moment.
func (l *link) Close(error) {
	close(l.queue)
	contain.Source.After(leaseLife, func() { l.fail(nil) })
}

// run returns why the link has ended.
func (l *link) run() (err error) {
	defer contain.Source.Of(l.path).Ending(l.fail).Catch(&err)
	answered := make(chan struct{})
	l.cluster.watchOwner(l.ctx, l.path, l.owner, l.fail)
	contain.Source.Of(l.path).Ending(l.fail).Go(func() {
		defer close(answered)
		line, err := bufio.NewReader(io.LimitReader(l.conn, 1024)).ReadString('\n')
		if err == nil {
			err = dismissal(strings.TrimSpace(line))
		}
		l.fail(err)
	})
	var buffer []byte
	for l.ctx.Err() == nil {
		select {
		case m, open := <-l.queue:
			if !open {
				l.fail(nil)
				break
			}
			l.bytes.Add(-int64(m.Size))
			buffer = flvsource.AppendTags(buffer[:0], m)
			if _, err := l.conn.Write(buffer); err != nil {
				<-answered // which may hold the reason
			}
		case <-l.ctx.Done():
		}
	}
	return context.Cause(l.ctx)
}
