package rtsp

import (
	"bufio"
	"context"
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"net"
	"net/textproto"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/sdpunmarshaler"
	"github.com/pion/rtp"

	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

// checkWithTheClient fails unless the client takes the SDP that it is given, and can set its media up.
func checkWithTheClient(t *testing.T, o *offer) {
	if len(o.media) == 0 || strings.Contains(string(o.sdp()), "key-mgmt") {
		return
	}
	var session description.Session
	parsed, err := sdpunmarshaler.Unmarshal(o.sdp())
	if err == nil {
		err = session.Unmarshal2(parsed)
	}
	if err != nil || len(session.Medias) != len(o.media)+len(o.discarded) {
		t.Fatalf("%v:\n%s", err, o.sdp())
	}
	for _, m := range session.Medias {
		if u, err := m.URL(&base.URL{Scheme: "rtsp", Host: "camera", Path: "/main"}); u == nil && err == nil {
			t.Fatalf("the control %q gives no URL", m.Control)
		}
	}
}

type request struct {
	method, url string
	header      textproto.MIMEHeader
}

// quirk returns what a camera says in place of its usual answer, from the status on, or "".
type quirk func(r request) string

func on(method, answer string) quirk {
	return func(r request) string { return map[string]string{method: answer}[r.method] }
}

func body(sdp string) string {
	return fmt.Sprintf("200 OK\r\nContent-Type: application/sdp\r\nContent-Length: %d\r\n\r\n%s", len(sdp), sdp)
}

func frames(from uint16) (text string) {
	for i, nal := range [][]byte{sps, pps, idr, inter, inter} {
		b, _ := (&rtp.Packet{Payload: nal, Header: rtp.Header{
			Version: 2, PayloadType: 96, Marker: i > 1, SequenceNumber: from + uint16(i), Timestamp: uint32(i * step),
		}}).Marshal()
		text += "$\x00\x00" + string(append([]byte{byte(len(b))}, b...))
	}
	return text
}

// fakeCamera writes RTSP by hand, so that it can be wrong.
func fakeCamera(t *testing.T, odd quirk) (address string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	var running sync.WaitGroup
	t.Cleanup(func() {
		_ = l.Close()
		running.Wait()
	})
	serve := func(c net.Conn) {
		defer c.Close()
		for in := textproto.NewReader(bufio.NewReader(c)); ; {
			line, _ := in.ReadLine()
			header, err := in.ReadMIMEHeader()
			if err != nil {
				return
			}
			r := request{strings.Fields(line)[0], strings.Fields(line)[1], header}
			answer := odd(r)
			if answer == "" {
				answer = map[string]string{
					"DESCRIBE": body(h264Media), "PLAY": "200 OK\r\n\r\n" + frames(0), "OPTIONS": "200 OK",
					"SETUP": "200 OK\r\nSession: 1\r\nTransport: " + header.Get("Transport"),
				}[r.method]
			}
			if answer != "" && !strings.Contains(answer, "\r\n\r\n") {
				answer += "\r\n\r\n"
			}
			if answer != "" {
				status, rest, _ := strings.Cut(answer, "\r\n")
				_, _ = fmt.Fprintf(c, "RTSP/1.0 %s\r\nCSeq: %s\r\n%s", status, header.Get("CSeq"), rest)
			}
		}
	}
	running.Go(func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			running.Go(func() { serve(c) })
		}
	})
	return l.Addr().String()
}

// pull returns what is left out once three frames have come, or else the error.
func pull(t *testing.T, password string, odd quirk) string {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	s, err := Dial(ctx, Options{URL: &url.URL{
		Scheme: "rtsp", User: url.UserPassword("admin", password), Host: fakeCamera(t, odd), Path: "/pw=secret",
	}})
	var leftOut []string
	count := 0
	if err == nil {
		err = s.Feed(ctx, func(m stream.Message) {
			leftOut = append(leftOut, m.LeftOut...)
			if len(m.Packets) > 0 && m.Packets[0].Type == remux.PacketFrames {
				if count++; count == 3 {
					cancel()
				}
			}
		})
	}
	if count >= 3 {
		return fmt.Sprint(leftOut)
	}
	return err.Error()
}

