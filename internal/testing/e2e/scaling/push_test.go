package scaling_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
	"spillway/internal/transport/relay"
)

func pushes(s *rig.Server) []relay.PushStatus {
	var answer struct{ Pushes []relay.PushStatus }
	s.API(http.MethodGet, "pushes", "", &answer)
	return answer.Pushes
}

func addPush(s *rig.Server, path, url string) (push relay.PushStatus) {
	s.API(http.MethodPost, "pushes", fmt.Sprintf(`{"path": %q, "url": %q}`, path, url), &push)
	return push
}

func awaitPush(t *testing.T, s *rig.Server, target, state string) {
	t.Helper()
	testkit.Eventually(t, "the push to "+target+" is "+state, func() bool {
		for _, push := range pushes(s) {
			if push.Target == target+"/…" && push.State == state {
				return true
			}
		}
		return false
	})
}

func TestPushes(t *testing.T) {
	t.Parallel()
	nginxAddress, listening := rig.FreeAddress(t), "rtmp://"+rig.FreeAddress(t)
	nginx, nginxURL := nginxRTMP(t, nginxAddress)
	secure, certificate := startSecure(t)
	s := startTrusting(t, certificate, fmt.Sprintf("paths:\n  - match: live/cam\n    push: [%s/live/hush1, "+
		"%s/live/hush2?key=hush3]\n",
		nginxURL, secure.RTMPS))
	fromAPI := addPush(s, "live/cam", listening+"/live/hush4")
	awaitPush(t, s, listening, "idle")
	publish(t, s.RTMP+"/live/cam")
	local := rig.Decode(t, s.HTTP+"/live/cam.flv")

	awaitPush(t, s, listening, "retrying")
	listener := rig.Decode(t, listening+"/live/hush4", "-listen", "1")
	awaitPush(t, s, secure.RTMPS, "live")
	secure.AwaitState("live/hush2", "live")
	behindTLS := rig.Decode(t, secure.HTTP+"/live/hush2.flv")
	checkUnbroken(t, "RTMPS", behindTLS)
	checkUnbroken(t, "ffmpeg -listen 1", listener)

	awaitPush(t, s, nginxURL, "live")
	nginx.Kill()
	awaitPush(t, s, nginxURL, "retrying")
	shown := ""
	for _, route := range []string{"/api/v1/pushes", "/api/v1/streams/live/cam", "/metrics"} {
		shown += rig.Do(t, http.MethodGet, s.Admin+route, "").Body
	}
	nginxRTMP(t, nginxAddress)
	awaitPush(t, s, nginxURL, "live")
	again := rig.Decode(t, nginxURL+"/live/hush1", "-analyzeduration", "3M") // nginx sends no video before a keyframe
	checkUnbroken(t, "nginx-rtmp, started again", again)

	s.API(http.MethodDelete, fmt.Sprint("pushes/", fromAPI.ID), "", nil)
	listener.Wait()
	got := rig.Do(t, http.MethodDelete, fmt.Sprint(s.Admin, "/api/v1/pushes/", pushes(s)[0].ID), "")
	if got.Status != http.StatusConflict {
		t.Errorf("removing a push of the settings gave status %d", got.Status)
	}
	checkUnbroken(t, "a viewer", local)
	shown += s.Stderr() + s.Stdout()
	if strings.Contains(shown, "hush") {
		t.Errorf("a key shows in:\n%s", shown)
	}
}

func TestAFrozenTargetHarmsNothingAndTheOtherGetsTheEnd(t *testing.T) {
	t.Parallel()
	frozen, healthy := rig.Start(t), rig.Start(t, "--grace=0s", "--hls-window=1m")
	s := rig.Start(t, "--grace=0s", "--push="+frozen.RTMP, "--push="+healthy.RTMP)
	// 12 MB, which is more than sockets hold.
	file := rig.Clip{Size: "160x90", Options: "-x264-params " +
		"nal-hrd=cbr:bitrate=16000:vbv-maxrate=16000:vbv-bufsize=2000"}.File(t)
	encoder, tags := rig.Connect(t, s.RTMP+"/live/cam"), rig.Tags(t, file)
	encoder.Send(tags[:60]...)
	frozen.AwaitState("live/cam", "live")
	healthy.AwaitState("live/cam", "live")
	freeze(t, frozen.Process)
	encoder.Send(tags[60:]...)
	testkit.Check(t, encoder.Close())
	rig.Same(t, "the other target", rig.FrameHashes(t, healthy.Download(healthy.MediaURL("/live/cam.m3u8"))...),
		rig.FrameHashes(t, file))
}

func TestAPushStartsAPull(t *testing.T) {
	t.Parallel()
	origin, target := rig.Start(t), rig.Start(t)
	edge := rig.Start(t, "--origin="+origin.RTMP)
	publish(t, origin.RTMP+"/live/cam")
	addPush(edge, "live/cam", target.RTMP+"/copy")
	target.AwaitState("copy/cam", "live")
}

func TestALadderIsSentOnceToEachDestinationInItsBestRendition(t *testing.T) {
	t.Parallel()
	target := rig.Start(t)
	s := rig.Start(t, "--config", rig.WriteFile(t, "spillway.yaml", strings.ReplaceAll(`paths:
  - match: live/named_low
    variants: [_low, _hi]
    push: [TARGET/named/key]
  - match: live/named
    variants: [_low, _hi]
  - match: live/*
    variants: [_low, _hi]
    push: [TARGET/fixed/key, "TARGET/each/{name}"]
`, "TARGET", target.RTMP)))
	low, high := rig.Clip{Size: "160x90"}.File(t), rig.Clip{}.File(t)
	rig.Publish(t, low, s.RTMP+"/live/cam_low", "-stream_loop", "-1")
	target.AwaitState("fixed/key", "live") // the lowest has come first
	rig.Publish(t, high, s.RTMP+"/live/cam_hi", "-stream_loop", "-1")
	rig.Publish(t, low, s.RTMP+"/live/named_low", "-stream_loop", "-1")
	for path, want := range map[string]string{
		"fixed/key": "320", "each/cam": "320", "each/cam_hi": "320", "each/cam_low": "160", "named/key": "160",
	} {
		testkit.Eventually(t, path+" is "+want+" wide", func() bool {
			return strings.Contains(target.Get(target.Admin+"/api/v1/streams/"+path).Body, `"width":`+want)
		})
	}
	for _, push := range pushes(s) {
		if push.State != "live" {
			t.Errorf("%+v", push)
		}
	}
	if got := rig.Decode(t, target.HTTP+"/fixed/key.flv", "-an", "-t", "1").Finish().Hashes("video"); len(got) == 0 ||
		!slices.Contains(rig.FrameHashes(t, high), got[len(got)-1]) {
		t.Errorf("the target's %d frames are not those of the best rendition", len(got))
	}
}
