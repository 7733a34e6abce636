package server

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"spillway/internal/config"
	"spillway/internal/contain"
	"spillway/internal/httpx"
	"spillway/internal/httpx/fastpath"
	"spillway/internal/httpx/h2"
	"spillway/internal/httpx/wire"
	"spillway/internal/transport/rtmpserver"
	"spillway/internal/transport/srtserver"
	"spillway/rtmp"
	"spillway/web"
)

// The HTTP servers' timeouts are variables for the tests' sake.
var (
	// readTimeout is for a whole request, since none has a large body.
	readTimeout = 10 * time.Second
	// writeTimeout is for a whole answer. Media, whether live or not, sets its own for each piece.
	writeTimeout = 90 * time.Second
)

type listeners struct {
	bound map[string]*net.TCPListener
	srt   *net.UDPConn // or nil
	rtmp  *rtmp.Server
	http  []*http.Server
	h2    h2.Server
}

func (s *Server) bind() error {
	c := s.Config
	s.listeners.bound, s.Addresses = map[string]*net.TCPListener{}, map[string]string{}
	for _, wanted := range [][2]string{
		{"rtmp", c.RTMP}, {"http", c.HTTP}, {"admin", c.Admin}, {"rtmps", c.RTMPS}, {"https", c.HTTPS},
		{"srt", c.SRT},
	} {
		name, address := wanted[0], wanted[1]
		if address == config.Off {
			continue
		}
		bound, err := s.listeners.listen(name, address)
		if err != nil {
			if failed, ok := errors.AsType[*os.SyscallError](err); ok {
				err = failed.Err // without the address again
			}
			s.listeners.close()
			remedy := ""
			if errors.Is(err, os.ErrPermission) {
				remedy = "a port below 1024 takes root or CAP_NET_BIND_SERVICE, or "
			}
			return fmt.Errorf("cannot listen on %s: %w; %schoose another address with --%s", address, err, remedy, name)
		}
		s.Addresses[name] = bound.String()
	}
	return nil
}

func (l *listeners) listen(name, address string) (net.Addr, error) {
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, err
	}
	if name == "srt" {
		if l.srt, err = net.ListenUDP("udp", &net.UDPAddr{IP: addr.IP, Port: addr.Port, Zone: addr.Zone}); err != nil {
			return nil, err
		}
		return l.srt.LocalAddr(), nil
	}
	bound, err := net.ListenTCP("tcp", addr)
	if err != nil {
		return nil, err
	}
	l.bound[name] = bound
	return bound.Addr(), nil
}

// exposed reports whether any of the listeners is beyond loopback.
func (s *Server) exposed(names ...string) bool {
	for _, name := range names {
		if bound, err := netip.ParseAddrPort(s.Addresses[name]); err == nil && !bound.Addr().IsLoopback() {
			return true
		}
	}
	return false
}

func (s *Server) advertised() (string, error) {
	bound, err := netip.ParseAddrPort(s.Addresses["http"])
	if _, _, splitErr := net.SplitHostPort(s.Config.Advertise); err != nil || splitErr == nil {
		return s.Config.Advertise, err
	}
	if s.Config.Advertise != "" {
		return net.JoinHostPort(s.Config.Advertise, strconv.Itoa(int(bound.Port()))), nil
	}
	return bound.String(), nil
}

func (s *Server) serve(services *web.Services) {
	public := s.httpServer(web.Public(services))
	s.listeners.rtmp = s.rtmp.Server()
	for name, bound := range s.listeners.bound {
		var l net.Listener = bound
		if name != "admin" {
			l = services.Guard.Wrap(bound)
		}
		serve := s.listeners.rtmp.Serve
		switch name {
		case "rtmp":
			l = rtmpserver.Listener{Listener: l}
		case "rtmps":
			l = rtmpserver.Listener{Listener: wire.NewTLSListener(l, s.certificate.ForRTMP())}
		case "http":
			serve = func(l net.Listener) error { return fastpath.Serve(public, l, web.IsFinite) }
			if s.Config.StandardHTTP {
				serve = public.Serve
			}
		case "https":
			l, serve = wire.NewTLSListener(l, s.certificate.ForHTTP()), public.Serve
		default:
			serve = s.httpServer(web.Admin(services)).Serve
		}
		s.viewers.run(s.listening(name, func(context.Context) error { return serve(l) }))
	}
	if socket := s.listeners.srt; socket != nil {
		srt := &srtserver.Service{Gate: s.gate, Guard: services.Guard}
		s.streams.run(s.listening("srt", func(ctx context.Context) error { return srt.Serve(ctx, socket) }))
	}
}

func (s *Server) listening(name string, serve func(context.Context) error) func(context.Context) {
	return func(ctx context.Context) {
		if err := serve(ctx); ctx.Err() == nil {
			s.Log.Error("a listener has failed", "listener", name, "cause", err)
		}
	}
}

func (s *Server) httpServer(handler http.Handler) *http.Server {
	server := &http.Server{
		Handler: httpx.Contain(handler), MaxHeaderBytes: 32 << 10, ErrorLog: log.New(httpLog{s.noisy}, "", 0),
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: s.Config.HTTPIdleTimeout,
		HTTP2: &http.HTTP2Config{WriteByteTimeout: wire.StallTimeout},
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			wire.LimitUnsent(conn) // or a write to a slow viewer waits for megabytes to go, and looks stalled
			return ctx
		},
	}
	if !s.Config.StandardHTTP {
		s.listeners.h2.Attach(server)
	}
	s.listeners.http = append(s.listeners.http, server)
	return server
}

// httpLog tells a panic outside a handler from the failed handshakes that any public address gets.
type httpLog struct{ log *slog.Logger }

func (h httpLog) Write(line []byte) (int, error) {
	text := strings.TrimSpace(string(line))
	if strings.Contains(text, "panic serving") {
		contain.Connection.Report(text)
	} else {
		h.log.Debug(text)
	}
	return len(line), nil
}

func (l *listeners) close() {
	const farewell = 100 * time.Millisecond // in which HTTP/2's peers are told which of their requests were served
	ctx, cancel := context.WithTimeout(context.Background(), farewell)
	defer cancel()
	var closing sync.WaitGroup
	for _, server := range l.http {
		contain.Task.GoIn(&closing, func() {
			_ = server.Shutdown(ctx) // Close sees to whatever is left
			_ = server.Close()       // the listeners may be closed already
		})
	}
	closing.Wait()
	if l.rtmp != nil {
		_ = l.rtmp.Shutdown(context.Background())
	}
	for _, bound := range l.bound {
		_ = bound.Close()
	}
	if l.srt != nil {
		_ = l.srt.Close()
	}
}
