package rtsp

import (
	"context"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"spillway/internal/contain"
)

// poller finds all the sockets that can be read with one system call at each tick.
// It has a goroutine and a descriptor only while it has sockets.
type poller struct {
	mu      sync.Mutex
	epoll   int
	sockets map[int32]chan<- struct{} // nil while it is not running
	events  []unix.EpollEvent
}

func signal(readable chan<- struct{}) {
	select {
	case readable <- struct{}{}:
	default:
	}
}

// add has readable signalled at each tick at which the socket has data, has ended or has failed.
func (p *poller) add(fd int, readable chan<- struct{}) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sockets == nil {
		if p.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
			return err
		}
		p.sockets = map[int32]chan<- struct{}{}
		contain.Task.Go(func() { contain.Task.Keep(context.Background(), p.run) })
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}
	if err = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, fd, &event); err == nil {
		p.sockets[int32(fd)] = readable
	}
	return err
}

// remove must come before the socket is closed.
func (p *poller) remove(fd int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	_ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_DEL, fd, nil) // it has been added
	delete(p.sockets, int32(fd))
}

func (p *poller) run() {
	tick := time.NewTicker(batchTime)
	defer tick.Stop()
	for goesOn := true; goesOn; goesOn = p.poll() {
		<-tick.C
	}
}

func (p *poller) poll() (goesOn bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.sockets) == 0 {
		_ = unix.Close(p.epoll)
		p.sockets = nil
		return false
	}
	if len(p.events) < len(p.sockets) {
		p.events = make([]unix.EpollEvent, 2*len(p.sockets))
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.epoll),
		uintptr(unsafe.Pointer(&p.events[0])), uintptr(len(p.events)), 0, 0, 0)
	if errno == 0 {
		for _, event := range p.events[:n] {
			signal(p.sockets[event.Fd])
		}
	}
	return true
}
