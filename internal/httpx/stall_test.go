package httpx_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/httpx/fastpath"
	"spillway/internal/httpx/h2"
	"spillway/internal/httpx/httpbody"
	"spillway/internal/httpx/wire"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// pipes is a listener that works on a fake clock.
type pipes chan net.Conn

func (pipes) Addr() net.Addr { return &net.TCPAddr{} }
func (l pipes) Close() error { close(l); return nil }

func (l pipes) Accept() (net.Conn, error) {
	if c, open := <-l; open {
		return pipe{c}, nil
	}
	return nil, net.ErrClosed
}

type pipe struct{ net.Conn }

func (pipe) Unread([]byte)                         { panic("a plain request was passed on") }
func (pipe) SyscallConn() (syscall.RawConn, error) { return nil, errors.ErrUnsupported }

// eager is a connection whose writes do not wait, so that both ends of a pipe can speak first.
type eager struct {
	net.Conn
	queue chan []byte
}

func newEager(ctx context.Context, conn net.Conn) eager {
	e := eager{conn, make(chan []byte, 1024)}
	go func() {
		for {
			select {
			case p := <-e.queue:
				_, _ = conn.Write(p) // the next read fails too
			case <-ctx.Done():
				return
			}
		}
	}()
	return e
}

func (e eager) Write(p []byte) (int, error) {
	e.queue <- slices.Clone(p)
	return len(p), nil
}

type way struct {
	protocol string // of TLS, if it is used
	ours     bool
}

// fetch starts a server and a download from it, which is to be read.
func (w way) fetch(t *testing.T, certificates []tls.Certificate, ranges string, handler http.HandlerFunc) io.Reader {
	near, far := net.Pipe()
	l, url := make(pipes, 1), "http://host/"
	l <- far
	server := &http.Server{
		Handler: handler, MaxHeaderBytes: 32 << 10, ErrorLog: log.New(io.Discard, "", 0),
		ReadTimeout: 10 * time.Second, WriteTimeout: 90 * time.Second, IdleTimeout: time.Hour,
	}
	serve := func() error { return server.Serve(l) }
	if w.protocol != "" {
		config := &tls.Config{Certificates: certificates, NextProtos: []string{w.protocol}}
		url, serve = "https://host/", func() error { return server.Serve(wire.NewTLSListener(l, config)) }
	}
	if w.ours && w.protocol == "" {
		serve = func() error { return fastpath.Serve(server, l, func(string) bool { return true }) }
	} else if w.ours {
		new(h2.Server).Attach(server)
	}
	go serve() //nolint:errcheck // it ends with Close
	dialed := newEager(t.Context(), near)
	transport := &http.Transport{
		DialContext:     func(context.Context, string, string) (net.Conn, error) { return dialed, nil },
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: true,
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 16 << 10},
	}
	request, err := http.NewRequest(http.MethodGet, url, nil)
	testkit.Check(t, err)
	if ranges != "" {
		request.Header.Set("Range", ranges)
	}
	response, err := transport.RoundTrip(request)
	testkit.Check(t, err)
	t.Cleanup(func() { _, _, _ = near.Close(), response.Body.Close(), server.Close() })
	if (response.ProtoMajor == 2) != (w.protocol == "h2") {
		t.Fatalf("the answer came as %s", response.Proto)
	}
	return response.Body
}

func TestAStalledViewerIsCutOffAndASlowOneIsNot(t *testing.T) {
	lender := httptest.NewTLSServer(nil) // of a certificate
	lender.Close()
	const size = 20 * wire.Piece
	for name, w := range map[string]way{
		"the fast path": {"", true}, "net/http": {"", false}, "TLS": {"http/1.1", false},
		"our HTTP/2": {"h2", true}, "net/http's HTTP/2": {"h2", false},
	} {
		for ranges, want := range map[string]int64{"": size, "bytes=1-": size - 1} {
			t.Run(name+" "+ranges, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					took := make(chan time.Duration, 2)
					send := func(w http.ResponseWriter, r *http.Request) {
						began := time.Now()
						httpbody.New([][]byte{make([]byte, size)}, "video/mp4", "1").Send(w, r, []string{"public"})
						took <- time.Since(began)
					}
					w.fetch(t, lender.TLS.Certificates, ranges, send)
					// TLS may take 5 s more to give up on saying that it closes.
					if held := <-took; held < wire.StallTimeout || held > wire.StallTimeout+5*time.Second {
						t.Errorf("a stalled viewer was held for %v", held)
					}

					slow, got := w.fetch(t, lender.TLS.Certificates, ranges, send), int64(0)
					for {
						time.Sleep(wire.StallTimeout / 20)
						n, err := io.CopyN(io.Discard, slow, wire.Piece/16)
						if got += n; err != nil {
							break
						}
					}
					if got != want {
						t.Errorf("a slow viewer got %d of %d bytes in %v", got, want, <-took)
					}
				})
			})
		}
	}
}
