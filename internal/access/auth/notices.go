package auth

import (
	"context"
	"maps"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
)

const (
	// maxPromisedBytes bounds the forms that are kept for viewers who have not left yet.
	maxPromisedBytes = 64 << 20
	// These bound the notices that wait for a slow back end, in each pool.
	maxWaitingNotices, maxWaitingBytes = 16384, 8 << 20
	// noticeLife is how long a notice may take, its wait included.
	noticeLife = 2 * hookTimeout
)

// notice tells the done hooks that a client has left. Its form is encoded, and so holds on to no request.
type notice struct {
	call     hookCall
	form     string
	deadline time.Time
}

type notices struct {
	mu            sync.Mutex // guards promisedBytes, every session and every noticeQueue
	promisedBytes int
	sending       sync.WaitGroup
}

// noticeQueue is the notices that wait for one pool's connections.
type noticeQueue struct {
	waiting []notice
	bytes   int
	senders int
}

func (n *notices) areTooMany() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.promisedBytes > maxPromisedBytes
}

// size returns the memory that a session's forms take.
func (n *notices) size(s *session) (size int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, promised := range s.promised {
		size += len(promised.form)
	}
	return size
}

func (g *Gate) promise(s *session, call hookCall, form url.Values, disconnect func()) {
	if !call.follows() {
		return
	}
	for _, name := range []string{"type", "start", "duration", "reset"} {
		form.Del(name)
	}
	n := &g.notices
	promised := notice{call: call, form: form.Encode()}
	n.mu.Lock()
	defer n.mu.Unlock()
	if s.over { // it left while the back end was being asked
		g.queue(promised)
		return
	}
	s.promised = append(s.promised, promised)
	n.promisedBytes += len(promised.form)
	if call.update != "" {
		g.keepAsking(s, promised, clientIn(form), disconnect)
	}
}

// Recorded tells on-record-done of a finished file.
func (g *Gate) Recorded(streamPath string, source stream.SourceInfo, file string) {
	rule := g.Config().For(streamPath)
	if rule.OnRecordDone == "" {
		return
	}
	call := hookCall{name: "record", ownDone: rule.OnRecordDone, srs: rule.HookFormat == "srs"}
	peer, _ := netip.ParseAddrPort(source.Address)
	query, _ := url.ParseQuery(strings.ReplaceAll(source.Query, "+", "%2B")) // an encoder's + is no space
	form := newForm(source.Client, Request{
		Path: streamPath, Query: query, RawQuery: source.Query, Address: peer.Addr().Unmap(), Agent: source.Agent,
	}, call)
	if call.srs {
		cwd, _ := os.Getwd() // the file's name does not depend on it
		maps.Copy(form, url.Values{"cwd": {cwd}, "file": {file}})
	} else {
		maps.Copy(form, url.Values{"recorder": {""}, "path": {file}})
	}
	g.notices.mu.Lock()
	defer g.notices.mu.Unlock()
	g.queue(notice{call: call, form: form.Encode()})
}

// queue is called with notices.mu held.
func (g *Gate) queue(next notice) {
	q := &g.poolFor(next.call).notices
	if len(q.waiting) >= maxWaitingNotices || q.bytes+len(next.form) > maxWaitingBytes {
		g.Log.Error("a done hook was skipped, as the back end is too slow", "waiting", len(q.waiting))
		return
	}
	next.deadline = time.Now().Add(noticeLife)
	q.waiting = append(q.waiting, next)
	q.bytes += len(next.form)
	if q.senders < maxHookCalls {
		q.senders++
		contain.Task.GoIn(&g.notices.sending, func() {
			for next, ok := g.notices.take(q); ok; next, ok = g.notices.take(q) {
				g.send(next)
			}
		})
	}
}

// take dismisses a sender if nothing waits.
func (n *notices) take(q *noticeQueue) (next notice, ok bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(q.waiting) == 0 {
		q.senders--
		q.waiting = nil
		return next, false
	}
	next = q.waiting[0]
	q.waiting[0] = notice{}
	q.waiting = q.waiting[1:]
	q.bytes -= len(next.form)
	return next, true
}

func (g *Gate) send(n notice) {
	defer contain.Task.Catch(nil) // the sender goes on with the next
	ctx, cancel := context.WithDeadline(context.Background(), n.deadline)
	defer cancel()
	for _, hook := range [][2]string{{n.call.ownDone, n.call.name + "_done"}, {n.call.anyDone, "done"}} {
		if hook[0] == "" {
			continue
		}
		if _, err := g.post(ctx, hook[0], n.call, hook[1], n.form); err != nil {
			g.Log.Error("the "+hook[1]+" hook failed", "hook", hostOf(hook[0]), "cause", err)
		}
	}
}
