package gop_test

import (
	"slices"
	"testing"
	"time"

	"spillway/internal/media/gop"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var (
	video  = &remux.Track{Kind: remux.Video}
	video1 = &remux.Track{Kind: remux.Video, ID: 1}
	audio  = &remux.Track{Kind: remux.Audio}
)

// A frame is a letter: a keyframe K, another video frame p, those of a second track L and q, or audio a.
func frame(letter rune, at time.Duration) *remux.Frame {
	track := map[rune]*remux.Track{'K': video, 'p': video, 'L': video1, 'q': video1, 'a': audio}[letter]
	return &remux.Frame{Track: track, DTS: at, Key: letter != 'p' && letter != 'q', Data: []byte{byte(letter)}}
}

func TestWhatIsKept(t *testing.T) {
	both := []*remux.Track{video, audio}
	for name, c := range map[string]struct {
		tracks         []*remux.Track
		written, kept  string
		keyed, opening bool
	}{
		"audio before the first keyframe":      {both, "aaKpa", "aaKpa", true, true},
		"the latest group":                     {both, "aKpaKap", "Kap", true, false},
		"tracks that change between keyframes": {both, "apaKp", "Kp", true, false},
		"audio alone":                          {[]*remux.Track{audio}, "aaa", "a", true, false},
		"the older keyframe of two tracks":     {[]*remux.Track{video, video1}, "KLpqLpKq", "LpKq", true, false},
		"a group that is too long":             {both, "Kpppppppppppppppap", "ap", false, false},
	} {
		var cache gop.Cache
		cache.Begin(c.tracks)
		for i, letter := range c.written {
			cache.WriteFrame(frame(letter, time.Duration(i)*time.Second))
		}
		var kept []byte
		for _, f := range cache.Frames() {
			kept = append(kept, f.Data...)
		}
		if string(kept) != c.kept || slices.Contains(cache.Frames(), cache.Key()) != c.keyed ||
			cache.Opening() != c.opening {
			t.Errorf("%s: kept %s, key %v, opening %t", name, kept, cache.Key(), cache.Opening())
		}
	}
}

func TestCondensedFramesEndBeforeTheNextOneOfSlowVideoWithBFrames(t *testing.T) {
	var cache gop.Cache
	cache.Begin([]*remux.Track{video, audio})
	for at := time.Duration(0); at < 4*time.Second; at += time.Second {
		f := frame(rune("Kppp"[at/time.Second]), at)
		f.PTS += at + 2*time.Second
		cache.WriteFrame(f)
	}
	heard := frame('a', 5900*time.Millisecond) // the video that is shown then is decoded at 4 s
	if !cache.Condense(heard) || cache.Frames()[3].DTS >= 4*time.Second {
		t.Errorf("the last frame is decoded at %v", cache.Frames()[3].DTS)
	}
}

func TestLimitsHoldWhileTimeStandsStill(t *testing.T) {
	for _, data := range [][]byte{nil, make([]byte, 1<<20)} {
		var cache gop.Cache
		cache.Begin([]*remux.Track{video})
		cache.WriteFrame(frame('K', 0))
		for range 100_000 {
			cache.WriteFrame(&remux.Frame{Track: video, Data: data})
			if n := len(cache.Frames()); n > 1<<16 || (n-2)*len(data) > gop.MaxBytes {
				t.Fatalf("%d frames of %d bytes are held", n, len(data))
			}
		}
		if cache.Key() != nil {
			t.Error("the keyframe outlived its followers")
		}
	}
}
