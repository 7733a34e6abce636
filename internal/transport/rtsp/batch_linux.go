package rtsp

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// batchedConn lies below any TLS. While there are many, its socket is detached from Go's poller, which would wake
// for each packet. One goroutine may read it at a time, and there is no deadline for that.
type batchedConn struct {
	batcher       *batcher
	local, remote net.Addr
	readable      chan struct{}
	drained       bool // belongs to the reader

	mu       sync.Mutex // guards the rest
	attached net.Conn   // or nil, and then fd is the socket
	fd       int
	closed   bool
	deadline time.Time // for writing
}

func (b *batcher) wrap(c net.Conn) net.Conn {
	b.connections.Add(1)
	return &batchedConn{
		batcher: b, attached: c, local: c.LocalAddr(), remote: c.RemoteAddr(), readable: make(chan struct{}, 1),
	}
}

func (b *batcher) isBusy() bool { return b.connections.Load() > fewCameras && !b.disabled.Load() }

func (c *batchedConn) Read(p []byte) (int, error) {
	for len(p) > 0 {
		if c.drained {
			<-c.readable
		}
		n, attached, err := c.tryRead(p)
		if c.drained = attached == nil && err == nil && n < len(p); attached != nil {
			return attached.Read(p)
		} else if n > 0 || err != nil {
			return n, err
		}
	}
	return 0, nil
}

// tryRead does not wait. If the socket is not to be detached, it returns the connection to read instead.
func (c *batchedConn) tryRead(p []byte) (n int, attached net.Conn, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch busy := c.batcher.isBusy(); {
	case c.closed:
		return 0, nil, net.ErrClosed
	case busy && c.attached != nil:
		c.detach()
	case !busy && c.attached == nil:
		err = c.attach()
	}
	if c.attached != nil || err != nil {
		return 0, c.attached, err
	}
	// The call is raw, since it returns at once, and telling the scheduler would cost a good part of it.
	got, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(c.fd), uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)))
	switch {
	case errno == unix.EAGAIN || errno == unix.EINTR:
		return 0, nil, nil
	case errno != 0:
		return 0, nil, c.failure("read", errno)
	case got == 0:
		return 0, nil, io.EOF
	}
	return int(got), nil, nil
}

func (c *batchedConn) failure(operation string, err error) error {
	return &net.OpError{Op: operation, Net: "tcp", Addr: c.remote, Err: os.NewSyscallError(operation, err)}
}

// detach keeps the socket open by another descriptor. If it fails, reading only costs more.
func (c *batchedConn) detach() {
	raw, err := c.attached.(syscall.Conn).SyscallConn()
	if err != nil || raw.Control(func(fd uintptr) { c.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }) != nil ||
		err != nil {
		return
	}
	if c.batcher.poller.add(c.fd, c.readable) != nil {
		_ = unix.Close(c.fd)
		return
	}
	_ = c.attached.Close()
	c.attached = nil
}

// attach closes the connection if it fails.
func (c *batchedConn) attach() (err error) {
	c.batcher.poller.remove(c.fd)
	file := os.NewFile(uintptr(c.fd), "camera")
	defer file.Close()
	if c.attached, err = net.FileConn(file); err != nil {
		c.markClosed()
	}
	return err
}

// Write does not wait while the socket is detached. Requests are small, so a camera that has no room for one has
// long stopped reading.
func (c *batchedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return 0, net.ErrClosed
	} else if c.attached != nil {
		_ = c.attached.SetWriteDeadline(c.deadline) // the write fails too
		return c.attached.Write(p)
	}
	n, err := unix.SendmsgN(c.fd, p, nil, nil, unix.MSG_NOSIGNAL)
	if err != nil {
		return 0, c.failure("write", err)
	} else if n < len(p) {
		return n, c.failure("write", unix.EAGAIN)
	}
	return n, nil
}

func (c *batchedConn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	if c.markClosed(); c.attached != nil {
		return c.attached.Close()
	}
	c.batcher.poller.remove(c.fd)
	return unix.Close(c.fd)
}

func (c *batchedConn) markClosed() {
	c.closed = true
	c.batcher.connections.Add(-1)
	signal(c.readable)
}

func (c *batchedConn) SetWriteDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deadline = t
	return nil
}

func (c *batchedConn) SetDeadline(time.Time) error     { return os.ErrNoDeadline }
func (c *batchedConn) SetReadDeadline(time.Time) error { return os.ErrNoDeadline }
func (c *batchedConn) LocalAddr() net.Addr             { return c.local }
func (c *batchedConn) RemoteAddr() net.Addr            { return c.remote }
