package httpbody

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"testing"
	"time"

	"spillway/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

type joiningListener struct{ *net.UnixListener }

func (l joiningListener) Accept() (net.Conn, error) {
	c, err := l.AcceptUnix()
	return &joiningConn{UnixConn: c}, err
}

type joiningConn struct {
	*net.UnixConn
	Joiner
}

func (c *joiningConn) Write(p []byte) (int, error) { return c.WriteJoined(c.UnixConn, p) }

// Each read of a packet socket returns what one send sent.
func TestAResponseIsOneSend(t *testing.T) {
	l, err := net.ListenUnix("unixpacket", &net.UnixAddr{Net: "unixpacket"})
	if err != nil {
		t.Fatal(err)
	}
	content := bytes.Repeat([]byte("0123456789abcde"), 10_000)
	server := &httptest.Server{Listener: joiningListener{l}, Config: &http.Server{
		ConnContext: ConnContext,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			size, _ := strconv.Atoi(r.URL.Path[1:])
			New(slices.Collect(slices.Chunk(content[:size], 100_000)), "video/mp4", "tag").Send(w, r, []string{"no-store"})
		}),
	}}
	server.Start()
	defer server.Close()
	for size := 0; size <= len(content); size += 1 + size/50 {
		first := min(size, 100_000)
		packets := fetchPackets(t, l.Addr().String(), size)
		if _, body, _ := bytes.Cut(packets[0], []byte("\r\n\r\n")); !bytes.Equal(body, content[:first]) {
			t.Fatalf("%d of %d bytes came with the head", len(body), size)
		}
		if !bytes.Equal(slices.Concat(packets[1:]...), content[first:size]) {
			t.Fatalf("the second piece of %d bytes is wrong", size)
		}
	}
}

// fetchPackets uses a connection of its own: between requests net/http reads
// one byte ahead, and a packet socket would drop the rest of that request.
func fetchPackets(t *testing.T, address string, size int) (packets [][]byte) {
	t.Helper()
	client, err := net.Dial("unixpacket", address)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	_ = client.SetDeadline(time.Now().Add(time.Minute))
	_, _ = fmt.Fprintf(client, "GET /%d HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n", size)
	for {
		packet := make([]byte, size+1024)
		n, err := client.Read(packet)
		if errors.Is(err, io.EOF) {
			return packets
		}
		if err != nil {
			t.Fatal(err)
		}
		packets = append(packets, packet[:n])
	}
}
