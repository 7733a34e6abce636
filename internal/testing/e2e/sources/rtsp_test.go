package sources_test

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

const password = "p@ss#w%rd/1?"

// camera runs GStreamer's RTSP server, with mounts such as PATH=LAUNCH. The certificate and its key may be empty.
func camera(t *testing.T, address, method, cert, key string, mounts ...string) *rig.Process {
	t.Helper()
	_, port, _ := strings.Cut(address, ":")
	p := rig.Run(t, append([]string{"/usr/bin/python3", "camera.py", port, method + ":admin:" + password, cert, key},
		mounts...)...)
	rig.AwaitListener(t, address)
	return p
}

// launch returns a line that plays a Matroska file through two payloaders.
func launch(file, video, audio string) string {
	return fmt.Sprintf("filesrc location=%s ! matroskademux name=in in.video_0 ! queue ! %s name=pay0 pt=96 "+
		"in.audio_0 ! queue ! %s name=pay1", file, video, audio)
}

func noPassword(t *testing.T, s *rig.Server) {
	t.Helper()
	shown := s.Stdout() + s.Stderr()
	for _, route := range []string{"/api/v1/server", "/api/v1/streams", "/api/v1/clients", "/metrics", "/"} {
		shown += rig.Do(t, "GET", s.Admin+route, "").Body
	}
	if found := regexp.MustCompile(`p@ss|p%40ss|w%rd|w%25rd|ss#w|wrong-one`).FindString(shown); found != "" {
		t.Errorf("%q of a password is shown", found)
	}
}

func TestCamerasOfEachCodec(t *testing.T) {
	t.Parallel()
	const hevc = "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=30:open-gop=0"
	const packets = "-af aresample=8000,asetnsamples=160"
	cameras := []struct{ name, options, video, audio string }{
		{"sets-in-sdp", "-c copy", "rtph264pay", "rtpmp4gpay pt=97"},
		{"udp", "-c copy", "rtph264pay config-interval=-1 aggregate-mode=zero-latency", "rtpmp4apay pt=97"},
		{"hevc", hevc + " -c:a libopus -ac 2", "rtph265pay config-interval=-1", "rtpopuspay pt=97"},
		{"alaw", "-c:v copy -c:a pcm_alaw " + packets, "rtph264pay", "rtppcmapay pt=8"},
		{"mulaw", "-c:v copy -c:a pcm_mulaw " + packets, "rtph264pay", "rtppcmupay pt=0"},
	}
	address, files := rig.FreeAddress(t), map[string]string{}
	var mounts []string
	for _, c := range cameras {
		files[c.name] = convert(t, short, "clip.mkv", c.options)
		mounts = append(mounts, c.name+"="+launch(files[c.name], c.video, c.audio))
	}
	camera(t, address, "digest", "", "", mounts...)
	s := start(t, "paths:\n  - match: cams/*\n    origin: rtsp://admin:"+password+"@"+address+"/{name}\n")
	viewers := map[string]rig.Decoder{}
	for _, c := range cameras {
		viewers[c.name] = rig.Decode(t, s.HTTP+"/cams/"+c.name+".mp4", "-t", "2.7")
	}
	for _, c := range cameras {
		got, want := viewers[c.name].Finish(), rig.Decode(t, files[c.name]).Finish()
		sameRun(t, c.name, got, want, 70, 90)
		if video := got.Frames("video"); (video[69].Time - video[9].Time - 2*time.Second).Abs() > 50*time.Millisecond {
			t.Errorf("%s: 60 frames last %v", c.name, video[69].Time-video[9].Time)
		}
	}
	noPassword(t, s)
	repair := regexp.MustCompile(`repair=(time|comp|malformed|missing|in_band|wrong)\w+`).FindString(s.Stderr())
	if repair != "" {
		t.Error("a sound camera was repaired:", repair)
	}
}

