package rtsp

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bluenviron/gortsplib/v5"
	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/format"
	"github.com/pion/rtp"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/internal/testing/freeport"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

// expiringCamera wants Digest, and its nonce expires at each request of one method, unless that has just been refused.
type expiringCamera struct {
	expiresAt, stale string
	nonce, refusals  int
	lastSequence     int
	justRefused      bool
	playing          bool
}

func (c *expiringCamera) answer(r request) string {
	hash := func(parts ...string) string { return fmt.Sprintf("%x", md5.Sum([]byte(strings.Join(parts, ":")))) }
	sequence, _ := strconv.Atoi(r.header.Get("CSeq"))
	if sequence <= c.lastSequence {
		return "400 Bad Request"
	}
	c.lastSequence = sequence
	method := r.method
	if c.playing && method == "OPTIONS" {
		method = "keep-alive"
	}
	if method == c.expiresAt && !c.justRefused || c.expiresAt == "always" {
		c.nonce++
	}
	proof := hash(hash("admin:camera:pw"), strconv.Itoa(c.nonce), hash(r.method, r.url))
	c.justRefused = !strings.Contains(r.header.Get("Authorization"), proof)
	switch {
	case method == "TEARDOWN":
	case c.justRefused:
		c.refusals++
		return fmt.Sprintf("401 Unauthorized\r\nWWW-Authenticate: Digest realm=\"camera\", nonce=\"%d\"%s",
			c.nonce, c.stale)
	case method == "DESCRIBE":
		return body(h264Media + pcmaMedia)
	case method == "SETUP":
		return "200 OK\r\nSession: 1;timeout=3"
	case method == "PLAY" && c.expiresAt == "keep-alive":
		c.playing = true
		return "200 OK"
	case method == "keep-alive":
		return "200 OK\r\n\r\n" + frames(0)
	}
	return ""
}

func TestAStaleNonceIsRenewed(t *testing.T) {
	for _, stale := range []string{", stale=true", `, stale="TRUE"`, ""} {
		for _, method := range []string{"OPTIONS", "DESCRIBE", "SETUP", "PLAY", "keep-alive"} {
			t.Run(method+stale, func(t *testing.T) {
				t.Parallel()
				if got := pull(t, "pw", (&expiringCamera{expiresAt: method, stale: stale}).answer); got != "[]" {
					t.Error(got)
				}
			})
		}
	}
}

func TestAWrongPasswordIsNotTriedInALoop(t *testing.T) {
	for _, c := range []struct {
		camera expiringCamera
		most   int
	}{
		{expiringCamera{}, 2},
		{expiringCamera{expiresAt: "always", stale: ", stale=FALSE"}, 2},
		{expiringCamera{expiresAt: "always", stale: ", stale=true"}, 1 + maxRenewals},
	} {
		var refusals atomic.Int64
		got := pull(t, "wrong", func(r request) string {
			defer func() { refusals.Store(int64(c.camera.refusals)) }()
			return c.camera.answer(r)
		})
		if got != ErrLogin.Error() || int(refusals.Load()) > c.most {
			t.Errorf("with %q: %s, after %d refusals", c.camera.stale, got, refusals.Load())
		}
	}
}

func TestTheNextNonceIsUsed(t *testing.T) {
	d, r := digest{user: url.User("a")}, &base.Request{URL: &base.URL{Scheme: "rtsp", Host: "c"}, Header: base.Header{}}
	d.noteRefusal([]string{`Digest realm="r", nonce="1"`})
	d.noteAcceptance([]string{`qop=auth, nextnonce="2"`})
	if d.sign(r); !strings.Contains(r.Header["Authorization"][0], `nonce="2"`) {
		t.Error(r.Header)
	}
}

func dialFake(t *testing.T, o Options, odd quirk) *Session {
	o.URL = &url.URL{Scheme: "rtsp", Host: fakeCamera(t, odd), Path: "/main"}
	s, err := Dial(t.Context(), o)
	testkit.Check(t, err)
	return s
}

// firstFrames feeds a session until it has given so many frames.
func firstFrames(t *testing.T, s *Session, count int) (data [][]byte, err error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	err = s.Feed(ctx, func(m stream.Message) {
		if len(m.Packets) > 0 && m.Packets[0].Type == remux.PacketFrames {
			if data = append(data, m.Packets[0].Data); len(data) == count {
				cancel()
			}
		}
	})
	return data, err
}

