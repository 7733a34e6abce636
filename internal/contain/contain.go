// Package contain keeps a panic from ending the process. Every goroutine and timer of the server is started through
// a [Scope], which names the smallest thing that can be given up, and this is the only package that recovers.
//
// A contained panic is logged with its stack and counted. It is still a fault, and fails the tests.
//
// Deferred calls run as usual on the way out, so code that may panic must release its locks and resources with defer.
package contain

import (
	"context"
	"sync"
	"time"
)

// Scope says what a panic ends. It is a small value, and its methods may be called from any goroutine.
type Scope struct {
	unit unit
	path string
	end  func(error)
}

// The scopes.
var (
	// Viewer is one viewer, or one request.
	Viewer = Scope{unit: viewer}
	// Source is one publisher or pull. Its stream waits for another, or fails over.
	Source = Scope{unit: source}
	// Stream is one stream, with its sources and viewers.
	Stream = Scope{unit: stream}
	// Recording is one recording, which keeps what has been written.
	Recording = Scope{unit: recording}
	// Restream is one connection to a restream's target.
	Restream = Scope{unit: restream}
	// Connection is one that is not known to be any of the above, or one datagram.
	Connection = Scope{unit: connection}
	// Task is work of the server's own, such as the call of a hook.
	Task = Scope{unit: task}
)

// Of returns a scope whose panics are logged with a stream's path.
func (s Scope) Of(path string) Scope {
	s.path = path
	return s
}

// Ending returns a scope that calls end after a panic, once the stack has unwound. It is for what deferred calls
// cannot clean up, and for telling the cause to whoever waits for the goroutine.
func (s Scope) Ending(end func(cause error)) Scope {
	s.end = end
	return s
}

// Catch must be deferred. It stops a panic and, unless err is nil, stores it there as a [*Panic].
func (s Scope) Catch(err *error) {
	if value := recover(); value != nil {
		s.caught(value, err)
	}
}

// CatchBut is Catch for a panic that may be meant, as [net/http.ErrAbortHandler] is. That one stops unreported.
func (s Scope) CatchBut(meant error) {
	if value := recover(); value != nil && value != any(meant) {
		s.caught(value, nil)
	}
}

// Report is for a panic that another project's code has recovered.
func (s Scope) Report(value any) { s.caught(value, nil) }

// caught is kept apart so that the frames of the many goroutines that only wait stay small.
//
//go:noinline
func (s Scope) caught(value any, err *error) {
	p := report(s, value)
	if err != nil {
		*err = p
	}
	if s.end != nil {
		_ = s.Ending(nil).Run(func() { s.end(p) }) // the state that it cleans up may be broken too
	}
}

// Run calls work on this goroutine, and returns its panic as a [*Panic].
func (s Scope) Run(work func()) (err error) {
	defer s.Catch(&err)
	work()
	return nil
}

// Go replaces the go statement.
func (s Scope) Go(work func()) { go s.wrap(work)() }

// GoIn replaces [sync.WaitGroup.Go].
func (s Scope) GoIn(group *sync.WaitGroup, work func()) { group.Go(s.wrap(work)) }

// After replaces [time.AfterFunc].
func (s Scope) After(d time.Duration, work func()) *time.Timer {
	return time.AfterFunc(d, s.wrap(work))
}

// OnDone replaces [context.AfterFunc].
func (s Scope) OnDone(ctx context.Context, work func()) (stop func() bool) {
	return context.AfterFunc(ctx, s.wrap(work))
}

func (s Scope) wrap(work func()) func() {
	return func() {
		defer s.Catch(nil)
		work()
	}
}

// Keep runs a job that the server cannot do without, such as a loop that serves many streams. After a panic it
// starts the job again, until ctx ends.
func (s Scope) Keep(ctx context.Context, job func()) {
	const pause = 100 * time.Millisecond
	for s.Run(job) != nil {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}
