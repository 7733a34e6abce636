package srt

import (
	"slices"
	"sync"
	"time"

	"spillway/internal/contain"
)

const tick = 10 * time.Millisecond

// epoch keeps all tickers and pauses in step, so that the process wakes once for them.
var epoch = time.Now()

// untilNext returns the time to the next multiple of a period.
func untilNext(period time.Duration) time.Duration {
	return period - (time.Since(epoch)%period+period)%period
}

// ticker is the one timer of many connections. It has a goroutine only while it has any.
type ticker struct {
	mu    sync.Mutex // guards the two below, and is held through a tick
	conns []*Conn
	stop  chan struct{}
}

func (t *ticker) add(c *Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.conns = append(t.conns, c)
	if len(t.conns) == 1 {
		stop := make(chan struct{})
		t.stop = stop
		contain.Task.Go(func() { t.run(stop) })
	}
}

// remove returns once the connection will have no more ticks.
func (t *ticker) remove(c *Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.conns = slices.DeleteFunc(t.conns, func(other *Conn) bool { return other == c })
	if len(t.conns) == 0 {
		close(t.stop)
	}
}

func (t *ticker) run(stop <-chan struct{}) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
			t.tick()
			timer.Reset(untilNext(tick))
		case <-stop:
			return
		}
	}
}

func (t *ticker) tick() {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	for _, c := range t.conns {
		c.tick(now)
	}
}