// udpCamera returns a camera that refuses TCP, and a function that sends from a socket to the session's port for RTP.
func udpCamera(t *testing.T) (quirk, func(from net.PacketConn, sequence uint16, nal []byte)) {
	var port atomic.Int64
	answer := func(r request) string {
		m := regexp.MustCompile(`client_port=(\d+)`).FindStringSubmatch(r.header.Get("Transport"))
		if r.method == "SETUP" && m == nil {
			return "461 Unsupported Transport"
		} else if m != nil {
			number, _ := strconv.Atoi(m[1])
			port.Store(int64(number))
		}
		return map[string]string{"DESCRIBE": body(h264Media + sprop(sps, pps)), "PLAY": "200 OK"}[r.method]
	}
	return answer, func(from net.PacketConn, sequence uint16, nal []byte) {
		h := rtp.Header{Version: 2, PayloadType: 96, Marker: true, SequenceNumber: sequence}
		h.Timestamp = uint32(sequence) * step
		_, err := from.WriteTo(marshal(h, nal), &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(port.Load())})
		testkit.Check(t, err)
	}
}

func socketAt(t *testing.T, ip string) net.PacketConn {
	socket, err := net.ListenPacket("udp", ip+":0")
	testkit.Check(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

func TestUDPTakesLargeDatagramsInOrderAndOnlyFromTheCamera(t *testing.T) {
	answer, send := udpCamera(t)
	s, camera := dialFake(t, Options{}, answer), socketAt(t, "127.0.0.1")
	marked := func(n byte) []byte { return append(bytes.Clone(idr), bytes.Repeat([]byte{n}, 4000)...) }
	send(socketAt(t, "127.0.0.2"), 1, marked(9))
	send(camera, 1, marked(1))
	send(socketAt(t, "127.0.0.1"), 2, marked(9))
	for _, n := range []byte{3, 2, 2, 4, 6} { // the last must not wait for more to come
		send(camera, uint16(n), marked(n))
	}
	data, err := firstFrames(t, s, 5)
	for i, n := range []byte{1, 2, 3, 4, 6} {
		if len(data) <= i || !bytes.HasSuffix(data[i], marked(n)) {
			t.Fatalf("frame %d of %d is wrong, with %v", i, len(data), err)
		}
	}
}

func TestSilenceEndsASession(t *testing.T) {
	for want, after := range map[error]time.Duration{errSilent: silenceWait, errStopped: 17 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			s := newSession(t.Context(), Options{})
			defer s.end()
			if errors.Is(want, errStopped) {
				s.talk.playing.Store(true)
				time.Sleep(after - silenceWait)
				s.receive(func(time.Duration) {})
			}
			if <-s.ctx.Done(); !errors.Is(context.Cause(s.ctx), want) || time.Since(s.began) != after {
				t.Errorf("after %v: %v", time.Since(s.began), context.Cause(s.ctx))
			}
		})
	}
	t.Run("UDP", func(t *testing.T) {
		t.Parallel()
		answer, _ := udpCamera(t)
		if _, err := firstFrames(t, dialFake(t, Options{}, answer), 1); !errors.Is(err, errNoUDP) {
			t.Error(err)
		}
	})
}

// secureCamera is the library's server, which offers SRTP when it has TLS.
type secureCamera struct{ stream *gortsplib.ServerStream }

var success = base.Response{StatusCode: base.StatusOK}

func (c *secureCamera) OnDescribe(*gortsplib.ServerHandlerOnDescribeCtx,
) (*base.Response, *gortsplib.ServerStream, error) {
	return new(success), c.stream, nil
}

func (c *secureCamera) OnSetup(*gortsplib.ServerHandlerOnSetupCtx) (*base.Response, *gortsplib.ServerStream, error) {
	return new(success), c.stream, nil
}

func (c *secureCamera) OnPlay(*gortsplib.ServerHandlerOnPlayCtx) (*base.Response, error) {
	return new(success), nil
}

