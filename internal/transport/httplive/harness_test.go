package httplive_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"spillway/internal/testing/testkit"
	"spillway/remux"
	"spillway/remux/flv"
	"spillway/wsflv"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var (
	video = &remux.Track{Kind: remux.Video, Codec: remux.H264, Config: []byte("avcC"), Width: 320, Height: 180}
	audio = &remux.Track{
		Kind: remux.Audio, Codec: remux.AAC, CodecString: "mp4a.40.2", Config: []byte{0x12, 0x10},
		SampleRate: 44100, Channels: 2,
	}
)

const (
	step     = 40 * time.Millisecond
	keyEvery = 25
	timeout  = time.Minute
)

// transport is a way to a viewer. On Linux, plain TCP takes the fast path.
type transport struct{ tls, http2, webSocket bool }

func onEachTransport(t *testing.T, test func(*testing.T, *site)) {
	for name, way := range map[string]transport{
		"HTTP": {}, "HTTPS": {tls: true}, "HTTP2": {tls: true, http2: true},
		"WS": {webSocket: true}, "WSS": {tls: true, webSocket: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newSite(t, way))
		})
	}
}

// site serves one broadcast.
type site struct {
	transport
	*wsflv.Packager
	t       *testing.T
	server  *httptest.Server
	kick    context.CancelFunc
	serving atomic.Int64

	tracks []*remux.Track
	zero   time.Duration
	next   int // the frame
	size   int
}

func newSite(t *testing.T, way transport) *site {
	life, kick := context.WithCancel(context.Background())
	s := &site{transport: way, Packager: wsflv.NewPackager(), t: t, kick: kick, size: 100}
	s.server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.serving.Add(1)
		wsflv.Serve(life, w, r, s.Packager, func() { s.serving.Add(-1) })
	}))
	s.server.EnableHTTP2 = way.http2
	if way.tls {
		s.server.StartTLS()
	} else {
		s.server.Start()
	}
	t.Cleanup(func() {
		kick()
		s.awaitViewers(0)
		s.server.CloseClientConnections()
		s.server.Close()
	})
	s.begin(video, audio)
	return s
}

func (s *site) awaitViewers(n int) {
	s.t.Helper()
	testkit.Eventually(s.t, "the count of viewers is right", func() bool {
		return s.Viewers() == n && s.serving.Load() == int64(n)
	})
}

func (s *site) begin(tracks ...*remux.Track) {
	s.tracks = tracks
	s.Begin(tracks)
}

// send writes so many frames of each track. A frame is its number, over and over.
func (s *site) send(count int) {
	for range count {
		at := s.zero + time.Duration(s.next)*step
		for _, track := range s.tracks {
			repeats := 2
			if track.Kind == remux.Video {
				repeats = s.size / 4
			}
			data := bytes.Repeat(binary.BigEndian.AppendUint32(nil, uint32(s.next)), repeats)
			s.WriteFrame(&remux.Frame{
				Track: track, DTS: at, PTS: at, Key: track.Kind == remux.Audio || s.next%keyEvery == 0, Data: data,
			})
		}
		s.next++
	}
}

// response is a viewer's end. Its reader gives io.EOF only after a clean end.
type response struct {
	io.Reader
	io.Closer
	t *testing.T
}

func (s *site) watch(query string) response {
	s.t.Helper()
	var r response
	if s.webSocket {
		ws := s.dial(query)
		r = response{&messages{ws: ws}, ws, s.t}
	} else {
		client := *s.server.Client()
		client.Timeout = timeout
		answer, err := client.Get(s.server.URL + query)
		testkit.Check(s.t, err)
		if answer.StatusCode != http.StatusOK || answer.Header.Get("Content-Type") != "video/x-flv" ||
			s.http2 != (answer.ProtoMajor == 2) {
			s.t.Fatalf("%s %s %v", answer.Proto, answer.Status, answer.Header)
		}
		r = response{answer.Body, answer.Body, s.t}
	}
	s.t.Cleanup(func() { _ = r.Close() })
	return r
}

func (s *site) dial(query string) *websocket.Conn {
	s.t.Helper()
	var dialer websocket.Dialer
	if s.tls {
		dialer.TLSClientConfig = &tls.Config{
			RootCAs: s.server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs,
		}
	}
	ws, _, err := dialer.Dial("ws"+strings.TrimPrefix(s.server.URL, "http")+query, nil)
	testkit.Check(s.t, err)
	s.t.Cleanup(func() { _ = ws.Close() })
	testkit.Check(s.t, ws.SetReadDeadline(time.Now().Add(timeout)))
	return ws
}

// request sends a request as it is written, and returns the answer's head and what follows it.
func (s *site) request(text string) (*http.Response, *bufio.Reader, net.Conn) {
	s.t.Helper()
	conn, err := net.Dial("tcp", s.server.Listener.Addr().String())
	testkit.Check(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	testkit.Check(s.t, conn.SetDeadline(time.Now().Add(timeout)))
	_, err = io.WriteString(conn, strings.ReplaceAll(text+"\n\n", "\n", "\r\n"))
	testkit.Check(s.t, err)
	rest := bufio.NewReader(conn)
	answer, err := http.ReadResponse(rest, &http.Request{Method: strings.Fields(text)[0]})
	testkit.Check(s.t, err)
	return answer, rest, conn
}

type messages struct {
	ws   *websocket.Conn
	rest []byte
}

func (m *messages) Read(p []byte) (int, error) {
	if len(m.rest) == 0 {
		kind, message, err := m.ws.ReadMessage()
		switch {
		case websocket.IsCloseError(err, websocket.CloseNormalClosure):
			return 0, io.EOF
		case err != nil:
			return 0, err
		case kind != websocket.BinaryMessage:
			return 0, errors.New("a message is not binary")
		}
		m.rest = message
	}
	n := copy(p, m.rest)
	m.rest = m.rest[n:]
	return n, nil
}

func (r response) all() []byte {
	r.t.Helper()
	data, err := io.ReadAll(r)
	testkit.Check(r.t, err)
	return data
}

// outline names each tag with its time, and checks that each frame is whole.
func outline(t *testing.T, file []byte) (names []string) {
	t.Helper()
	r := bytes.NewReader(file)
	testkit.Check(t, flv.ReadHeader(r))
	for r.Len() > 0 {
		tag, err := flv.ReadTag(r)
		testkit.Check(t, err)
		name, data := "meta", []byte(nil)
		switch {
		case tag.Type == flv.TagScript:
		case tag.Body[1] == 0:
			name = map[flv.TagType]string{flv.TagVideo: "avcC", flv.TagAudio: "asc"}[tag.Type]
		case bytes.Equal(tag.Body[2:], audio.Silence().Data):
			name = "silence"
		case bytes.Contains(tag.Body, []byte("\x00\x00\x00\x03SPS")):
			name = "SPS+K"
		case string(tag.Body) == "\x27\x01\x00\x00\x00\x00\x00\x00\x01\x0a":
			name = "end"
		case tag.Type == flv.TagAudio:
			name, data = "a", tag.Body[2:]
		default:
			name, data = map[byte]string{0x17: "K", 0x27: "p"}[tag.Body[0]], tag.Body[5:]
		}
		if len(data) > 0 && !bytes.Equal(data[4:], data[:len(data)-4]) {
			t.Fatalf("the frame at %d ms is damaged", tag.Timestamp)
		}
		names = append(names, fmt.Sprint(name, "@", tag.Timestamp))
	}
	return names
}

func wantOutline(t *testing.T, file []byte, want string) {
	t.Helper()
	if got := strings.Join(outline(t, file), " "); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
