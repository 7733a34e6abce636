package rtsp

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/contain"
	"spillway/internal/httpx/wire"
)

// A camera writes each packet by itself, and waking for each costs more than all the rest.
// So a process that pulls many cameras reads them all on one tick.

const (
	// fewCameras are always read at once.
	fewCameras = 16
	// batchTime is the tick's period, and so the most latency that it adds.
	batchTime = 4 * time.Millisecond
	// After patience ticks with nothing, a connection is left to the system's poller, which also finds its errors.
	patience = 16
)

// batcher reads the connections that wait for its tick. Its goroutine runs only while there are any.
type batcher struct {
	connections atomic.Int64
	disabled    atomic.Bool

	mu      sync.Mutex
	waiting []*batchedConn
	running bool
}

var batches batcher

// SetBatchDelay gives the most latency that the process may add to save CPU.
func SetBatchDelay(d time.Duration) { batches.disabled.Store(d < batchTime) }

// batchedConn lies below any TLS. One goroutine may read it at a time.
type batchedConn struct {
	net.Conn
	batcher *batcher
	socket  wire.Socket
	closing sync.Once

	muted   bool // arriving data wakes nobody
	drained bool

	// These belong to the batcher while the connection waits.
	into  []byte
	ticks int
	read  chan int
}

func (b *batcher) wrap(c net.Conn) net.Conn {
	socket := wire.SocketOf(c)
	if !socket.IsKnown() {
		return c
	}
	b.connections.Add(1)
	return &batchedConn{Conn: c, batcher: b, socket: socket, read: make(chan int, 1)}
}

func (c *batchedConn) Close() error {
	c.closing.Do(func() { c.batcher.connections.Add(-1) })
	return c.Conn.Close()
}

func (c *batchedConn) Read(p []byte) (n int, err error) {
	if c.batcher.connections.Load() > fewCameras && !c.batcher.disabled.Load() {
		c.mute(true)
		if !c.drained {
			n = c.socket.TryRead(p)
		}
		if n == 0 {
			n = c.batcher.await(c, p)
		}
	}
	if n == 0 {
		c.mute(false)
		n, err = c.Conn.Read(p)
	}
	c.drained = n < len(p)
	return n, err
}

func (c *batchedConn) mute(on bool) {
	if c.muted != on {
		c.muted = on
		c.socket.Mute(on)
	}
}

// await returns 0 if nothing has come for a while.
func (b *batcher) await(c *batchedConn, p []byte) int {
	c.into = p
	c.ticks = 0
	b.enlist(c)
	return <-c.read
}

func (b *batcher) enlist(c *batchedConn) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.waiting = append(b.waiting, c)
	if !b.running {
		b.running = true
		contain.Task.Go(b.run)
	}
}

func (b *batcher) run() {
	tick := time.NewTicker(batchTime)
	defer tick.Stop()
	var turn []*batchedConn
	for {
		<-tick.C
		if turn = b.exchange(turn); len(turn) == 0 {
			return
		}
		silent := turn[:0]
		for _, c := range turn {
			if n := c.tryRead(); n > 0 || c.ticks == patience {
				c.read <- n
			} else {
				silent = append(silent, c)
			}
		}
		clear(turn[len(silent):])
		turn = silent
	}
}

// exchange adds those that have come to wait. If there are none at all, the goroutine must end.
func (b *batcher) exchange(silent []*batchedConn) []*batchedConn {
	b.mu.Lock()
	defer b.mu.Unlock()
	all := append(silent, b.waiting...)
	clear(b.waiting)
	b.waiting = b.waiting[:0]
	b.running = len(all) > 0
	return all
}

// tryRead counts as silence if it panics, so that the other connections are still read.
func (c *batchedConn) tryRead() (n int) {
	defer contain.Source.Catch(nil)
	c.ticks++
	return c.socket.TryRead(c.into)
}
