package server

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"spillway/internal/config"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/internal/transport/demo"
)

func TestMain(m *testing.M) {
	readTimeout, writeTimeout = time.Second, time.Second
	testkit.Main(m)
}

// start serves the demo, with the certificate that httptest has.
func start(t *testing.T, changes ...func(*config.Config)) *Server {
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	pair := donor.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	testkit.Check(t, err)
	file := filepath.Join(t.TempDir(), "both.pem")
	both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	testkit.Check(t, os.WriteFile(file, both, 0o600))

	const free = "127.0.0.1:0"
	c := config.Default()
	c.RTMP, c.HTTP, c.HTTPS, c.Admin, c.TLSCert, c.TLSKey = config.Off, free, free, free, file, file
	c.RecordDir = t.TempDir()
	for _, change := range changes {
		change(c)
	}
	s, err := Start(Options{
		Reading: &config.Reading{Config: c}, Log: slog.New(slog.DiscardHandler), Level: new(slog.LevelVar),
	})
	testkit.Check(t, err)
	t.Cleanup(s.Stop)
	asEncoder := func(ctx context.Context, path string, info stream.SourceInfo) (stream.Intake, error) {
		info.Kind = stream.Publisher // so that it is recorded
		return s.publish(ctx, path, info)
	}
	s.streams.run(func(ctx context.Context) { demo.Run(ctx, asEncoder) })
	testkit.Eventually(t, "the demo is on air", func() bool { return s.hub.Find("live/demo") != nil })
	return s
}

// stallDownload starts one that the server cannot finish until its body is read.
func stallDownload(t *testing.T, s *Server) *http.Response {
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: true,
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 1000},
	}
	testkit.Eventually(t, "there is something to download", func() bool {
		list := s.recordings.List()
		return len(list) > 0 && list[0].Bytes > 20_000
	})
	response, err := (&http.Client{Transport: transport}).Get("https://" + s.Addresses["https"] +
		"/live/demo/_recordings/latest.mp4")
	testkit.Check(t, err)
	return response
}

func TestTimeoutsSpareViewersAndDownloads(t *testing.T) {
	t.Parallel()
	eitherWay(t, checkTimeoutsSpareViewersAndDownloads)
}

func checkTimeoutsSpareViewersAndDownloads(t *testing.T, way func(*config.Config)) {
	s := start(t, way)
	download := stallDownload(t, s)
	defer download.Body.Close()
	url := "://" + s.Addresses["https"] + "/live/demo.flv"
	viewers := map[string]func() error{}
	for name, transport := range map[string]*http.Transport{"HTTP/1.1": {}, "HTTP/2.0": {ForceAttemptHTTP2: true}} {
		transport.TLSClientConfig = &tls.Config{InsecureSkipVerify: true}
		response, err := (&http.Client{Transport: transport}).Get("https" + url)
		testkit.Check(t, err)
		defer response.Body.Close()
		if response.Proto != name {
			t.Fatalf("%s came as %s", name, response.Proto)
		}
		viewers[name] = func() error { _, err := response.Body.Read(make([]byte, 1<<20)); return err }
	}
	ws, _, err := (&websocket.Dialer{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}).Dial("wss"+url, nil)
	testkit.Check(t, err)
	defer ws.Close()
	viewers["WSS"] = func() error { _, _, err := ws.ReadMessage(); return err }

	end, results := time.Now().Add(5*writeTimeout/2), make(chan string)
	for name, read := range viewers {
		go func() {
			for time.Now().Before(end) {
				if err := read(); err != nil {
					results <- name + ": " + err.Error()
					return
				}
			}
			results <- ""
		}()
	}
	for range viewers {
		if failure := <-results; failure != "" {
			t.Error(failure)
		}
	}
	if n, err := io.Copy(io.Discard, download.Body); err != nil || n < 5000 {
		t.Errorf("the download ended after %d bytes: %v", n, err)
	}
}

func TestSlowRequestsAreCutOff(t *testing.T) {
	t.Parallel()
	s := start(t)
	const unfinishedBody = " HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{"
	conns := map[string]net.Conn{}
	for request, listener := range map[string]string{
		"": "https", "GET /healthz HTTP/1.1\r\nHo": "http", "GET /healthz" + unfinishedBody: "http",
		"POST /api/v1/cues" + unfinishedBody: "admin",
	} {
		conn, err := net.Dial("tcp", s.Addresses[listener])
		testkit.Check(t, err)
		defer conn.Close()
		_, err = io.WriteString(conn, request)
		testkit.Check(t, err)
		conns[request] = conn
	}
	for request, conn := range conns {
		testkit.Check(t, conn.SetReadDeadline(time.Now().Add(30*time.Second)))
		if _, err := io.Copy(io.Discard, conn); os.IsTimeout(err) {
			t.Errorf("%q holds its connection", request)
		}
	}
}

func TestAPanicThatNetHTTPRecoversIsReported(t *testing.T) {
	panics := testkit.ExpectPanics(t)
	var out bytes.Buffer
	log := httpLog{slog.New(slog.NewTextHandler(&out, nil))}
	_, _ = io.WriteString(log, "http: TLS handshake error")
	_, _ = io.WriteString(log, "http: panic serving 192.0.2.1")
	if out.Len() > 0 || len(panics) != 1 {
		t.Errorf("%d panics were reported, and the log is %s", len(panics), &out)
	}
}