// dialSecure returns a session of SRTP, and a function that has its camera send a frame.
func dialSecure(t *testing.T, udp bool) (*Session, func(sequence uint16)) {
	certified := httptest.NewTLSServer(nil)
	certified.Close()
	c := new(secureCamera)
	server := &gortsplib.Server{Handler: c, TLSConfig: &tls.Config{Certificates: certified.TLS.Certificates}}
	testkit.Eventually(t, "two ports in a row are free", func() bool {
		address, err := freeport.Address()
		testkit.Check(t, err)
		server.RTSPAddress = address
		_, text, _ := net.SplitHostPort(server.RTSPAddress)
		port, _ := strconv.Atoi(text)
		server.UDPRTPAddress = fmt.Sprint("127.0.0.1:", port&^1)
		server.UDPRTCPAddress = fmt.Sprint("127.0.0.1:", port|1)
		return server.Start() == nil
	})
	t.Cleanup(server.Close)
	video := &description.Media{Type: description.MediaTypeVideo, Formats: []format.Format{
		&format.H264{PayloadTyp: 96, PacketizationMode: 1, SPS: sps, PPS: pps},
	}}
	c.stream = &gortsplib.ServerStream{Server: server, Desc: &description.Session{Medias: []*description.Media{video}}}
	testkit.Check(t, c.stream.Initialize())
	t.Cleanup(c.stream.Close)
	sum := sha256.Sum256(certified.Certificate().Raw)
	s, err := Dial(t.Context(), Options{
		URL: &url.URL{Scheme: "rtsps", Host: server.RTSPAddress, Path: "/main"}, UDP: udp, Fingerprint: sum[:],
	})
	testkit.Check(t, err)
	return s, func(sequence uint16) {
		testkit.Check(t, c.stream.WritePacketRTP(video, &rtp.Packet{Payload: idr, Header: rtp.Header{
			Version: 2, PayloadType: 96, Marker: true, SequenceNumber: sequence, Timestamp: uint32(sequence) * step,
		}}))
	}
}

func TestSRTP(t *testing.T) {
	for _, udp := range []bool{false, true} {
		s, send := dialSecure(t, udp)
		for i := range uint16(3) {
			send(i)
		}
		if data, err := firstFrames(t, s, 3); len(data) != 3 || !bytes.HasSuffix(data[2], idr) || !s.decrypts {
			t.Errorf("with UDP %t: %x, and %v", udp, data, err)
		}
	}
}

type brokenDepacketizer struct{ depacketizer }

func (brokenDepacketizer) take(packet) { panic("in a track") }

func TestAPanicEndsOnlyItsSession(t *testing.T) {
	panics := testkit.ExpectPanics(t)
	breakTrack := func(s *Session) { s.locked(func() { s.receiver.tracks[0].depacketizer = brokenDepacketizer{} }) }
	late := func(r request) string { // the media comes with the answer to the first keep-alive
		if r.method == "OPTIONS" && r.header.Get("Session") != "" {
			return "200 OK\r\n\r\n" + frames(0)
		}
		return map[string]string{"SETUP": "200 OK\r\nSession: 1;timeout=3", "PLAY": "200 OK"}[r.method]
	}
	feed := func(s *Session) error {
		_, err := firstFrames(t, s, -1)
		if !s.mu.TryLock() {
			t.Error("the lock is still held")
		}
		s.mu.Unlock()
		return err
	}
	other := dialFake(t, Options{}, on("", ""))
	for name, fail := range map[string]func() error{
		"over TCP": func() error {
			s := dialFake(t, Options{}, late)
			breakTrack(s)
			return feed(s)
		},
		"over UDP": func() error {
			answer, send := udpCamera(t)
			s, camera := dialFake(t, Options{}, answer), socketAt(t, "127.0.0.1")
			breakTrack(s)
			send(camera, 1, idr)
			send(camera, 2, idr)
			return feed(s)
		},
		"in SRTP, on the timer": func() error {
			s, send := dialSecure(t, false)
			breakTrack(s)
			send(1)
			return feed(s)
		},
		"in the stream": func() error {
			return dialFake(t, Options{}, on("", "")).Feed(t.Context(), func(stream.Message) { panic("in write") })
		},
		"in the client's callbacks": func() error {
			s := newSession(t.Context(), Options{})
			defer s.end()
			client := s.newClient(Options{URL: new(url.URL)})
			client.OnRequest(nil)
			s.talk.last = &base.Request{Method: base.Setup} // which has no Transport
			response := &base.Response{StatusCode: base.StatusOK}
			if client.OnResponse(response); response.StatusCode == base.StatusOK {
				t.Error("the client goes on with a response that was not amended")
			}
			_, err := (&dialer{session: s}).connect(t.Context(), "tcp", "127.0.0.1:1") // it has no URL
			if <-panics; <-panics == nil || err == nil {
				t.Error("the dialer has not failed")
			}
			return context.Cause(s.ctx)
		},
	} {
		if _, ok := errors.AsType[*contain.Panic](fail()); !ok || len(panics) != 1 || (<-panics).Scope != "source" {
			t.Fatalf("%s: the session has not ended with its panic", name)
		}
	}
	if data, err := firstFrames(t, other, 3); len(data) != 3 {
		t.Errorf("another session has %d frames, and %v", len(data), err)
	}
}
