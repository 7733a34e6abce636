package stream_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

// notes is a subscriber that writes down each call. A frame is its number, after a K if it is a keyframe.
type notes struct {
	calls    []string
	panicsAt string
}

func (n *notes) note(call string) {
	if n.calls = append(n.calls, call); call == n.panicsAt {
		panic("a fault")
	}
}

func (n *notes) OnAir(stream.SourceInfo) { n.note("on-air") }
func (n *notes) Begin([]*remux.Track)    { n.note("begin") }
func (n *notes) Interrupt(cause error)   { n.note(fmt.Sprintf("(%v)", cause)) }
func (n *notes) End(cause error)         { n.note(fmt.Sprintf("[%.20v]", cause)) }

func (n *notes) WriteFrame(f *remux.Frame) {
	n.note(fmt.Sprint(map[bool]string{true: "K"}[f.Key], int(f.DTS/step)))
}

func (n *notes) want(t *testing.T, calls string) {
	t.Helper()
	if got := strings.Join(n.calls, " "); got != calls {
		t.Errorf("got  %s\nwant %s", got, calls)
	}
}

// clip writes video with a keyframe at every third frame.
type clip struct {
	stream.Distributor
	track *remux.Track
	data  []byte
	next  int
}

func newClip() *clip {
	c := &clip{track: &remux.Track{Kind: remux.Video, Codec: remux.H264}}
	c.OnAir(stream.SourceInfo{})
	c.Begin([]*remux.Track{c.track})
	return c
}

func (c *clip) write(frames int) {
	for range frames {
		at := time.Duration(c.next) * step
		c.WriteFrame(&remux.Frame{Track: c.track, DTS: at, PTS: at, Key: c.next%3 == 0, Data: c.data})
		c.next++
	}
}

func TestASubscriberStartsAtTheLastKeyframeOrTheNext(t *testing.T) {
	c := newClip()
	c.write(5)
	var early, late, cancelled, tooLate notes
	c.Subscribe(&early, stream.FromKeyframe, contain.Viewer)
	c.Subscribe(&late, stream.FromNow, contain.Viewer)
	c.Subscribe(&cancelled, stream.FromKeyframe, contain.Viewer).Cancel()
	c.write(3)
	c.Interrupt(stream.ErrSourceLeft)
	c.End(stream.ErrOver)
	c.Subscribe(&tooLate, stream.FromKeyframe, contain.Viewer)
	early.want(t, "on-air begin K3 4 5 K6 7 (the source has left) [the stream has ended]")
	late.want(t, "on-air begin K6 7 (the source has left) [the stream has ended]")
	cancelled.want(t, "on-air begin K3 4 [the subscription was]")
	tooLate.want(t, "[the stream has ended]")
}

func TestASubscriberThatFallsBehindIsToldAndGoesOnAtAKeyframe(t *testing.T) {
	for _, bySize := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c := newClip()
			var slow notes
			subscription := c.Queue(&slow, stream.FromNow, contain.Viewer)
			if bySize {
				c.data = make([]byte, 33<<20)
			}
			if c.write(2); !bySize {
				time.Sleep(21 * time.Second)
			}
			c.data = nil
			c.write(1)
			for range 100 { // no event makes a full queue grow
				c.Interrupt(stream.ErrSourceLeft)
				c.OnAir(stream.SourceInfo{})
			}
			if c.write(4); !subscription.IsBehind() || !subscription.Deliver() || subscription.IsBehind() {
				t.Error("it was not behind until it had taken what was waiting")
			}
			c.write(4)
			if c.End(stream.ErrOver); subscription.Deliver() {
				t.Error("more may come")
			}
			slow.want(t, "on-air begin K0 1 (it has fallen behind the stream) "+
				"on-air begin K9 10 [the stream has ended]")
		})
	}
}

func TestAPanicInASubscriberEndsOnlyThatOne(t *testing.T) {
	testkit.ExpectPanics(t)
	for _, at := range []string{"K0", "1"} { // as it catches up, and afterwards
		c := newClip()
		c.write(1)
		faulty, other := notes{panicsAt: at}, notes{}
		c.Subscribe(&faulty, stream.FromKeyframe, contain.Viewer)
		c.Subscribe(&other, stream.FromKeyframe, contain.Viewer)
		c.write(3)
		other.want(t, "on-air begin K0 1 2 K3")
		if n := len(faulty.calls); faulty.calls[n-2] != at || !strings.HasPrefix(faulty.calls[n-1], "[") {
			t.Errorf("the faulty one got %q", faulty.calls)
		}
	}
}
