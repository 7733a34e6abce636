package operator_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"spillway/internal/observe/stats"
	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

const cdnSecret = "the-cdn-secret"

// private is the part of a rule that admits only a request with asCDN.
const private = "play-secret: a-secret-for-the-viewers, cdn-secret: " + cdnSecret

var asCDN = []string{"X-CDN-Secret", cdnSecret}

// reloadable is a server whose file a test rewrites.
type reloadable struct {
	*rig.Server
	t    *testing.T
	file string
}

func startReloadable(t *testing.T, settings string) reloadable {
	file := rig.WriteFile(t, "spillway.yaml", settings+"\n")
	return reloadable{rig.Start(t, "--config", file, "--hls-segment=1s"), t, file}
}

func (s reloadable) reload(settings string) {
	s.t.Helper()
	reloads := func() int { return strings.Count(s.Stderr(), "settings reloaded") }
	before := reloads()
	testkit.Check(s.t, os.WriteFile(s.file, []byte(settings+"\n"), 0o600))
	testkit.Eventually(s.t, "the settings are reloaded", func() bool { return reloads() > before })
}

func (s reloadable) awaitOrigin(path, origin string) {
	s.t.Helper()
	testkit.Eventually(s.t, path+" is pulled from "+origin, func() bool {
		var described stats.Stream
		s.API("GET", "streams/"+path, "", &described)
		return described.State == "live" && len(described.Sources) == 1 && described.Sources[0].Address == origin
	})
}

// connectedViewer reads a stream until the server or the test ends it.
type connectedViewer struct {
	bytes atomic.Int64
	ended atomic.Bool
}

func (v *connectedViewer) Write(b []byte) (int, error) {
	v.bytes.Add(int64(len(b)))
	return len(b), nil
}

func (s reloadable) connect(path string, header ...string) *connectedViewer {
	s.t.Helper()
	request, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, s.HTTP+"/"+path+".flv", nil)
	testkit.Check(s.t, err)
	if header != nil {
		request.Header.Set(header[0], header[1])
	}
	response, err := rig.Client.Transport.RoundTrip(request)
	testkit.Check(s.t, err)
	if response.StatusCode != http.StatusOK {
		s.t.Fatalf("%s gives status %d", path, response.StatusCode)
	}
	v := &connectedViewer{}
	var reading sync.WaitGroup
	reading.Go(func() {
		defer response.Body.Close()
		_, _ = io.Copy(v, response.Body)
		v.ended.Store(true)
	})
	s.t.Cleanup(reading.Wait)
	v.awaitMore(s.t)
	return v
}

func (v *connectedViewer) awaitMore(t *testing.T) {
	t.Helper()
	before := v.bytes.Load()
	testkit.Eventually(t, "the viewer is sent more", func() bool { return v.bytes.Load() > before+5000 })
}

// staysPrivate fails if a stranger is given a stream's media before, during or after a reload.
func (s reloadable) staysPrivate(path, settings string) {
	s.t.Helper()
	urls := []string{"/" + path + ".m3u8", "/" + path + "/_hls/main.m3u8", "/" + path + "/thumbnail.mp4"}
	for _, url := range urls[:2] {
		testkit.Eventually(s.t, url+" is served", func() bool { return s.Get(url, asCDN...).Status == http.StatusOK })
	}
	urls = append(urls, "/"+path+".flv")
	ask := func(ctx context.Context, url string) {
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, s.HTTP+url, nil)
		if response, err := rig.Client.Do(request); err == nil {
			_ = response.Body.Close()
			if response.StatusCode == http.StatusOK {
				s.t.Errorf("%s is public", url)
			}
		}
	}
	ctx, stop := context.WithCancel(s.t.Context())
	var asking sync.WaitGroup
	defer asking.Wait()
	defer stop()
	for _, url := range urls {
		asking.Go(func() {
			for ctx.Err() == nil && !s.t.Failed() {
				ask(ctx, url)
			}
		})
	}
	s.reload(settings)
	for _, url := range urls {
		ask(ctx, url)
	}
	if status := rig.Do(s.t, "GET", s.Admin+"/api/v1/streams/"+path, "").Status; status != http.StatusNotFound {
		s.t.Errorf("the API still has %s: status %d", path, status)
	}
}

func cameraRule(match, origin, more string) string {
	return fmt.Sprintf(`{match: %q, origin: "%s/live/demo", %s}`, match, origin, more)
}

func rules(each ...string) string { return "paths: [" + strings.Join(each, ", ") + "]" }

