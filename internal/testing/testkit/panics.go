package testkit

import (
	"fmt"
	"os"
	"testing"

	"spillway/internal/contain"
)

// A contained panic is still a fault. It ends the test binary, so that no other scope can contain it again, and so
// that the fuzzer keeps the input.
func init() {
	contain.Observe(func(p *contain.Panic) {
		fmt.Fprintf(os.Stderr, "panic, contained in a %s: %v\n%s", p.Scope, p.Value, p.Stack)
		os.Exit(2)
	})
}

// ExpectPanics is for a test that causes some on purpose, and must not run in parallel with others.
func ExpectPanics(t testing.TB) <-chan *contain.Panic {
	panics := make(chan *contain.Panic, 64)
	t.Cleanup(contain.Observe(func(p *contain.Panic) { panics <- p }))
	return panics
}
