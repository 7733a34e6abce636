package web_test

import (
	"testing"

	"spillway/web"
)

func TestOnlyAnswersThatEndAreFinite(t *testing.T) {
	for path, want := range map[string]bool{
		"/live/cam.json": true, "/live/cam.html": true, "/live/cam/ll.m3u8": true, "/live/cam/_hls/a/init.mp4": true,
		"/healthz": true, "/_spillway/player.js": true, "/live/cam/_recordings/1/main-1.m4s": true,
		"/live/cam.flv": false, "/live/cam.mp4": false, "/_spillway/cluster/publish": false,
		"/_spillway/cluster/tls": false, "/_spillway/cluster/flv/a/_hls/b.flv": false,
	} {
		if got := web.IsFinite(path); got != want {
			t.Errorf("%s gives %v", path, got)
		}
	}
}
