package fastpath

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const (
	readTimeout  = 10 * time.Second
	idleTimeout  = time.Minute
	writeTimeout = 90 * time.Second
)

func takes(path string) bool { return !strings.HasSuffix(path, ".flv") }

type pipe struct {
	net.Conn
	unread []byte
}

func (p *pipe) Unread(b []byte)                     { p.unread = slices.Clone(b) }
func (*pipe) SyscallConn() (syscall.RawConn, error) { return nil, errors.ErrUnsupported }

func (p *pipe) Read(b []byte) (int, error) {
	if len(p.unread) == 0 {
		return p.Conn.Read(b)
	}
	n := copy(b, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

type testServer struct {
	*http.Server
	log bytes.Buffer
}

func serve(t *testing.T, l net.Listener, handler http.HandlerFunc) *testServer {
	s := &testServer{Server: &http.Server{
		Handler: handler, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
	}}
	s.ErrorLog = log.New(&s.log, "", 0)
	ended := make(chan error)
	go func() { ended <- Serve(s.Server, l, takes) }()
	t.Cleanup(func() {
		_ = s.Close()
		if err := <-ended; !errors.Is(err, http.ErrServerClosed) {
			t.Errorf("Serve returned %v", err)
		}
	})
	return s
}

type client struct {
	net.Conn
	t       *testing.T
	answers *bufio.Reader
}

func newClient(t *testing.T, conn net.Conn) *client {
	t.Cleanup(func() { _ = conn.Close() })
	return &client{conn, t, bufio.NewReader(conn)}
}

// connect gives the client a server of its own.
func connect(t *testing.T, handler http.HandlerFunc) (*client, *testServer) {
	near, far := net.Pipe()
	l := make(testkit.Pipes, 1)
	l <- &pipe{Conn: far}
	return newClient(t, near), serve(t, l, handler)
}

func get(target string, lines ...string) string {
	return "GET " + target + " HTTP/1.1\r\n" + strings.Join(append(lines, "Host: test", "", ""), "\r\n")
}

// send does not wait, since a pipe's writer would until the server has read all.
func (c *client) send(reads ...string) {
	go func() {
		for _, data := range reads {
			_, _ = io.WriteString(c, data)
		}
	}()
}

func (c *client) answer() (*http.Response, string) {
	c.t.Helper()
	response, err := http.ReadResponse(c.answers, nil)
	testkit.Check(c.t, err)
	body, err := io.ReadAll(response.Body)
	testkit.Check(c.t, err)
	return response, string(body)
}

// rest returns what comes before the connection is closed, and how long that takes.
func (c *client) rest() (string, time.Duration) {
	began := time.Now()
	data, _ := io.ReadAll(c.answers)
	return string(data), time.Since(began)
}
