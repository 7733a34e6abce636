package contain

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync/atomic"

	"golang.org/x/time/rate"
)

type unit uint8

const (
	task unit = iota
	viewer
	source
	stream
	recording
	restream
	connection
	parser
)

var unitNames = [...]string{"task", "viewer", "source", "stream", "recording", "restream", "connection", "parser"}

var (
	counts   [len(unitNames)]atomic.Int64
	observer atomic.Pointer[func(*Panic)]
	// Whoever can cause a panic can cause many, so the log takes only so many. All are counted.
	panicLines, parserLines = rate.NewLimiter(1, 30), rate.NewLimiter(0.1, 5)
)

// Panic is one that has been contained.
type Panic struct {
	// Scope names what it has ended, such as "viewer".
	Scope string
	Value any
	Stack []byte
}

// Error is fit for a peer to read: the value and the stack are only in the log.
func (p *Panic) Error() string {
	return "the server has failed here; please report the panic in its log"
}

// Plain returns the [*Panic] that an error wraps, whose text holds no stack, or else the error.
func Plain(err error) error {
	if p, ok := errors.AsType[*Panic](err); ok {
		return p
	}
	return err
}

func report(s Scope, value any) *Panic {
	p := &Panic{Scope: unitNames[s.unit], Value: value, Stack: debug.Stack()}
	counts[s.unit].Add(1)
	if panicLines.Allow() {
		log := slog.With("scope", p.Scope)
		if s.path != "" {
			log = log.With("stream", s.path)
		}
		log.Error("a panic was contained; please report it", "cause", value, "stack", string(p.Stack))
	}
	if observe := observer.Load(); observe != nil {
		(*observe)(p)
	}
	return p
}

// Parse calls another project's parser, and turns a panic of that parser at damaged input into an error. That is
// logged and counted, but is the input's fault and not ours, so parse must run none of our own code.
func Parse(what string, parse func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("%s is damaged: %v", what, value)
			counts[parser].Add(1)
			if parserLines.Allow() {
				slog.Warn("a library could not parse its input", "cause", err)
			}
		}
	}()
	return parse()
}

// Counts returns how many panics the process has contained, by the name of their scope.
func Counts() map[string]int64 {
	all := map[string]int64{}
	for i, name := range unitNames {
		all[name] = counts[i].Load()
	}
	return all
}

// Observe has each panic passed to a function, on the goroutine that had it, until restore is called.
func Observe(observe func(*Panic)) (restore func()) {
	before := observer.Swap(&observe)
	return func() { observer.Store(before) }
}
