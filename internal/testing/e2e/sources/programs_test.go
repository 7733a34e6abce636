package sources_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"spillway/internal/observe/health"
	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

func TestChoosingAProgramOverSRT(t *testing.T) {
	t.Parallel()
	s := start(t, "paths:\n  - match: fifth/*\n    ts-program: 5\n")
	file := testkit.Path("internal", "media", "tssource", "testdata", "two-programs.ts")
	publish := func(id string) {
		rig.Run(t, "ffmpeg", "-nostdin", "-v", "error", "-re", "-stream_loop", "-1", "-i", file,
			"-program", "program_num=3:st=0:st=1", "-program", "program_num=5:st=2:st=3",
			"-map", "0", "-c", "copy", "-f", "mpegts", s.SRT+"?streamid="+id)
	}
	publish("live/absent,program=9")
	const (
		third = "[{3 true true [h264 video aac audio]} {5 false true [ac3 audio mp3 audio]}]"
		fifth = "[{3 false true [h264 video aac audio]} {5 true true [ac3 audio mp3 audio]}]"
	)
	for _, c := range []struct{ id, path, programs, first string }{
		{"live/first", "live/first", third, "h264"},
		{"fifth/set", "fifth/set", fifth, "ac3"},
		{"#!::bmd_uuid=1234,bmd_name=Mixer,u=fifth/asked,program=3", "fifth/asked", third, "h264"},
	} {
		publish(c.id)
		s.AwaitState(c.path, "live")
		testkit.Eventually(t, c.path+" lists "+c.programs, func() bool {
			d := describe(s, c.path)
			return fmt.Sprint(d.Sources[0].Programs) == c.programs && string(d.Tracks[0].Codec) == c.first
		})
	}
	testkit.Eventually(t, "health names the program that is absent", func() bool {
		report := describe(s, "live/absent").Health
		return report.Level == health.Bad && slices.ContainsFunc(report.Findings, func(f health.Finding) bool {
			return f.Code == "no_frames" && strings.Contains(f.Message, "Program 9 is chosen")
		})
	})
	s.API("DELETE", fmt.Sprint("clients/", describe(s, "live/absent").Sources[0].Client), "", nil)
	s.AwaitLog(`no_frames="Program 9 is chosen, but its MPEG-TS lists only 3, 5.`)
}
