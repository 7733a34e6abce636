package httplive_test

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"spillway/internal/media/fanout"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
	"spillway/remux/flv"
)

func TestAJoinerStartsAtTheLatestKeyframe(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *site) {
		s.send(keyEvery + 2)
		joiner := s.watch("")
		s.send(1)
		s.End()
		wantOutline(t, joiner.all(), "meta@0 avcC@1000 asc@1000 K@1000 a@1000 p@1040 a@1040 p@1080 a@1080")
	})
}

func TestStartNextWaitsForAKeyframe(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *site) {
		s.send(2)
		joiner := s.watch("?start=next")
		s.send(keyEvery - 1)
		s.End()
		wantOutline(t, joiner.all(), "meta@0 avcC@1000 asc@1000 K@1000 a@1000")
	})
}

func TestAJoinerChangesNoOtherViewersBytes(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *site) {
		run := func(s *site, midway func()) []byte {
			first := s.watch("")
			s.send(keyEvery + 10)
			midway()
			s.send(keyEvery)
			s.End()
			return first.all()
		}
		alone, disturbed := run(newSite(t, transport{}), func() {}), run(s, func() { s.watch("") })
		if !bytes.Equal(alone, disturbed) || len(outline(t, alone)) != 3+2*(2*keyEvery+10) {
			t.Errorf("%d bytes alone, and %d with a joiner", len(alone), len(disturbed))
		}
	})
}

// The sizes lie on both sides of those at which a WebSocket frame's length takes more bytes.
func TestFramesOfEverySizeArriveWhole(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *site) {
		viewer, sizes := s.watch(""), []int{8, 104, 108, 65512, 65516, 300_000, 2 << 20}
		for _, s.size = range sizes {
			s.send(1)
		}
		s.End()
		if got := outline(t, viewer.all()); len(got) != 3+2*len(sizes) {
			t.Errorf("got %s", got)
		}
	})
}

func TestTheHeaderMatchesTheTracks(t *testing.T) {
	g711 := &remux.Track{Kind: remux.Audio, Codec: "pcma"}
	for _, c := range []struct {
		tracks []*remux.Track
		query  string
		flags  byte
		want   string
	}{
		{[]*remux.Track{video, audio}, "", 5, "meta@0 avcC@0 asc@0 K@0 a@0"},
		{[]*remux.Track{video}, "", 1, "meta@0 avcC@0 K@0"},
		{[]*remux.Track{audio}, "", 4, "meta@0 asc@0 a@0"},
		{[]*remux.Track{video, g711}, "", 1, "meta@0 avcC@0 K@0"},
		{[]*remux.Track{video, audio}, "?audio=none", 1, "meta@0 avcC@0 K@0"},
		{[]*remux.Track{video, audio}, "?video=none", 4, "meta@0 asc@0 a@0"},
	} {
		s := newSite(t, transport{})
		s.begin(c.tracks...)
		viewer := s.watch(c.query)
		s.send(1)
		s.End()
		file := viewer.all()
		if wantOutline(t, file, c.want); file[4] != c.flags {
			t.Errorf("%s: flags %d", c.want, file[4])
		}
	}
}

func TestAViewerFollowsNewSettingsButNotNewTracks(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *site) {
		viewer, larger := s.watch(""), *video
		larger.Config, larger.Height = []byte("avcC, larger"), 360
		for i, tracks := range [][]*remux.Track{{video, audio}, {video, audio}, {&larger, audio}, {&larger}} {
			s.begin(tracks...)
			s.next = i * keyEvery
			s.send(1)
			(*fanout.Broadcast)(s.Packager).Frames().Interrupt(stream.ErrSourceLeft)
		}
		wantOutline(t, viewer.all(), "meta@0 avcC@0 asc@0 K@0 a@0 K@1000 a@1000 avcC@2000 K@2000 a@2000")
		again := s.watch("")
		s.End()
		wantOutline(t, again.all(), "meta@0 avcC@3000 K@3000")
	})
}

func TestOnlyABrowserGetsAnEmptyFrameToLoseBeforeNewSettings(t *testing.T) {
	for way, want := range map[transport]string{
		{}:                "meta@0 avcC@0 K@0 p@40 p@80 avcC@160 K@160",
		{webSocket: true}: "meta@0 avcC@0 K@0 p@40 p@80 end@118 avcC@119 K@119",
	} {
		s, larger := newSite(t, way), *video
		larger.Config, larger.Height = []byte("avcC, larger"), 360
		s.begin(video)
		viewer := s.watch("")
		s.send(3)
		s.begin(&larger)
		s.WriteFrame(&remux.Frame{Track: &larger, DTS: 4 * step, PTS: 4 * step, Key: true, Data: []byte("key.")})
		s.End()
		wantOutline(t, viewer.all(), want)
	}
}