func TestCamerasThatBendTheProtocol(t *testing.T) {
	sdp := func(text string) quirk { return on("DESCRIBE", body(text)) }
	for name, c := range map[string]struct {
		odd  quirk
		want string
	}{
		"no OPTIONS": {on("OPTIONS", "501 Not Implemented"), "[]"},
		"odd session lines": {
			sdp("v=0\no=- 1698143674.978737 x\nc=IN \nt=\na=control:relative\n" + h264Media + "\x00"), "[]"},
		"no content type, and a base that is no URL": {
			on("DESCRIBE", strings.Replace(body(h264Media), "Type: application/sdp", "Base: camera 1", 1)), "[]"},
		"a control that is no URL":    {sdp(strings.Replace(h264Media, "control:video", "control:%zz", 1)), "[]"},
		"every track marked sendonly": {sdp(h264Media + "a=sendonly\r\n"), "[]"},
		"metadata, odd codecs and a back channel": {
			sdp("m=application 0 RTP/AVP 107\na=rtpmap:107 vnd.onvif.metadata/90000\n" +
				h264Media + "m=audio 0 RTP/AVP 97\na=rtpmap:97 G726-32/8000\n" +
				"m=audio 0 RTP/AVP 8\na=rtpmap:8 PCMA/16000\n" +
				"m=audio 0 RTP/AVP 99\na=rtpmap:99 <b>/1\nm=audio 0 RTP/AVP 0\na=sendonly\n"),
			"[ONVIF metadata G726-32 audio PCMA/16000 audio unknown audio]"},
		"nothing sent until every track is set up": {func() quirk {
			ready := false
			return func(r request) string {
				if ready = ready || strings.HasSuffix(r.url, "/data"); r.method == "PLAY" && !ready {
					return "455 Not Valid"
				}
				return sdp(h264Media + "m=application 0 RTP/AVP 99\na=rtpmap:99 x/1\na=control:data\n")(r)
			}
		}(), "[X data]"},
		"audio that cannot be set up": {func(r request) string {
			if strings.HasSuffix(r.url, "/audio") {
				return "500 Internal Server Error"
			}
			return sdp(h264Media + pcmaMedia)(r)
		}, "[unavailable PCMA audio]"},
		"no channels, and an odd session": {
			on("SETUP", "200 OK\r\nSession: 1; timeout=\r\nTransport: RTP/AVP;unicast;ssrc= 2EC08200"), "[]"},
		"media before PLAY": {on("SETUP", "200 OK\r\nSession: 1\r\n\r\n"+frames(100)[:4+12+len(sps)]), "[]"},
		"a request of its own": {
			on("PLAY", "200 OK\r\n\r\nSET_PARAMETER rtsp://c/ RTSP/1.0\r\nCSeq: 1\r\n\r\n"+frames(0)), "[]"},

		"a limit of viewers": {on("PLAY", "453 Not Enough Bandwidth"), errBusy.Error()},
		"a wrong path":       {on("DESCRIBE", "404 /pw=secret"), errPath.Error()},
		"an error":           {on("SETUP", "500 /pw=secret"), "the camera has answered with status 500"},
		"a redirect to another host": {on("DESCRIBE", "302 Moved\r\nLocation: rtsp://127.0.0.2:1/"),
			"the camera redirects to another host, or in a loop; set the origin to the final URL"},
		"a redirect in a loop": {func(r request) string { return on("DESCRIBE", "302 Moved\r\nLocation: "+r.url)(r) },
			"the camera redirects to another host, or in a loop; set the origin to the final URL"},
		"a redirect that is no URL": {
			on("DESCRIBE", "302 Moved\r\nLocation: rtsp://%/pw=secret"), "RTSP has failed: parse"},
	} {
		if got := pull(t, "", c.odd); got != c.want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestPasswordsWithAPercentSign(t *testing.T) {
	for written, meant := range map[string]string{"a%40b": "a@b", "c%40d": "c%40d", "100%": "100%", "no": "other"} {
		got := pull(t, written, func(r request) string {
			if r.header.Get("Authorization") == "Basic "+base64.StdEncoding.EncodeToString([]byte("admin:"+meant)) {
				return ""
			}
			return "401 Unauthorized\r\nWWW-Authenticate: Basic realm=\"camera\""
		})
		if got != map[bool]string{true: "[]", false: ErrLogin.Error()}[written != "no"] {
			t.Errorf("%s: %s", written, got)
		}
	}
}

// TestASessionIsKeptAlive has a camera that wants qop and opaque, changes its nonce, and sends only once it has
// been sent a keep-alive with the new one.
func TestASessionIsKeptAlive(t *testing.T) {
	hash := func(parts ...string) string { return fmt.Sprintf("%x", md5.Sum([]byte(strings.Join(parts, ":")))) }
	nonce := "first"
	got := pull(t, "pw", func(r request) string {
		field := func(name string) string {
			m := regexp.MustCompile(` ` + name + `="?([^",]*)`).FindStringSubmatch(r.header.Get("Authorization"))
			return append(m, "", "")[1]
		}
		proof := hash(hash("admin:camera:pw"), nonce, field("nc"), field("cnonce"), "auth", hash(r.method, r.url))
		switch {
		case r.method == "TEARDOWN":
		case field("response") != proof || field("opaque") != "o":
			return "401 Unauthorized\r\nWWW-Authenticate: Basic realm=\"camera\"\r\n" +
				`WWW-Authenticate: Digest realm="camera", qop="auth,auth-int", opaque="o", nonce="` + nonce + `"`
		case r.method == "SETUP":
			return "200 OK\r\nSession: 1;timeout=3"
		case r.method == "PLAY":
			nonce = "second"
			return "200 OK\r\nSession: 1"
		case nonce == "second" && r.header.Get("Session") == "1":
			return "200 OK\r\n\r\n" + frames(0)
		}
		return ""
	})
	if got != "[]" {
		t.Error(got)
	}
	for given, want := range map[string]string{"a": "a;timeout=10", "a ;Timeout=12": "a;timeout=9"} {
		if got := new(dialogue).withEarlyKeepAlive(given); got != want {
			t.Errorf("%s becomes %s", given, got)
		}
	}
}
