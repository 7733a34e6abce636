package hls

import (
	"net/http"
	"testing"
	"time"
)

func (b *bench) wantHeld(listed, all int) {
	b.t.Helper()
	if got := len(b.index.Window().Listed()); got != listed || got+b.unlisted() != all {
		b.t.Fatalf("%d segments are listed and %d unlisted, want %d of %d", got, b.unlisted(), listed, all)
	}
}

func (b *bench) unlisted() int {
	w := b.index.Window()
	return int(w.Listed()[0].Sequence - w.Held()[0].Sequence)
}

func TestAWindowOnDemandGrowsOnlyWhileItIsWatched(t *testing.T) {
	onBench(t, Options{}, func(_ *testing.T, b *bench) {
		b.gops(30, 2*time.Second)
		b.wantHeld(8, 17)
	})
	onBench(t, Options{OnDemand: true}, func(_ *testing.T, b *bench) {
		b.gops(30, 2*time.Second)
		b.wantHeld(3, 3)
		first := b.load(plainURL).Segments[0].URI
		for range 20 {
			b.gops(1, 2*time.Second)
			b.load(plainURL)
			b.load(lowURL)
			if first != "" && b.unlisted() > 0 {
				b.file(first) // it has left the playlist, and stays as long as ever
				first = ""
			}
		}
		b.wantHeld(8, 17)
		b.gops(28, 2*time.Second)
		b.wantHeld(8, 17)
		b.gops(4, 2*time.Second)
		b.wantHeld(3, 3)
		b.load(plainURL)
	})
}

func TestAWindowOnDemandRemembersALongKeyframeInterval(t *testing.T) {
	onBench(t, Options{OnDemand: true}, func(t *testing.T, b *bench) {
		b.gops(1, 3*time.Second)
		b.gops(7, 2*time.Second)
		if got := b.Stats(); got.TargetDuration != 3*time.Second || got.Window != 10*time.Second {
			t.Errorf("got %+v", got)
		}
		b.gops(4, 2*time.Second)
		b.wantHeld(3, 3)
	})
}

func TestAShrunkWindowKeepsPlayersGoing(t *testing.T) {
	onBench(t, Options{Window: time.Minute}, func(t *testing.T, b *bench) {
		b.gops(40, 2*time.Second)
		before := b.load(plainURL).Segments
		b.Shrink(true)
		b.gops(2, 2*time.Second)
		b.wantHeld(3, 5)
		b.load(plainURL)
		b.load(lowURL)
		b.file(before[len(before)-3].URI) // where a player starts
		if code := b.get("/" + folder + before[0].URI).Code; code != http.StatusNotFound {
			t.Errorf("an old segment gave %d", code)
		}
		b.Shrink(false)
		b.gops(10, 2*time.Second)
		b.wantHeld(13, 15)
		b.load(plainURL)
	})
}
