package hls

import (
	"testing"
	"time"

	"spillway/remux"
)

func TestNoPlayerHasAReasonToPreferTheVariantWithoutAudio(t *testing.T) {
	audio := func(codec remux.Codec, name string, config ...byte) *remux.Track {
		return &remux.Track{
			Kind: remux.Audio, Codec: codec, CodecString: name, Config: config, SampleRate: 48000, Channels: 2,
		}
	}
	dolby, g711 := audio(remux.AC3, "ac-3", 0x10, 0x10, 0xA0), audio(remux.PCMA, "fLaC", make([]byte, 34)...)
	for name, c := range map[string]struct {
		tracks    []*remux.Track
		fallbacks int
	}{
		"AC-3":             {[]*remux.Track{videoTrack(0), dolby}, 1},
		"a ladder of AC-3": {[]*remux.Track{videoTrack(0), videoTrack(1), dolby}, 2},
		"G.711":            {[]*remux.Track{videoTrack(0), g711}, 0},
	} {
		onBench(t, Options{}, func(t *testing.T, b *bench) {
			b.gops(4, 2*time.Second)
			for _, url := range []string{"/index.m3u8", "/ll.m3u8"} {
				variants, heard := b.load(url).Variants, len(c.tracks)-1
				if len(variants) != heard+c.fallbacks {
					t.Fatalf("%s: %s has %d variants", name, url, len(variants))
				}
				for i, fallback := range variants[heard:] {
					twin, fallback := variants[i].Attributes, fallback.Attributes
					if fallback["BANDWIDTH"] != twin["BANDWIDTH"] || fallback["CODECS"]+",ac-3" != twin["CODECS"] {
						t.Errorf("%s: the fallback of %+v is %+v", name, twin, fallback)
					}
				}
			}
		}, c.tracks...)
	}
}
