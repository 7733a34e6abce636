package h2_test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"spillway/internal/httpx/h2"
	"spillway/internal/httpx/wire"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) {
	certificates() // outside any fake clock
	testkit.Main(m)
}

var certificates = sync.OnceValue(func() []tls.Certificate {
	lender := httptest.NewTLSServer(nil)
	lender.Close()
	return lender.TLS.Certificates
})

func start(t *testing.T, l net.Listener, timeout time.Duration, handler http.HandlerFunc) (*http.Server, *h2.Server) {
	server, ours := &http.Server{
		Handler: handler, MaxHeaderBytes: 32 << 10, ErrorLog: log.New(io.Discard, "", 0),
		ReadTimeout: time.Minute, WriteTimeout: timeout, IdleTimeout: timeout,
	}, new(h2.Server)
	ours.Attach(server)
	config := &tls.Config{Certificates: certificates(), NextProtos: []string{"h2"}}
	go server.Serve(wire.NewTLSListener(l, config)) //nolint:errcheck // it ends with Close
	t.Cleanup(func() { _ = server.Close() })
	return server, ours
}

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	return l
}

// serve returns the server's address.
func serve(t *testing.T, timeout time.Duration, handler http.HandlerFunc) string {
	l := listen(t)
	start(t, l, timeout, handler)
	return l.Addr().String()
}

// echo answers with a request's body, or with why that could not be read.
func echo(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	_, _ = fmt.Fprintf(w, "%d bytes: %s", r.ContentLength, body)
}

// connect gives a peer a server of its own, behind a pipe, where each write waits until it is read.
func connect(t *testing.T, handler http.HandlerFunc) peer {
	near, far := net.Pipe()
	l := make(testkit.Pipes, 1)
	l <- far
	start(t, l, time.Minute, handler)
	t.Cleanup(func() { _ = near.Close() })
	p := newPeer(t, near)
	read := func() {
		_, err := p.ReadFrame()
		testkit.Check(t, err)
	}
	read() // the settings
	read() // the window
	p.greet()
	read() // the acknowledgement
	return p
}

func goClient(t *testing.T, window int) *http.Client {
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: true, MaxConnsPerHost: 1,
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: window},
	}
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

// peer says whatever a test tells it to.
type peer struct {
	*http2.Framer
	t    *testing.T
	conn *tls.Conn
}

func dial(t *testing.T, address string, settings ...http2.Setting) peer {
	conn, err := net.Dial("tcp", address)
	testkit.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	testkit.Check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	p := newPeer(t, conn)
	p.greet(settings...)
	return p
}

func newPeer(t *testing.T, plain net.Conn) peer {
	conn := tls.Client(plain, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}})
	p := peer{http2.NewFramer(conn, conn), t, conn}
	p.ReadMetaHeaders, p.AllowIllegalWrites = hpack.NewDecoder(4096, nil), true
	return p
}

func (p peer) greet(settings ...http2.Setting) {
	_, err := io.WriteString(p.conn, http2.ClientPreface)
	testkit.Check(p.t, err)
	testkit.Check(p.t, p.WriteSettings(settings...))
}

var get = []string{":method", "GET", ":scheme", "https", ":authority", "host", ":path", "/"}

func block(namesAndValues ...string) []byte {
	var b bytes.Buffer
	for pair := range slices.Chunk(namesAndValues, 2) {
		_ = hpack.NewEncoder(&b).WriteField(hpack.HeaderField{Name: pair[0], Value: pair[1], Sensitive: true})
	}
	return b.Bytes()
}

func (p peer) ask(id uint32, namesAndValues ...string) error {
	return p.WriteHeaders(http2.HeadersFrameParam{
		StreamID: id, BlockFragment: block(namesAndValues...), EndHeaders: true, EndStream: true,
	})
}

// begin leaves the stream open for a body.
func (p peer) begin(id uint32, more ...string) error {
	return p.WriteHeaders(http2.HeadersFrameParam{
		StreamID: id, BlockFragment: block(slices.Concat(get, more)...), EndHeaders: true,
	})
}

// expect reads the next statuses, resets or ends of the connection.
func (p peer) expect(wanted ...string) {
	p.t.Helper()
	for _, want := range wanted {
		if got := p.next(); got != want {
			p.t.Fatalf("got %s, not %s", got, want)
		}
	}
}

// next returns the next status, reset or end of the connection.
func (p peer) next() string {
	for {
		frame, err := p.ReadFrame()
		switch f := frame.(type) {
		case nil:
			return err.Error()
		case *http2.MetaHeadersFrame:
			return f.PseudoValue("status")
		case *http2.RSTStreamFrame:
			return "reset " + f.ErrCode.String()
		case *http2.GoAwayFrame:
			return "goaway " + f.ErrCode.String()
		}
	}
}
