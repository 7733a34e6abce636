package compare

import (
	"net"
	"sync"
	"syscall"
	"time"

	"spillway/rtmp"
)

// floor is the least that a server can do: one send for each viewer at each flush.
type floor struct {
	mu      sync.Mutex
	pending []byte
	sockets []int
}

func (f *floor) WriteMessage(m rtmp.Message) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pending = append(f.pending, m.Payload...)
}

func (*floor) Close(error) {}

// Floor takes one publisher, and sends its bytes to whoever connects to the other address.
func Floor(rtmpAddress, httpAddress string) error {
	publishers, err := net.Listen("tcp", rtmpAddress)
	if err != nil {
		return err
	}
	viewers, err := net.Listen("tcp", httpAddress)
	if err != nil {
		return err
	}
	f := &floor{}
	go f.accept(viewers)
	go f.flush()
	return (&rtmp.Server{OnPublish: func(*rtmp.Request) (rtmp.Publisher, error) { return f, nil }}).Serve(publishers)
}

func (f *floor) accept(l net.Listener) {
	for {
		conn, err := l.Accept()
		if err != nil {
			return
		}
		_, _ = conn.Write([]byte("HTTP/1.1 200 OK\r\n\r\n")) // a viewer that gets nothing fails the run
		if raw, err := conn.(*net.TCPConn).SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) {
				if own, err := syscall.Dup(int(fd)); err == nil { // out of the runtime's poller
					f.mu.Lock()
					defer f.mu.Unlock()
					f.sockets = append(f.sockets, own)
				}
			})
		}
		_ = conn.Close()
	}
}

func (f *floor) flush() {
	var batch []byte
	for range time.Tick(100 * time.Millisecond) {
		f.mu.Lock()
		batch, f.pending = f.pending, batch[:0]
		sockets := f.sockets
		f.mu.Unlock()
		for _, socket := range sockets {
			_ = syscall.Sendto(socket, batch, syscall.MSG_NOSIGNAL, nil) // what does not fit counts as not delivered
		}
	}
}
