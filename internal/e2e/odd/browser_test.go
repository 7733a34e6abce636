package odd_test

import (
	"slices"
	"testing"

	"spillway/internal/e2e/rig"
	"spillway/internal/testkit"
	"spillway/remux/flv"
)

// Debian's Chromium decodes neither HEVC nor AC-3, so ffmpeg judges those.
func TestChromiumPlaysEachCodecThatItKnows(t *testing.T) {
	s, browser := rig.Start(t, "--grace=0s"), rig.NewBrowser(t)
	browser.OpenPlayers()
	small := clip(t, rig.Clip{})
	for _, c := range []struct {
		name     string
		sent     tags
		hls, flv string // what must be decoded
	}{
		{name: "AV1 and Opus", sent: sample(t, "av1-opus"), hls: "video audio", flv: "video audio"},
		{name: "VP9 and FLAC", sent: sample(t, "vp9-flac"), hls: "video audio", flv: "audio"},
		{name: "MP3", sent: clip(t, mp3), hls: "video audio", flv: "video audio"},
		{name: "MP3 alone", sent: clip(t, rig.Clip{NoVideo: true, Options: mp3.Options}), hls: "audio", flv: "audio"},
		{name: "multitrack", sent: sample(t, "multitrack"), hls: "video audio", flv: "video audio"},
		{name: "G.711", sent: clip(t, rig.Clip{SampleRate: 8000, Options: "-c:a pcm_alaw"}), hls: "video", flv: "video"},
		{name: "HE-AAC", sent: setBody(isAudioConfig, "AF 00 EB 09 88 00")(clip(t, rig.Clip{SampleRate: 24000})), hls: "video audio", flv: "video audio"},
		{name: "times of display", sent: retime(func(at, offset int) (int, int) { return at + offset, 0 })(small), hls: "video audio", flv: "video audio"},
	} {
		b := connect(t, s)
		players := map[string]rig.Player{"flv": browser.Watch(s.HTTP + "/" + b.path + ".flv")}
		s.AwaitViewers(b.path, 1)
		middle := slices.IndexFunc(c.sent, func(t flv.Tag) bool { return t.Timestamp > 2900 })
		b.finish(c.sent[:middle])
		players["hls"], players["ll"] = browser.Watch(b.url("index.m3u8")), browser.Watch(b.url("ll.m3u8"))
		for output, player := range players {
			var decoded string
			want := map[string]string{"flv": c.flv, "hls": c.hls, "ll": c.hls}[output]
			testkit.Eventually(t, c.name+" plays as "+output, func() bool {
				var playing bool
				browser.Eval(player.Name+".played() > 0.1 || "+player.Name+".seen.ended || "+player.Name+".seen.errors.length > 0", &playing)
				return playing
			})
			browser.Eval("((v) => [v.webkitVideoDecodedByteCount && 'video', v.webkitAudioDecodedByteCount && 'audio'])("+
				player.Name+".video).filter(Boolean).join(' ')", &decoded)
			if errors := player.Report().Errors; decoded != want || len(errors) > 0 {
				t.Errorf("%s as %s: decoded %q, with the errors %v", c.name, output, decoded, errors)
			}
			browser.Eval(player.Name+".player.destroy()", nil)
		}
	}
}