func TestACameraThatFails(t *testing.T) {
	t.Parallel()
	address, file := rig.FreeAddress(t), convert(t, rig.Clip{Seconds: 30, KeyEvery: 30}, "clip.mkv", "-c copy")
	run := func() *rig.Process {
		return camera(t, address, "basic", "", "",
			"main="+launch(file, "rtph264pay", "rtpmp4gpay pt=97")+" audiotestsrc ! rtpL16pay name=pay2 pt=98",
			"mjpeg=videotestsrc ! video/x-raw,format=I420 ! jpegenc ! rtpjpegpay name=pay0")
	}
	source, settings := run(), "paths:\n"
	causes := map[string]string{
		"admin:" + url.QueryEscape(password) + "@" + address + "/main": "",

		"admin:wrong-one@" + address + "/main":         "the camera has refused the user or the password",
		address + "/main":                              "the camera needs a user and a password",
		"admin:" + password + "@" + address + "/none":  "the camera has no stream at that path",
		"admin:" + password + "@" + address + "/mjpeg": "only JPEG video",
		"admin:" + password + "@" + rig.FreeAddress(t): "the camera cannot be reached: connection refused",
	}
	for origin, cause := range causes {
		name := "good"
		if cause != "" {
			name = fmt.Sprint(len(settings))
		}
		settings += fmt.Sprintf("  - {match: cams/%s, always-on: true, origin: 'rtsp://%s'}\n", name, origin)
	}
	dir := t.TempDir()
	s, began := start(t, settings, "--grace=1m", "--record-dir", dir), time.Now()
	for _, cause := range causes {
		s.AwaitLog(cause)
		testkit.Eventually(t, "health says: "+cause, func() bool {
			return strings.Contains(rig.Do(t, "GET", s.Admin+"/api/v1/server", "").Body, cause)
		})
	}
	s.AwaitState("cams/good", "live")
	if findings := fmt.Sprint(describe(s, "cams/good").Health); !strings.Contains(findings, "L16 audio") {
		t.Error(findings)
	}
	viewer := rig.Decode(t, s.HTTP+"/cams/good.flv")
	s.AwaitViewers("cams/good", 1)
	source.Kill()
	s.AwaitState("cams/good", "waiting")
	run()
	s.AwaitState("cams/good", "live")
	before := len(viewer.Hashes("video"))
	testkit.Eventually(t, "the viewer goes on", func() bool { return len(viewer.Hashes("video")) > before+45 })
	count := strings.Count(s.Stderr(), "refused the user")
	if viewer.Stderr() != "" || count > 1+int(time.Since(began)/(30*time.Second)) {
		t.Errorf("a wrong password was tried %d times, and the viewer said: %s", count, viewer.Stderr())
	}
	noPassword(t, s)
	viewer.Kill()
	s.Signal(os.Interrupt)
	s.Wait()
	files, _ := filepath.Glob(filepath.Join(dir, "cams", "good", "*", "*.flv"))
	sent := rig.Decode(t, file, "-t", "1").Finish().Hashes("video")
	if recorded := rig.FrameHashes(t, files...); !slices.Contains(recorded, sent[25]) {
		t.Errorf("%d frames were recorded", len(recorded))
	}
}

func TestACameraOverTLS(t *testing.T) {
	t.Parallel()
	dir, address := t.TempDir(), rig.FreeAddress(t)
	cert, key := filepath.Join(dir, "cert"), filepath.Join(dir, "key")
	rig.Output(t, "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
		"-subj", "/CN=camera", "-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key)
	_, sum, _ := strings.Cut(rig.Output(t, "openssl", "x509", "-in", cert, "-noout", "-fingerprint", "-sha256"), "=")
	sum = strings.TrimSpace(sum)
	file := convert(t, short, "clip.mkv", "-c copy")
	camera(t, address, "digest", cert, key, "main="+launch(file, "rtph264pay", "rtpmp4gpay pt=97"))
	settings := fmt.Sprintf(`paths:
  - {match: cams/plain, origin: '%s'}
  - {match: cams/pinned, origin: '%[1]s?spillway_fingerprint=%s'}
  - {match: cams/other, origin: '%[1]s?spillway_fingerprint=%064[3]d'}
`, "rtsps://admin:"+password+"@"+address+"/main", sum, 0)
	s, listener := start(t, settings), rig.FreeAddress(t)
	rig.Run(t, "SSL_CERT_FILE="+cert, rig.Binary(t), "--rtmp=off", "--admin=off", "--http="+listener,
		"--config", rig.WriteFile(t, "spillway.yaml", settings))
	rig.AwaitListener(t, listener)
	trusting := "http://" + listener
	for _, refused := range []string{s.HTTP + "/cams/plain.flv", trusting + "/cams/other.flv"} {
		if status := rig.Do(t, "GET", refused, "").Status; status != 404 {
			t.Errorf("%s: %d", refused, status)
		}
	}
	s.AwaitLog("spillway_fingerprint=" + strings.ToLower(strings.ReplaceAll(sum, ":", "")))
	viewers := []rig.Decoder{
		rig.Decode(t, s.HTTP+"/cams/pinned.flv", "-t", "2"), rig.Decode(t, trusting+"/cams/plain.flv", "-t", "2"),
	}
	for _, viewer := range viewers {
		sameRun(t, "over TLS", viewer.Finish(), rig.Decode(t, file).Finish(), 50, 60)
	}
	noPassword(t, s)
}

func TestACameraThatSendsMPEGTS(t *testing.T) {
	t.Parallel()
	address, file := rig.FreeAddress(t), convert(t, short, "clip.ts", "-c copy")
	line := "filesrc location=" + file + " ! tsparse set-timestamps=true ! rtpmp2tpay name=pay0 pt="
	camera(t, address, "digest", "", "", "tcp="+line+"33", "udp="+line+"98")
	s := start(t, "paths:\n  - match: cams/*\n    origin: rtsp://admin:"+password+"@"+address+"/{name}\n")
	viewers := map[string]rig.Decoder{}
	for _, name := range []string{"tcp", "udp"} {
		viewers[name] = rig.Decode(t, s.HTTP+"/cams/"+name+".mp4", "-t", "2.5")
	}
	for name, viewer := range viewers {
		sameRun(t, name, viewer.Finish(), rig.Decode(t, file).Finish(), 70, 90)
	}
}
