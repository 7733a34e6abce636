//go:build amd64 || arm64

package fanout_test

import (
	"io"
	"testing"

	"spillway/internal/media/fanout"
	"spillway/internal/testing/testkit"
)

func TestTheSweepDoesNotAllocate(t *testing.T) {
	s := newShow(t)
	s.payload = s.payload[:10]
	ours, theirs := fanout.TCP(t)
	s.join(ours)
	tag := []byte("a tag")
	s.write()
	_, err := io.ReadFull(theirs, make([]byte, s.Size()))
	testkit.Check(t, err)
	swept := func() bool { return s.Swept() == 1 }
	testkit.Eventually(t, "the viewer is in the sweep", swept)

	const runs = 100
	allocations := testing.AllocsPerRun(runs, func() { s.Sweep(tag) })
	_, err = io.ReadFull(theirs, make([]byte, (runs+1)*len(tag)))
	if allocations > 0 || err != nil || !swept() {
		t.Errorf("%v allocations, %v", allocations, err)
	}
}
