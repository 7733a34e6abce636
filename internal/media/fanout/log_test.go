package fanout_test

import (
	"bytes"
	"io"
	"net"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/media/fanout"
	"spillway/internal/testing/testkit"
	"spillway/remux/flv"
)

func TestSlabsAreFilledAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShow(t)
		ours, theirs := net.Pipe()
		s.join(ours)
		go func() { _, _ = io.Copy(io.Discard, theirs) }()
		s.play(2 * fanout.MaxLag)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		s.play(time.Minute)
		runtime.ReadMemStats(&after)
		if allocated, sent := after.TotalAlloc-before.TotalAlloc, s.Usage().SentBytes; allocated > uint64(sent/5) {
			t.Errorf("%d bytes were allocated to send %d", allocated, sent)
		}
	})
}

func TestBytesUnderWayStayAsTheyAre(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShow(t)
		ours, theirs := net.Pipe()
		s.join(ours)
		s.payload = bytes.Repeat([]byte{1}, len(s.payload))
		first := s.payload
		s.play(step)
		s.payload = bytes.Repeat([]byte{2}, len(s.payload))
		s.play(3 * fanout.MaxLag) // the viewer has read nothing yet
		for {
			tag, err := flv.ReadTag(theirs)
			testkit.Check(t, err)
			if len(tag.Body) >= len(first) {
				if !bytes.HasSuffix(tag.Body, first) {
					t.Error("the first frame was written over")
				}
				return
			}
		}
	})
}
