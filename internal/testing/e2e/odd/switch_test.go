package odd_test

import (
	"slices"
	"strings"
	"testing"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

// firstShown leaves out the frames that a lead-in brings again.
func firstShown(frames []string) (first []string) {
	for _, hash := range frames {
		if !slices.Contains(first, hash) {
			first = append(first, hash)
		}
	}
	return first
}

func TestAChangeOfAudioBetweenKeyframesLosesNoFrameOnAnyOutput(t *testing.T) {
	t.Parallel()
	s := rig.Start(t, "--grace=0s", "--hls-window=2m", "--record-dir="+t.TempDir())
	for name, options := range map[string]string{"without B-frames": "-bf 0", "with B-frames": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sent := tags(rig.WithAudio(t, tiny(rig.Clip{Seconds: 9, KeyEvery: 100, Options: options}),
				rig.AudioPiece{Clip: rig.Clip{SampleRate: 48000, Options: "-ac 2"}},
				rig.AudioPiece{From: 1500, Clip: rig.Clip{SampleRate: 48000, Options: "-ac 6"}},
				rig.AudioPiece{From: 2500, Clip: rig.Clip{SampleRate: 48000, Options: "-ac 2"}},
				rig.AudioPiece{From: 4300, Clip: rig.Clip{SampleRate: 22050, Options: "-ac 2"}}))
			b := connect(t, s)
			viewer, player := b.watch(""), b.play(nil, "")
			joinAt := slices.IndexFunc(sent, during(5000, forever, isAny))
			b.send(sent[:joinAt])
			newcomer := b.watchMP4()
			b.finish(sent[joinAt:])
			s.AwaitLog("stream stopped\" stream=" + b.path)

			decoded := func(files ...string) (all []string) {
				for _, m := range decode(t, files...) {
					all = append(all, hashes(m.video)...)
				}
				return all
			}
			want := decoded(sent.only(isVideo).file())
			rig.Same(t, "a viewer who joins after a change", decoded(newcomer()), want[100:])
			for output, got := range map[string]tags{"FLV": parseFLV(t, viewer()), "RTMP": player()} {
				rig.Same(t, output, decoded(got.file()), want)
				if heard, sounds := len(got.only(isAudioFrame)), len(sent.only(isAudioFrame)); heard < sounds {
					t.Errorf("%s has %d of %d audio frames", output, heard, sounds)
				}
			}
			recorded := b.url("_recordings/latest.m3u8")
			testkit.Eventually(t, "the recording is closed", func() bool {
				return strings.Contains(s.Get(recorded).Body, "#EXT-X-ENDLIST")
			})
			for output, periods := range map[string][]string{
				"HLS": b.hls("index.m3u8"), "LL-HLS": b.hls("ll.m3u8"), "the recording": b.periods(recorded),
			} {
				got := firstShown(decoded(periods...))
				slices.SortStableFunc(got, func(a, b string) int {
					return slices.Index(want, a) - slices.Index(want, b)
				})
				if rig.Same(t, output, got, want); len(periods) != 4 {
					t.Errorf("%s has %d periods", output, len(periods))
				}
			}
		})
	}
}
