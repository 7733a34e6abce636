//go:build unix

package bench

import (
	"cmp"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
)

var buffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

// drain shares its buffers and makes one read for each wake-up, so that one
// core of load can keep up with one core of server.
func drain(conn net.Conn, out io.Writer) error {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		_, err := io.Copy(out, conn)
		return cmp.Or(err, io.EOF)
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var readErr error
	err = raw.Read(func(fd uintptr) (done bool) {
		buffer, _ := buffers.Get().(*[256 << 10]byte)
		defer buffers.Put(buffer)
		for {
			n, err := syscall.Read(int(fd), buffer[:])
			switch {
			case errors.Is(err, syscall.EAGAIN):
				return false
			case errors.Is(err, syscall.EINTR):
				continue
			case n <= 0:
				readErr = cmp.Or(err, io.EOF)
				return true
			}
			if _, _ = out.Write(buffer[:n]); n < len(buffer) {
				return false
			}
		}
	})
	return cmp.Or(readErr, err)
}
