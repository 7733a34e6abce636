package srt

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyABusySocketPausesAndOnlyAsLongAsItsBufferAllows(t *testing.T) {
	for size, want := range map[int]time.Duration{8 << 20: tick / 2, 425984: tick / 8, 0: 0} {
		synctest.Test(t, func(t *testing.T) {
			p := newPacer(size)
			pauseAt := func(each10ms int) time.Duration {
				for range 30 {
					time.Sleep(10 * time.Millisecond)
					p.add(each10ms)
				}
				return p.pause()
			}
			if slow, fast, idle := pauseAt(5), pauseAt(250), pauseAt(0); slow != 0 || fast != want || idle != 0 {
				t.Errorf("with %d bytes, it pauses for %v, %v and %v", size, slow, fast, idle)
			}
		})
	}
}
