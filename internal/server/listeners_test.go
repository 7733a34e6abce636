package server

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"spillway/internal/config"
	"spillway/internal/testing/testkit"
)

// eitherWay runs a test with our own HTTP servers, and with net/http alone.
func eitherWay(t *testing.T, test func(t *testing.T, way func(*config.Config))) {
	for _, standard := range []bool{false, true} {
		t.Run(fmt.Sprint("standard-http=", standard), func(t *testing.T) {
			t.Parallel()
			test(t, func(c *config.Config) { c.StandardHTTP = standard })
		})
	}
}

// dialHTTP1 returns a connection on which one request has been answered.
func dialHTTP1(t *testing.T, s *Server, target string) net.Conn {
	conn, err := net.Dial("tcp", s.Addresses["http"])
	testkit.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	testkit.Check(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: localhost\r\n\r\n", target)
	testkit.Check(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testkit.Check(t, err)
	testkit.Check(t, response.Body.Close())
	return conn
}

// dialHTTP2 returns a connection on which the server has answered a ping.
func dialHTTP2(t *testing.T, s *Server) (net.Conn, *http2.Framer) {
	conn, err := tls.Dial("tcp", s.Addresses["https"],
		&tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}})
	testkit.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	testkit.Check(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	_, err = io.WriteString(conn, http2.ClientPreface)
	testkit.Check(t, err)
	framer := http2.NewFramer(conn, conn)
	testkit.Check(t, framer.WriteSettings())
	testkit.Check(t, framer.WritePing(false, [8]byte{}))
	awaitFrame[*http2.PingFrame](t, framer)
	return conn, framer
}

func awaitFrame[F http2.Frame](t *testing.T, framer *http2.Framer) F {
	for {
		frame, err := framer.ReadFrame()
		testkit.Check(t, err)
		if wanted, ok := frame.(F); ok {
			return wanted
		}
	}
}

func TestIdleConnectionsAreClosedAsSet(t *testing.T) {
	t.Parallel()
	eitherWay(t, func(t *testing.T, way func(*config.Config)) {
		idle := 3 * readTimeout / 2 // which net/http would take in its place
		s := start(t, way, func(c *config.Config) { c.HTTPIdleTimeout = idle })
		began, closed := time.Now(), make(chan string)
		secure, _ := dialHTTP2(t, s)
		conns := map[string]net.Conn{
			"GET": dialHTTP1(t, s, "GET /live/none.m3u8"), "OPTIONS": dialHTTP1(t, s, "OPTIONS /"), "HTTP/2": secure,
		}
		for name, conn := range conns {
			go func() {
				if _, err := io.Copy(io.Discard, conn); err != nil || time.Since(began) < idle {
					closed <- fmt.Sprintf("%s ended after %v: %v", name, time.Since(began), err)
					return
				}
				closed <- ""
			}()
		}
		for range conns {
			if failure := <-closed; failure != "" {
				t.Error(failure)
			}
		}
	})
}

// stackTeller is a handler that tells who has called it.
type stackTeller chan string

func (s stackTeller) ServeHTTP(http.ResponseWriter, *http.Request) { s <- string(debug.Stack()) }

func TestStandardHTTPUsesNeitherOfOurServers(t *testing.T) {
	t.Parallel()
	eitherWay(t, func(t *testing.T, way func(*config.Config)) {
		s, stacks := start(t, way), make(stackTeller, 1)
		s.listeners.http[0].Handler = stacks // the public one, which has had no request
		transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: true}
		defer transport.CloseIdleConnections()
		for scheme, want := range map[string]struct{ proto, ours string }{
			"http": {"HTTP/1.1", "httpx/fastpath."}, "https": {"HTTP/2.0", "httpx/h2."},
		} {
			response, err := (&http.Client{Transport: transport}).Get(scheme + "://" + s.Addresses[scheme] + "/a.json")
			testkit.Check(t, err)
			testkit.Check(t, response.Body.Close())
			if stack := <-stacks; response.Proto != want.proto ||
				strings.Contains(stack, want.ours) == s.Config.StandardHTTP {
				t.Errorf("%s was served as %s by\n%s", scheme, response.Proto, stack)
			}
		}
	})
}

func TestDrainingTellsHTTP2PeersToLeave(t *testing.T) {
	t.Parallel()
	s := start(t)
	_, framer := dialHTTP2(t, s)
	s.Drain(t.Context())
	if code := awaitFrame[*http2.GoAwayFrame](t, framer).ErrCode; code != http2.ErrCodeNo {
		t.Errorf("the code is %v", code)
	}
}
