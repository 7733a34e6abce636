package httpbody

import (
	"os"
	"sync"
	"sync/atomic"
	"time"

	"spillway/internal/contain"
)

// A large body that many ask for gets a copy in a file in memory, from which the
// kernel sends without copying it again for each.
const (
	hotSize  = 128 << 10
	hotSends = 8 // a few sends would not repay the copy
	// hotLife covers the time in which players ask for a live segment.
	hotLife     = 6 * time.Second
	maxHotBytes = 128 << 20
)

var hotBytes atomic.Int64

// HotBytes returns the size of those copies, which lie outside the heap.
func HotBytes() int64 { return hotBytes.Load() }

// fileSender is a response that can send the start of a file as its whole body.
type fileSender interface {
	SendFile(file *os.File, size int) error
}

type hotCopy struct {
	mu    sync.Mutex
	sends int      // since it last had a file
	file  *os.File // while it has users
	users int      // a timer is the first
}

// borrowFile counts a send. Unless it returns nil, call returnFile.
func (b *Body) borrowFile() *os.File {
	h := &b.hot
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.file == nil {
		if h.sends++; h.sends < hotSends {
			return nil
		}
		if h.sends = 0; hotBytes.Add(int64(b.Size)) <= maxHotBytes {
			h.file = fileInMemory(b.Pieces)
		}
		if h.file == nil {
			hotBytes.Add(-int64(b.Size))
			return nil
		}
		h.users++
		contain.Task.After(hotLife, b.returnFile)
	}
	h.users++
	return h.file
}

func (b *Body) returnFile() {
	h := &b.hot
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.users--; h.users == 0 {
		_ = h.file.Close() // nothing of it is on a disk
		h.file = nil
		hotBytes.Add(-int64(b.Size))
	}
}
