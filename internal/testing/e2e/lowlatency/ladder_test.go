package lowlatency_test

import (
	"slices"
	"testing"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/hlscheck"
	"spillway/internal/testing/testkit"
	"spillway/remux/flv"
)

var multitrack = testkit.Path("testdata", "multitrack.flv")

func cutAlike(t *testing.T, s *rig.Server, urls []string) {
	t.Helper()
	same := func(a, b hlscheck.Segment) bool {
		return a.Sequence == b.Sequence && a.Duration == b.Duration && a.Date.Equal(b.Date) &&
			a.DiscontinuityNumber == b.DiscontinuityNumber
	}
	for _, url := range urls[1:] {
		if !slices.EqualFunc(s.Playlist(urls[0]).Segments, s.Playlist(url).Segments, same) {
			t.Errorf("%s is not cut like %s", url, urls[0])
		}
	}
}

// segmentFiles returns each segment as a file that can be decoded alone.
func segmentFiles(t *testing.T, s *rig.Server, url string) (files []string) {
	for _, segment := range s.Playlist(url).Segments {
		data := s.Get(rig.Resolve(url, segment.URI)).Body
		if segment.Map != "" {
			data = s.Get(rig.Resolve(url, segment.Map)).Body + data
		}
		files = append(files, rig.WriteFile(t, "segment", data))
	}
	return files
}

func TestMultitrackBecomesALadder(t *testing.T) {
	t.Parallel()
	s := rig.Start(t, "--grace=1s", keptAfterTheEnd)
	publishAtOnce(t, s, "live/cam", rig.Tags(t, multitrack))
	s.AwaitState("live/cam", "")
	for _, path := range both {
		p, urls := s.Playlist(path), renditions(s, path)
		if len(p.Variants) != 2 || len(p.Renditions) != 2 || p.Variants[0].Attributes["RESOLUTION"] != "320x180" ||
			p.Variants[1].Attributes["RESOLUTION"] != "160x90" || p.Variants[1].Attributes["FRAME-RATE"] != "25.000" {
			t.Fatalf("%s: %v, %v", path, p.Variants, p.Renditions)
		}
		cutAlike(t, s, urls)
		if count := len(rig.FrameHashes(t, segmentFiles(t, s, urls[1])...)); count != 150 {
			t.Errorf("%s: the segments, decoded one by one, have %d frames", urls[1], count)
		}
		var decoded [][]string
		for i, kind := range []string{"video", "video", "audio", "audio"} {
			decoded = append(decoded, rig.Decode(t, s.Download(urls[i])[0]).Finish().Hashes(kind))
		}
		if len(decoded[0]) != 150 || len(decoded[2]) < 280 || len(decoded[3]) < 280 {
			t.Fatalf("%s: %d frames, %d and %d audio frames", path, len(decoded[0]), len(decoded[2]), len(decoded[3]))
		}
		if decoded[0][9] == decoded[1][9] || decoded[2][9] == decoded[3][9] {
			t.Errorf("%s: two renditions are alike", path)
		}
	}
}

func TestPublishesJoinAndLeaveALadder(t *testing.T) {
	t.Parallel()
	s := rig.Start(t, "--variants=_hi,_low", "--grace=1s", "--hls-window=1m")
	high, low := rig.Tags(t, long.File(t)), rig.Tags(t, small.File(t))
	highFrames, lowFrames := rig.FrameHashes(t, long.File(t)), rig.FrameHashes(t, small.File(t))
	// Each lot is sent in real time, and its timestamps count from the same moment.
	stream := func(name string, tags []flv.Tag) { rig.Connect(t, s.RTMP+"/live/cam"+name).Stream(tags) }
	variants := func(count int) {
		testkit.Eventually(t, "the ladder changes", func() bool { return len(s.Playlist(both[1]).Variants) == count })
	}
	returning := rig.Connect(t, s.RTMP+"/live/cam_hi?role=backup")
	returning.Stream(between(high, 7000, 14000))
	stream("_hi", between(high, 0, 3000))
	stream("_low", between(low, 0, 14000))
	s.AwaitState("live/cam", "live")
	urls := slices.Concat(renditions(s, both[1]), renditions(s, both[0]))
	variants(1)
	variants(2)
	s.AwaitState("live/cam", "")
	if len(urls) != 6 {
		t.Fatalf("the ladder started as %v", urls)
	}
	cutAlike(t, s, urls)
	rig.Same(t, "the rendition that stayed", rig.FrameHashes(t, s.Download(urls[4])...)[:400], lowFrames[:400])
	// A player on the rendition that dropped gets the other meanwhile.
	for _, file := range segmentFiles(t, s, urls[0]) {
		first := rig.FrameHashes(t, file)[0]
		if number := max(slices.Index(highFrames, first), slices.Index(lowFrames, first)); number%60 != 0 {
			t.Errorf("a segment starts with frame %d", number)
		}
	}
	ends := func(url string, all []string) int {
		return slices.Index(all, rig.FrameHashes(t, segmentFiles(t, s, url)[5])[0])
	}
	if a, b := ends(urls[3], highFrames), ends(urls[4], lowFrames); a != 300 || b != 300 {
		t.Errorf("after the return, a segment starts at frame %d in one rendition and %d in the other", a, b)
	}
}
