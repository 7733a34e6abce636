// Package connguard guards the public listeners: it limits connections, finds the
// client's address behind a trusted proxy, and keeps the certificate fresh.
package connguard

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pires/go-proxyproto"

	"spillway/internal/access/clients"
	"spillway/internal/config"
	"spillway/internal/contain"
)

const (
	proxyHeaderTimeout = 5 * time.Second
	maxAwaitingHeader  = 1024
)

// Guard holds what all the public listeners share.
type Guard struct {
	Config func() *config.Config
	Log    *slog.Logger
	// Memory, if set, refuses a connection that there is no memory for.
	Memory func() error

	mu    sync.Mutex
	tally clients.Tally
	// proxied counts the open connections whose address came in a PROXY header, by that address and its port.
	// An HTTP request knows no more of its connection.
	proxied map[string]int
}

// AddrOf returns the IP address of a TCP peer.
func AddrOf(addr net.Addr) netip.Addr {
	if tcp, ok := addr.(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr().Unmap()
	}
	return netip.Addr{}
}

// Wrap takes the listener over.
func (g *Guard) Wrap(inner *net.TCPListener) net.Listener {
	l := &listener{TCPListener: inner, guard: g, ready: make(chan net.Conn), closed: make(chan struct{})}
	contain.Task.GoIn(&l.running, func() { contain.Task.Keep(context.Background(), l.run) })
	return l
}

type listener struct {
	*net.TCPListener
	guard   *Guard
	ready   chan net.Conn
	closed  chan struct{}
	close   sync.Once
	running sync.WaitGroup
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.ready:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.close.Do(func() { close(l.closed) })
	err := l.TCPListener.Close()
	l.running.Wait()
	return err
}

func (l *listener) run() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	awaiting := make(chan struct{}, maxAwaitingHeader)
	for {
		tcp, err := l.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			l.guard.Log.Error("cannot accept a connection", "cause", err)
			time.Sleep(50 * time.Millisecond) // out of descriptors, which passes
			continue
		}
		c, settings := &conn{TCPConn: tcp, guard: l.guard, remote: tcp.RemoteAddr()}, l.guard.Config()
		if !settings.ProxyProtocol || !settings.TrustedProxies.Contains(AddrOf(c.remote)) {
			l.admit(c, nil)
			continue
		}
		select {
		case awaiting <- struct{}{}:
			contain.Connection.Ending(func(error) { _ = tcp.Close() }).GoIn(&l.running, func() {
				defer func() { <-awaiting }()
				defer contain.Connection.OnDone(ctx, func() { _ = tcp.Close() })()
				l.admit(c, c.readProxyHeader())
			})
		default:
			l.admit(c, fmt.Errorf("%d connections are waiting for their PROXY header", maxAwaitingHeader))
		}
	}
}

func (l *listener) admit(c *conn, err error) {
	if err == nil {
		err = l.guard.count(AddrOf(c.remote), c.proxiedAs())
	}
	if l.guard.noted(c.remote, err) != nil {
		_ = c.TCPConn.Close()
		return
	}
	select {
	case l.ready <- c:
	case <-l.closed:
		_ = c.Close()
	}
}

// Admit counts a connection that no listener of the guard's has accepted, as one over UDP. It logs any refusal.
func (g *Guard) Admit(peer netip.AddrPort) (release func(), _ error) {
	if err := g.noted(peer, g.count(peer.Addr(), "")); err != nil {
		return nil, err
	}
	return func() { g.uncount(peer.Addr(), "") }, nil
}

func (g *Guard) noted(peer fmt.Stringer, refusal error) error {
	if refusal != nil {
		g.Log.Warn("connection refused", "address", peer.String(), "cause", refusal)
	}
	return refusal
}

// count spares a trusted proxy the limit for one address: its clients have their own.
func (g *Guard) count(addr netip.Addr, proxiedAs string) error {
	if g.Memory != nil {
		if err := g.Memory(); err != nil {
			return err
		}
	}
	settings := g.Config()
	perAddress := settings.MaxConnectionsPerAddress
	if settings.TrustedProxies.Contains(addr) {
		perAddress = 0
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	err := g.tally.Add(addr, "connections", settings.MaxConnections, perAddress)
	if err == nil && proxiedAs != "" {
		if g.proxied == nil {
			g.proxied = map[string]int{}
		}
		g.proxied[proxiedAs]++
	}
	return err
}

func (g *Guard) uncount(addr netip.Addr, proxiedAs string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.tally.Remove(addr)
	if proxiedAs != "" {
		if g.proxied[proxiedAs]--; g.proxied[proxiedAs] == 0 {
			delete(g.proxied, proxiedAs)
		}
	}
}

// IsProxied reports whether the RemoteAddr of an HTTP request came in a PROXY header.
func (g *Guard) IsProxied(remoteAddr string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.proxied[remoteAddr] > 0
}

// conn embeds the TCP connection so that the fan-out can reach its socket.
type conn struct {
	*net.TCPConn
	guard   *Guard
	remote  net.Addr
	proxied bool   // remote is from a PROXY header
	unread  []byte // that came with the PROXY header, or was put back
	release sync.Once
}

func (c *conn) readProxyHeader() error {
	_ = c.SetReadDeadline(time.Now().Add(proxyHeaderTimeout)) // the read reports a closed connection
	r := bufio.NewReader(c.TCPConn)
	header, err := proxyproto.Read(r)
	if err != nil {
		return fmt.Errorf("a trusted proxy sent no PROXY header: %w", err)
	}
	if source, _, ok := header.TCPAddrs(); ok && header.Command.IsProxy() {
		c.remote, c.proxied = source, true
	}
	c.unread = make([]byte, r.Buffered())
	_, err = io.ReadFull(r, c.unread)
	return errors.Join(err, c.SetReadDeadline(time.Time{}))
}

// proxiedAs returns the address that a PROXY header gave, if any.
func (c *conn) proxiedAs() string {
	if !c.proxied {
		return ""
	}
	return c.remote.String()
}

func (c *conn) RemoteAddr() net.Addr { return c.remote }

func (c *conn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.TCPConn.Read(p)
	}
	n := copy(p, c.unread)
	if c.unread = c.unread[n:]; len(c.unread) == 0 {
		c.unread = nil // a viewer would hold it for hours
	}
	return n, nil
}

// Unread has the next reads return these bytes first.
func (c *conn) Unread(p []byte) { c.unread = slices.Concat(p, c.unread) }

func (c *conn) Close() error {
	c.release.Do(func() { c.guard.uncount(AddrOf(c.remote), c.proxiedAs()) })
	return c.TCPConn.Close()
}
