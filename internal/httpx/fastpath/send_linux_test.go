package fastpath

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"spillway/internal/testing/testkit"
)

type sockets struct{ *net.UnixListener }

type socket struct{ *net.UnixConn }

func (socket) Unread([]byte) { panic("a plain request was passed on") }

func (l sockets) Accept() (net.Conn, error) {
	c, err := l.AcceptUnix()
	return socket{c}, err
}

func listen(t *testing.T, network string, handler http.HandlerFunc) (dial func() *client) {
	l, err := net.ListenUnix(network, &net.UnixAddr{Net: network})
	testkit.Check(t, err)
	serve(t, sockets{l}, handler)
	return func() *client {
		conn, err := net.Dial(network, l.Addr().String())
		testkit.Check(t, err)
		return newClient(t, conn)
	}
}

// Each read of a packet socket returns what one send sent.
func TestAnAnswerIsOneSend(t *testing.T) {
	content := bytes.Repeat([]byte("0123456789"), 10_000)
	c := listen(t, "unixpacket", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(content)))
		_, _ = w.Write(content)
	})()
	c.send(get("/a"))
	packet := make([]byte, 2*len(content))
	n, err := c.Read(packet)
	testkit.Check(t, err)
	if _, body, _ := bytes.Cut(packet[:n], []byte("\r\n\r\n")); !bytes.Equal(body, content) {
		t.Errorf("%d of %d bytes came with the head", len(body), len(content))
	}
}

func TestClientsShareAFile(t *testing.T) {
	content, name := make([]byte, 4<<20), filepath.Join(t.TempDir(), "file") // more than a socket holds
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	testkit.Check(t, os.WriteFile(name, content, 0o600))
	file, err := os.Open(name)
	testkit.Check(t, err)
	defer file.Close()
	results := make(chan error, 8)
	dial := listen(t, "unix", func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.Atoi(r.URL.Path[1:])
		w.Header().Set("Content-Length", r.URL.Path[1:])
		results <- w.(*response).SendFile(file, size)
	})
	whole := get("/" + strconv.Itoa(len(content)))
	clients := []*client{dial(), dial(), dial()}
	for range 2 {
		for _, c := range clients {
			c.send(whole)
		}
		for _, c := range clients {
			if _, body := c.answer(); body != string(content) {
				t.Fatal("a client got other bytes")
			}
			testkit.Check(t, <-results)
		}
	}

	clients[0].send(get("/" + strconv.Itoa(len(content)+1)))
	if clients[0].rest(); !errors.Is(<-results, io.ErrUnexpectedEOF) {
		t.Error("a file that was too short passed")
	}
	clients[1].send(whole)
	_, _ = clients[1].answers.ReadByte()
	if _ = clients[1].Close(); <-results == nil {
		t.Error("a client that left got the whole file")
	}
}

// The kernel's sendfile knows no fake clock, so the server has less patience here.
func TestAFileGoesToASlowClientButNotToAStalledOne(t *testing.T) {
	const size, patience = 8 << 20, 500 * time.Millisecond
	file, err := os.Create(filepath.Join(t.TempDir(), "file"))
	testkit.Check(t, err)
	defer file.Close()
	testkit.Check(t, file.Truncate(size))
	results := map[string]chan error{"/slow": make(chan error, 1), "/stalled": make(chan error, 1)}
	dial := listen(t, "unix", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(size))
		w.(*response).patience = patience
		results[r.URL.Path] <- w.(*response).SendFile(file, size)
	})
	slow, stalled := dial(), dial()
	slow.send(get("/slow"))
	stalled.send(get("/stalled"))
	const reads = 32 // which together take twice the patience
	for i, tick := 0, time.Tick(2*patience/reads); i < reads; i++ {
		<-tick
		_, err := slow.answers.Discard(size / reads)
		testkit.Check(t, err)
	}
	testkit.Check(t, <-results["/slow"])
	if err := <-results["/stalled"]; !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a stalled client gives %v", err)
	}
}
