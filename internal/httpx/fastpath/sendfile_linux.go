package fastpath

import (
	"errors"
	"io"
	"net/http"
	"os"

	"golang.org/x/sys/unix"

	"spillway/internal/httpx/wire"
)

// maxUnsent keeps the sending with this call. What is queued beyond the window
// is sent by whichever core takes the acknowledgements.
const maxUnsent = 32 << 10

// SendFile sends the start of a file as the body, whose length the header has
// stated. It leaves the file's position alone, so many may send one file at once.
func (w *response) SendFile(file *os.File, size int) error {
	if w.WriteHeader(http.StatusOK); w.owed != int64(size) {
		return http.ErrContentLength
	}
	socket, err := w.conn.SyscallConn()
	if err != nil {
		return err
	}
	set := func(option, value int) { // a socket without it is only slower
		_ = socket.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, option, value) })
	}
	set(unix.TCP_NOTSENT_LOWAT, maxUnsent)
	defer wire.LimitUnsent(w.conn)
	set(unix.TCP_CORK, 1) // so that the head shares a packet with the body
	defer set(unix.TCP_CORK, 0)
	w.endHead(nil)
	w.send(nil)
	w.renewDeadline()
	var offset, renewedAt int64
	err = socket.Write(func(fd uintptr) (done bool) {
		for w.err == nil && w.owed > 0 {
			n, err := unix.Sendfile(int(fd), int(file.Fd()), &offset, int(w.owed))
			switch {
			case errors.Is(err, unix.EAGAIN):
				if offset-renewedAt >= wire.Piece {
					renewedAt = offset
					w.renewDeadline()
				}
				return false
			case errors.Is(err, unix.EINTR):
			case err != nil:
				w.err = err
			case n == 0:
				w.err = io.ErrUnexpectedEOF
			default:
				w.owed -= int64(n)
			}
		}
		return true
	})
	w.err = errors.Join(w.err, err)
	return w.err
}
