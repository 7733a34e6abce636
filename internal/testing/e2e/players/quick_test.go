package players_test

import (
	"regexp"
	"testing"
)

// TestANewResolutionInChromiumAndFFmpeg is the part of the matrix that fits in CI: one broadcast of half a minute.
func TestANewResolutionInChromiumAndFFmpeg(t *testing.T) {
	const quick = `^resolution/(Chromium/(element/mp4|hls.js/ll)|Linux/ffmpeg/(ll|rtmp))$`
	playing := cells(scenarios, regexp.MustCompile(quick))
	if len(playing) != 4 {
		t.Fatalf("the cells are %v", playing)
	}
	for c, v := range broadcast(t, playing) {
		check(t, c, v)
	}
}