func TestAReorderedKeyframeWithNewSettingsLeavesNoHoleInDecoding(t *testing.T) {
	s, larger := newSite(t, transport{}), *video
	larger.Config, larger.Height = []byte("avcC, larger"), 360
	s.begin(video)
	viewer := s.watch("")
	s.send(3)
	s.begin(&larger)
	s.WriteFrame(&remux.Frame{Track: &larger, DTS: 4 * step, PTS: 6 * step, Key: true, Data: []byte("key.")})
	s.End()
	file := viewer.all()
	wantOutline(t, file, "meta@0 avcC@0 K@0 p@40 p@80 avcC@81 K@81")
	if !bytes.Contains(file, []byte{0x17, 1, 0, 0, 240 - 81, 'k'}) {
		t.Error("the keyframe is not shown at 240 ms")
	}
}

func TestNewSettingsRightAfterAKeyframeTravelWithinTheNext(t *testing.T) {
	s, larger := newSite(t, transport{}), *video
	larger.Config, larger.ParameterSets, larger.Height = []byte("avcC, larger"), [][]byte{[]byte("SPS")}, 360
	s.begin(video)
	viewer := s.watch("")
	s.send(2)
	s.begin(&larger)
	for _, s.next = range []int{keyEvery, 2 * keyEvery} {
		s.send(2)
	}
	s.End()
	wantOutline(t, viewer.all(), "meta@0 avcC@0 K@0 p@40 SPS+K@1000 p@1040 avcC@2000 K@2000 p@2040")
}

func TestSilencePrecedesNewAudioWhereItCanBeDecoded(t *testing.T) {
	s, slower, surround := newSite(t, transport{}), *audio, *audio
	slower.Config, slower.SampleRate = []byte{0x13, 0x90}, 22050
	surround.Config, surround.Channels = []byte{0x12, 0x30}, 6
	s.begin(audio)
	viewer := s.watch("")
	for _, track := range []*remux.Track{audio, &slower, &surround} {
		s.begin(track)
		s.send(1)
	}
	s.End()
	wantOutline(t, viewer.all(), "meta@0 asc@0 a@0 silence@1 silence@2 asc@40 a@40 asc@80 a@80")
}

func TestAResponseEndsBeforeItsTimeTurnsNegative(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *site) {
		viewer := s.watch("")
		s.send(keyEvery)
		s.zero = 1<<31*time.Millisecond - 63*time.Second
		s.send(3 * keyEvery)
		if got := outline(t, viewer.all()); got[len(got)-1] != "a@2147423648" {
			t.Errorf("it ended with %s", got[len(got)-1])
		}
		again := s.watch("")
		s.End()
		if got := outline(t, again.all()); got[3] != "K@1073681824" {
			t.Errorf("it began again with %s", got[3])
		}
	})
}

func TestAClosedClientIsNoticedWithNothingToSend(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *site) {
		viewer := s.watch("")
		s.awaitViewers(1)
		testkit.Check(t, viewer.Close())
		s.awaitViewers(0)
	})
}

func TestStuckAndVanishingViewersDelayNoOne(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *site) {
		s.size = 100_000
		s.watch("") // and never read
		vanishing, good := s.watch(""), s.watch("")
		for i := range 4 * keyEvery {
			s.send(1)
			if i == 0 {
				testkit.Check(t, flv.ReadHeader(good))
			}
			for tag := (flv.Tag{}); tag.Type != flv.TagAudio || tag.Body[1] == 0; {
				var err error
				tag, err = flv.ReadTag(good)
				testkit.Check(t, err)
			}
			if i == 3*keyEvery {
				_ = vanishing.Close() // with bytes unread, which resets the connection
			}
		}
		s.awaitViewers(2)
		s.kick()
		s.awaitViewers(0)
	})
}

func TestPlainRequests(t *testing.T) {
	for text, chunked := range map[string]bool{
		"GET / HTTP/1.0": false, "GET / HTTP/1.0\nConnection: keep-alive": false,
		"GET / HTTP/1.1\nHost: a\nRange: bytes=0-": true,
	} {
		s := newSite(t, transport{})
		answer, _, _ := s.request(text)
		s.send(1)
		s.End()
		file, err := io.ReadAll(answer.Body)
		testkit.Check(t, err)
		if answer.StatusCode != http.StatusOK || slices.Contains(answer.TransferEncoding, "chunked") != chunked {
			t.Errorf("%q: %s %v", text, answer.Status, answer.TransferEncoding)
		}
		wantOutline(t, file, "meta@0 avcC@0 asc@0 K@0 a@0")
	}
}

func TestAnswersWithoutAStream(t *testing.T) {
	s := newSite(t, transport{})
	for text, want := range map[string]int{
		"HEAD / HTTP/1.1\nHost: a":                               http.StatusOK,
		"GET /?video=best HTTP/1.1\nHost: a":                     http.StatusBadRequest,
		"GET /?audio=3 HTTP/1.1\nHost: a":                        http.StatusUnsupportedMediaType,
		"GET /?audio=none&video=none HTTP/1.1\nHost: a":          http.StatusUnsupportedMediaType,
		strings.Replace(upgrade, "Version: 13", "Version: 8", 1): http.StatusBadRequest,
	} {
		if answer, _, _ := s.request(text); answer.StatusCode != want {
			t.Errorf("%q: %s", text, answer.Status)
		}
	}
	s.End()
	if answer, _, _ := s.request("GET / HTTP/1.0"); answer.StatusCode != http.StatusNotFound {
		t.Errorf("after the end: %s", answer.Status)
	}
	s.awaitViewers(0)
}
