package srt

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const batchSize = 64

// batchSocket reads many datagrams in one call, and pauses between calls while it is busy.
//
// Go's poller would wake the process for each datagram even during a pause, so it does not have the socket. It has an
// epoll instance in its place, which watches the socket only while a read waits.
type batchSocket struct {
	file, poller *os.File
	raw, polled  syscall.RawConn
	isIPv6       bool
	pacer        pacer

	headers   [batchSize]messageHeader
	vectors   [batchSize]unix.Iovec
	addresses [batchSize]unix.RawSockaddrInet6
	notes     [batchSize][maxNotes]byte
	data      [batchSize][maxDatagram]byte
	arrivals  [batchSize]arrival

	// receive is a field so that no read allocates it. It sets count and errno.
	receive func(fd uintptr)
	count   int
	errno   syscall.Errno
}

// messageHeader is the kernel's mmsghdr.
type messageHeader struct {
	unix.Msghdr
	size uint32
}

// takeSocket closes the connection, and keeps its socket.
func takeSocket(conn *net.UDPConn) (socket, error) {
	fd, err := duplicate(conn)
	if err != nil {
		return newPlainSocket(conn), nil
	}
	poller, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		_ = unix.Close(fd)
		return newPlainSocket(conn), nil
	}
	_ = conn.Close()
	// A file goes to Go's poller if and only if it does not block.
	err = errors.Join(unix.SetNonblock(fd, false), unix.SetNonblock(poller, true),
		unix.EpollCtl(poller, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLONESHOT}))
	s := &batchSocket{file: os.NewFile(uintptr(fd), "srt"), poller: os.NewFile(uintptr(poller), "srt poller")}
	if err != nil {
		s.close()
		return nil, err
	}
	s.raw, _ = s.file.SyscallConn() // these fail only for a nil file
	s.polled, _ = s.poller.SyscallConn()
	family, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN)
	s.isIPv6 = family == unix.AF_INET6
	granted, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF) // with 0, it never pauses
	s.pacer = newPacer(granted)
	s.prepare()
	return s, nil
}

func duplicate(conn *net.UDPConn) (fd int, _ error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	closed := raw.Control(func(own uintptr) { fd, err = unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(closed, err)
}

func (s *batchSocket) prepare() {
	for i := range s.headers {
		s.vectors[i].Base = &s.data[i][0]
		s.vectors[i].SetLen(maxDatagram)
		h := &s.headers[i]
		h.Name = (*byte)(unsafe.Pointer(&s.addresses[i]))
		h.Iov = &s.vectors[i]
		h.SetIovlen(1)
		h.Control = &s.notes[i][0]
		h.reset()
	}
	s.receive = func(fd uintptr) {
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&s.headers)), batchSize,
			unix.MSG_DONTWAIT, 0, 0)
		s.count = int(n)
		s.errno = errno
	}
}

func (h *messageHeader) reset() {
	h.Namelen = unix.SizeofSockaddrInet6
	h.SetControllen(maxNotes)
}

func (s *batchSocket) read() ([]arrival, error) {
	if drained := s.count < batchSize; drained {
		if pause := s.pacer.pause(); pause > 0 {
			time.Sleep(untilNext(pause))
		} else if err := s.await(); err != nil {
			return nil, err
		}
	}
	if err := s.raw.Control(s.receive); err != nil {
		return nil, err
	}
	if s.errno != 0 {
		s.count = 0
	}
	s.pacer.add(s.count)
	for i := range s.count {
		h := &s.headers[i]
		s.arrivals[i] = arrival{s.data[i][:h.size], addressOf(&s.addresses[i]), s.notes[i][:h.Controllen]}
		if h.Flags&unix.MSG_TRUNC != 0 {
			s.arrivals[i].data = nil
		}
		h.reset()
	}
	return s.arrivals[:s.count], nil
}

// await returns once there is something to read.
func (s *batchSocket) await() error {
	armed := false
	return s.polled.Read(func(poller uintptr) bool {
		var events [1]unix.EpollEvent
		if !armed {
			armed = true
			events[0].Events = unix.EPOLLIN | unix.EPOLLONESHOT
			_ = s.raw.Control(func(fd uintptr) { // both are open, and the socket has been added
				_ = unix.EpollCtl(int(poller), unix.EPOLL_CTL_MOD, int(fd), &events[0])
			})
		}
		n, _ := unix.EpollWait(int(poller), events[:], 0)
		return n != 0
	})
}

func addressOf(raw *unix.RawSockaddrInet6) netip.AddrPort {
	port := binary.BigEndian.Uint16((*[2]byte)(unsafe.Pointer(&raw.Port))[:])
	if raw.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(raw)).Addr), port)
	}
	address := netip.AddrFrom16(raw.Addr)
	if raw.Scope_id != 0 {
		address = address.WithZone(strconv.FormatUint(uint64(raw.Scope_id), 10))
	}
	return netip.AddrPortFrom(address, port)
}

func (s *batchSocket) send(data, notes []byte, to netip.AddrPort) {
	var address unix.Sockaddr
	if s.isIPv6 {
		zone, _ := strconv.ParseUint(cmp.Or(to.Addr().Zone(), "0"), 10, 32)
		address = &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port()), ZoneId: uint32(zone)}
	} else {
		address = &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}
	}
	_ = s.raw.Control(func(fd uintptr) { _ = unix.Sendmsg(int(fd), data, notes, address, unix.MSG_DONTWAIT) })
}

func (s *batchSocket) interrupt() { _ = s.poller.SetReadDeadline(time.Now()) }

func (s *batchSocket) close() {
	_ = s.poller.Close()
	_ = s.file.Close()
}
