package element_test

import (
	"fmt"
	"testing"

	"spillway/internal/testing/e2e/rig"
)

// Each change comes nearly 3 s before a keyframe, so a player that waits for one stands out from a busy machine.
func TestAChangeOfAudioBetweenKeyframesFreezesNoPlayerInChromium(t *testing.T) {
	const first, last, longestStop = 140, 440, 1500 // frames, and milliseconds
	tags := rig.WithAudio(t, rig.Clip{Seconds: 20, KeyEvery: 120, Size: "160x90"},
		rig.AudioPiece{Clip: rig.Clip{SampleRate: 48000, Options: "-ac 2"}},
		rig.AudioPiece{From: 5100, Clip: rig.Clip{SampleRate: 48000, Options: "-ac 6"}},
		rig.AudioPiece{From: 9100, Clip: rig.Clip{SampleRate: 44100, Options: "-ac 2"}},
		rig.AudioPiece{From: 13100, Clip: rig.Clip{SampleRate: 32000, Options: "-ac 1"}})
	s, own, stock := rig.Start(t), newBrowser(t), rig.NewBrowser(t)
	stock.OpenPlayers()
	embed(t, own, s.HTTP, "live/cam", `mode="mp4"`)
	rig.Connect(t, s.RTMP+"/live/cam").Stream(tags)
	s.AwaitState("live/cam", "live")
	players := map[string]rig.Player{}
	for _, suffix := range []string{".flv", ".m3u8", "/ll.m3u8"} {
		players[suffix] = stock.Watch(s.HTTP + "/live/cam" + suffix)
	}
	judge := func(name string, frames []shown) {
		if len(frames) == 0 || frames[0].Number > first {
			t.Fatalf("%s started too late", name)
		}
		longest, skipped, newest := 0.0, 0, frames[0]
		for _, f := range frames {
			if f.Number > first && f.Number > newest.Number && newest.Number < last {
				longest = max(longest, f.At-newest.At)
				skipped = max(skipped, f.Number-newest.Number-1)
			}
			if f.Number > newest.Number {
				newest = f
			}
		}
		t.Logf("%s: the longest stop is %.0f ms, and the longest skip %d frames", name, longest, skipped)
		if longest > longestStop || skipped > 30*longestStop/1000 || newest.Number < last {
			t.Errorf("%s froze, and got to frame %d", name, newest.Number)
		}
	}
	own.Await(fmt.Sprintf("seen.frames.at(-1)?.number > %d", last))
	judge("the built-in player", look(own).Frames)
	for suffix, p := range players {
		p.Await(fmt.Sprintf(`%s.seen.frames.at(-1)?.number > %d || %[1]s.seen.ended || %[1]s.video.error`,
			p.Name, last))
		var frames []shown
		p.Eval(p.Name+".seen.frames", &frames)
		judge(suffix, frames)
	}
}