func TestDeletingAPrivateCamerasRuleTakesItOffAir(t *testing.T) {
	t.Parallel()
	camera := rig.Start(t, "--demo")
	kept := cameraRule("cams/kept", camera.RTMP, "always-on: true")
	all := []string{
		cameraRule("cams/always", camera.RTMP, "always-on: true, "+private),
		cameraRule("demand/*", camera.RTMP, private),
		cameraRule("cams/abr_hi", camera.RTMP, "always-on: true, variants: [_hi], "+private),
		kept,
	}
	s := startReloadable(t, rules(all...))
	bystander := s.connect("cams/kept")
	viewer := s.connect("demand/cam", asCDN...)
	s.staysPrivate("cams/always", rules(all[1:]...))
	s.staysPrivate("demand/cam", rules(all[2:]...))
	testkit.Eventually(t, "the viewer is disconnected", viewer.ended.Load)
	s.staysPrivate("cams/abr", rules(kept))
	bystander.awaitMore(t)
	testkit.Eventually(t, "the camera has one client left", func() bool {
		return strings.Count(rig.Do(t, "GET", camera.Admin+"/api/v1/clients", "").Body, `"live/demo"`) == 1
	})
	if connections := strings.Count(s.Stderr(), `"source connected" stream=cams/kept`); connections != 1 {
		t.Errorf("a camera that no change concerned was dialled %d times", connections)
	}
}

func TestDeletingARuleRemovesWhatADeadCameraHasLeft(t *testing.T) {
	t.Parallel()
	camera := rig.Start(t, "--demo")
	waiting := cameraRule("cams/waiting", camera.RTMP, "always-on: true, grace: 1h, "+private)
	ended := cameraRule("cams/ended", camera.RTMP, "always-on: true, grace: 0s, hls-window: 5m, "+private)
	s := startReloadable(t, rules(waiting, ended))
	s.connect("cams/waiting", asCDN...)
	s.connect("cams/ended", asCDN...)
	camera.Kill()
	s.AwaitLog(`"stream stopped" stream=cams/ended`)
	s.staysPrivate("cams/ended", rules(waiting))
	s.staysPrivate("cams/waiting", "{}")
}

func TestDeletingAPublicCamerasRuleEndsItsLadderToo(t *testing.T) {
	t.Parallel()
	const general = "grace: 1h\nvariants: [_hi]\n"
	s := startReloadable(t, general+rules(cameraRule("cams/abr_hi", rig.Start(t, "--demo").RTMP, "always-on: true")))
	s.AwaitState("cams/abr", "live")
	s.reload(general)
	s.AwaitState("cams/abr_hi", "")
	s.AwaitState("cams/abr", "")
}

func TestARunningPullFollowsItsOrigins(t *testing.T) {
	t.Parallel()
	a := rig.Start(t, "--demo").RTMP
	b := rig.Start(t, "--demo").RTMP
	with := func(more string, origins ...string) string {
		const rule = "{match: live/demo, always-on: true, origin: %q%s}"
		return rules(fmt.Sprintf(rule, strings.Join(origins, ", "), more))
	}
	s := startReloadable(t, "{}")
	s.reload(with("", a))
	s.AwaitState("live/demo", "live")
	viewer := s.connect("live/demo")
	s.reload(with("", a, b))
	viewer.awaitMore(t)
	if strings.Contains(s.Stderr(), "source left") {
		t.Error("a new fallback has disturbed the pull")
	}
	for _, origins := range [][]string{{b, a}, {a}} {
		s.reload(with("", origins...))
		s.awaitOrigin("live/demo", origins[0])
		viewer.awaitMore(t)
	}

	s.reload(with(", "+private, a))
	viewer.awaitMore(t) // new keys are for new connections
	s.reload(with(", play-allow: 192.0.2.1", b))
	testkit.Eventually(t, "a viewer is checked again for other media under other guards", viewer.ended.Load)
	s.AwaitState("live/demo", "live")
	s.awaitOrigin("live/demo", b)
}

func TestAPublisherOutlivesItsPathsOrigin(t *testing.T) {
	t.Parallel()
	s := startReloadable(t, rules(cameraRule("live/cam", "rtmp://"+rig.FreeAddress(t), private)))
	rig.Publish(t, rig.Clip{}.File(t), s.RTMP+"/live/cam", "-stream_loop", "-1")
	s.AwaitState("live/cam", "live")
	viewer := s.connect("live/cam", asCDN...)
	s.reload("{}")
	viewer.awaitMore(t)
	if strings.Contains(s.Stderr(), "source left") {
		t.Error("the publisher was disconnected")
	}
}

func TestARunningStreamFollowsItsRestreamsAndItsGrace(t *testing.T) {
	t.Parallel()
	target := rig.Start(t, "--grace=0s")
	s := startReloadable(t, "grace: 1h")
	encoder := rig.Publish(t, rig.Clip{}.File(t), s.RTMP+"/live/cam", "-stream_loop", "-1")
	s.AwaitState("live/cam", "live")
	s.reload("grace: 1h\npush: " + target.RTMP + "/live/one")
	target.AwaitState("live/one", "live")
	s.reload("grace: 1h\npush: " + target.RTMP + "/live/two")
	target.AwaitState("live/two", "live")
	target.AwaitState("live/one", "")
	encoder.Kill()
	s.AwaitState("live/cam", "waiting")
	s.reload("grace: 0s")
	s.AwaitLog(`"stream stopped" stream=live/cam`)
}
