package stream_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/media/fanout"
	"spillway/internal/media/livehls"
	"spillway/internal/media/stream"
	"spillway/internal/testing/hlscheck"
	"spillway/internal/testing/testkit"
	"spillway/remux"
	"spillway/remux/flv"
)

func listed(playlist *hlscheck.Playlist) (seconds float64) {
	for _, segment := range playlist.Segments {
		seconds += segment.Duration
	}
	return seconds
}

func TestTheFirstAndLastSeconds(t *testing.T) {
	simulate(t, func(w *world) {
		w.hls.Segment = 4 * time.Second
		e := w.connect(stream.Primary)
		viewer, early := w.watch(), make(chan int, 1)
		w.pass(100 * time.Millisecond)
		go func() { early <- w.get("_hls/main.m3u8").Code }()
		w.pass(14*time.Second - e.at)
		w.require(<-early == http.StatusOK, "an early request failed")

		w.disconnect(e)
		playlist := w.playlist("main")
		w.require(math.Abs(listed(playlist)-14) < 0.05 && !playlist.Ended, "%f s are listed at once, ended: %t",
			listed(playlist), playlist.Ended)
		w.pass(grace - time.Second)
		w.require(e.Stream().Status().State == stream.Waiting && viewer.ended == nil, "the stream did not wait")

		e = w.connect(stream.Primary)
		w.pass(time.Second)
		w.disconnect(e)
		playlist = w.playlist("main")
		w.require(!playlist.Segments[len(playlist.Segments)-1].Discontinuity, "a discontinuity marks no change")
		w.pass(grace - step)
		w.require(!w.playlist("main").Ended && viewer.ended == nil, "the stream ended within the grace period")
		w.pass(300 * time.Millisecond)
		w.require(w.playlist("main").Ended && w.playlist("main-ll").Ended && w.out.ended, "the stream did not end")
		w.require(errors.Is(viewer.ended, fanout.ErrEnded) && viewer.videoFrames == 15*25, "the viewer: %+v", viewer)
		w.wantEvent("stream.stopped : no source came back within the grace period")

		w.pass(14 * time.Second)
		w.require(w.get("_hls/"+playlist.Segments[0].URI).Code == http.StatusOK,
			"a segment did not last for one more window")
		w.pass(2 * time.Second)
		w.require(w.hub.Find(cam) == nil, "the stream was not freed")
	})
}

func TestAPublisherAfterTheEndStartsANewStream(t *testing.T) {
	simulate(t, func(w *world) {
		e := w.connect(stream.Primary)
		w.pass(5 * time.Second)
		w.disconnect(e)
		w.pass(grace + time.Second)
		next := w.connect(stream.Primary)
		w.pass(time.Minute) // past the old one's removal
		w.require(w.hub.Find(cam) == next.Stream() && next.Stream() != e.Stream() && !w.playlist("main").Ended,
			"the new stream is not live")
	})
}

func TestGhostsTimeOut(t *testing.T) {
	simulate(t, func(w *world) {
		mute := w.connect(stream.Primary)
		mute.silent = true
		for range 19 {
			mute.configure() // which is not media
			w.pass(time.Second)
		}
		w.require(mute.expelled == nil, "expelled early: %v", mute.expelled)
		w.pass(1300 * time.Millisecond)
		w.require(fmt.Sprint(mute.expelled) == "no media within 20s" && w.hub.Find(cam) == nil && len(w.events) == 0,
			"%v", mute.expelled)

		frozen := w.connect(stream.Primary)
		w.pass(3 * time.Second)
		frozen.silent = true
		w.pass(9900 * time.Millisecond)
		w.require(frozen.expelled == nil, "expelled early: %v", frozen.expelled)
		w.pass(400 * time.Millisecond)
		w.require(fmt.Sprint(frozen.expelled) == "no media for 10s", "%v", frozen.expelled)

		w.pass(grace - time.Second)
		w.disconnect(w.connect(stream.Primary)) // one that brings nothing earns no more grace
		w.require(!frozen.Stream().Ended(), "the stream ended early")
		w.pass(time.Second)
		w.require(frozen.Stream().Ended(), "the stream did not end")
	})
}

func TestShutdownEndsNoPlaylist(t *testing.T) {
	simulate(t, func(w *world) {
		e := w.connect(stream.Primary)
		viewer := w.watch()
		w.pass(5 * time.Second)
		w.hub.Drain()
		_, err := w.dial(stream.Backup)
		w.require(errors.Is(err, stream.ErrDraining), "a new publisher got %v", err)
		w.pass(5 * time.Second)
		w.stop()
		synctest.Wait()
		response := httptest.NewRecorder()
		packager := livehls.Of(e.Stream()).Packager()
		packager.ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/_hls/main.m3u8", nil))
		w.require(!strings.Contains(response.Body.String(), "ENDLIST"), "%s", response.Body)
		w.require(errors.Is(e.expelled, stream.ErrDraining) && viewer.videoFrames == 250, "%v; the viewer: %+v",
			e.expelled, viewer)
	})
}

func TestAwaitReturn(t *testing.T) {
	simulate(t, func(w *world) {
		ctx := context.Background()
		_, err := w.hub.AwaitReturn(ctx, cam)
		w.require(errors.Is(err, stream.ErrNotBack), "an absent stream gave %v", err)

		found := make(chan *stream.Stream, 1)
		go func() {
			s, _ := w.hub.AwaitReturn(ctx, cam)
			found <- s
		}()
		time.Sleep(time.Second)
		e := w.connect(stream.Primary)
		w.pass(time.Second)
		w.require(<-found == e.Stream(), "the stream was not found")
		e.Stream().Drop(errors.New("dropped"))
		s, err := w.hub.AwaitReturn(ctx, cam)
		w.require(s == nil && err == nil, "a stream that has come and gone gave %v", err)

		time.Sleep(21 * time.Second)
		s, err = w.hub.AwaitReturn(ctx, "live/other")
		w.require(s == nil && err == nil, "long after the start, an absent stream gave %v", err)
	})
}

func TestNamesLeaveNothingBehind(t *testing.T) {
	simulate(t, func(w *world) {
		w.settings.Grace, w.hub.OnEvent = 0, nil
		time.Sleep(time.Minute)
		before := heap()
		for i := range 100_000 {
			path := fmt.Sprint("live/", i)
			w.require(w.hub.Find("absent/"+path) == nil, "a stream came from nowhere")
			source, err := w.hub.Publish(context.Background(), path, stream.SourceInfo{})
			w.require(err == nil, "%v", err)
			if i%4 > 0 {
				(&encoder{Source: source, rate: 44100}).send()
			}
			if source.Close(nil); i%500 == 499 {
				time.Sleep(11 * time.Second)
				w.require(w.hub.Find(path) == nil, "%s is still there", path)
			}
		}
		w.require(heap()-before < 512<<10, "the heap grew by %d bytes", heap()-before)
	})
}

// firstPTS reads that of a transport stream's first frame.
func firstPTS(segment []byte) int64 {
	b := segment[bytes.Index(segment, []byte{0, 0, 1, 0xE0})+9:]
	return int64(b[0]>>1&7)<<30 | int64(b[1])<<22 | int64(b[2]>>1)<<15 | int64(b[3])<<7 | int64(b[4]>>1)
}

// The encoder's timestamps pass 2^31 and 2^32 ms, and MPEG-TS passes 2^33 ticks 54 times.
func TestSixtyDays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const interval, day = 8 * time.Second, 24 * time.Hour
		w := newWorld(t) // whose hub does not tick
		defer w.close()
		e := w.connect(stream.Primary)
		e.rate = 0 // its audio is Speex, for which no silence is made between the frames
		e.configure()
		// A viewer that is never started costs little, and keeps the feed whose 32 bits wrap on day 50.
		idle, err := fanout.Of(e.Stream()).Join(tagFormat)
		w.require(err == nil, "%v", err)
		defer idle.Discard()
		defer debug.SetGCPercent(debug.SetGCPercent(1000))
		late := new(viewer)
		var early, tsShift int64
		for at := time.Duration(0); at < 60*day; at += interval {
			e.videoFrame(at, true)
			e.WriteTag(flv.Tag{Type: flv.TagAudio, Timestamp: e.stamp(at), Body: e.mark("\xb2", at)})
			if at%(10*interval) == 0 {
				time.Sleep(10 * interval)
			}
			if at == 49*day {
				late = w.watch()
			}
			if at%day != time.Hour {
				continue
			}
			playlist := w.playlist("main")
			segment := w.get("_hls/" + playlist.Segments[len(playlist.Segments)-1].URI).Body.Bytes()
			shift := (firstPTS(segment) - 90*at.Milliseconds()) & (1<<33 - 1)
			if at < day {
				early, tsShift = heap(), shift
			}
			w.require(shift == tsShift && w.out.fault == "", "day %d: MPEG-TS is off by %d ticks; %s", at/day,
				shift-tsShift, w.out.fault)
			w.require(playlist.Segments[0].DiscontinuityNumber == playlist.DiscontinuitySequence && !playlist.Ended,
				"the playlist broke")
		}
		w.require(heap()-early < 1<<20, "the heap grew by %d bytes", heap()-early)
		e.Stream().Drop(errors.New("done"))
		synctest.Wait()
		w.require(late.fault == "" && late.videoFrames == int(11*day/interval), "the viewer: %+v", late)
	})
}

func TestCheckPath(t *testing.T) {
	for _, path := range []string{
		"cam", "live/cam", "a/b/c/d/e/f/g/h", "live/Größe-1_2.3~@+=", "直播/摄像头", "_x", strings.Repeat("a", 200),
	} {
		if err := stream.CheckPath(path); err != nil {
			t.Errorf("%q: %v", path, err)
		}
	}
	for _, path := range []string{
		"", "/", "/secret", "secret/", "live//secret", "live/../secret", "./secret", "live/.secret", "secret/%2e%2e",
		`live\secret`, "secret\x00",
		"secret\r\n", "a secret", "secret?k=v", "secret#", `secret"`, "<secret>", "c:secret", "secret\xff",
		"secret\u202e", "secret/_hls",
		"_recordings/secret", "_spillway", "secret/b/c/d/e/f/g/h/i", strings.Repeat("secret", 34),
	} {
		if err := stream.CheckPath(path); !errors.Is(err, stream.ErrBadPath) ||
			strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: %v", path, err)
		}
	}
}

func TestParseRole(t *testing.T) {
	for text, want := range map[string]stream.Role{
		"": stream.Primary, "primary": stream.Primary, "backup": stream.Backup, "spare": "",
	} {
		if role, err := stream.ParseRole(text); role != want || (err == nil) != (want != "") {
			t.Errorf("%q: %q, %v", text, role, err)
		}
	}
}

func TestThePublisherTimeoutFollowsTheTracks(t *testing.T) {
	for _, c := range []struct {
		rate          int
		setting, want time.Duration
	}{{44100, 0, 10 * time.Second}, {0, 0, time.Minute}, {44100, 30 * time.Second, 30 * time.Second},
		{0, 5 * time.Second, 5 * time.Second}} {
		simulate(t, func(w *world) {
			w.settings.PublisherTimeout = c.setting
			e := w.connect(stream.Primary)
			e.rate = c.rate
			w.pass(4 * time.Second)
			e.silent = true
			w.pass(c.want - time.Second)
			w.require(e.expelled == nil, "%+v: %v", c, e.expelled)
			w.require((e.Stream().Status().State == stream.Live) == (c.rate == 0), "%+v: %+v", c, e.Stream().Status())
			w.pass(2 * time.Second)
			w.require(e.expelled != nil, "%+v: the publisher stays", c)
		})
	}
}

func TestVideoThatHasPausedIsTakenOverAfterTwoSeconds(t *testing.T) {
	for _, role := range []stream.Role{stream.Primary, stream.Backup} {
		simulate(t, func(w *world) {
			e := w.connect(stream.Primary)
			e.rate = 0
			w.pass(4 * time.Second)
			e.silent = true
			w.pass(2100 * time.Millisecond)
			next := w.connect(role)
			next.rate = 0
			w.pass(1500 * time.Millisecond)
			w.require(w.out.onAir == next.id && w.out.fault == "", "a %s: %+v", role, w.out)
		})
	}
}

func TestTheAudioTrackOutlivesAnEncoderThatHasNone(t *testing.T) {
	simulate(t, func(w *world) {
		e := w.connect(stream.Primary)
		viewer := w.watch()
		w.pass(4 * time.Second)
		w.disconnect(e)
		w.connect(stream.Primary).rate = 0
		w.pass(20 * time.Second)
		w.require(viewer.ended == nil && w.out.audioHole < 2*step && w.out.last[remux.Audio] > 23*time.Second &&
			len(e.Stream().Status().Tracks) == 2, "%+v; the viewer: %+v", w.out, viewer)
	})
}

func TestAStreamStartsAnewAtTooManyNames(t *testing.T) {
	simulate(t, func(w *world) {
		e := w.connect(stream.Primary)
		for i := range 65 {
			w.require(e.expelled == nil && len(e.Stream().Names()) == i, "at %d names: %v", i, e.expelled)
			e.Carry([]string{fmt.Sprint("live/", i)})
		}
		w.require(e.expelled != nil && e.Stream().Ended(), "the names grow without end")
	})
}

// faulty is an output that panics once it is told to.
type faulty struct{ panics atomic.Bool }

func (*faulty) Usage() stream.Usage { return stream.Usage{} }

func (f *faulty) Reconcile(*stream.SourceInfo) {
	if f.panics.Load() {
		panic("a fault")
	}
}

func TestAPanicUnderAStreamsLockEndsOnlyThatStream(t *testing.T) {
	testkit.ExpectPanics(t)
	for _, bySource := range []bool{false, true} {
		simulate(t, func(w *world) {
			healthy, output := w.hub.Outputs, new(faulty)
			w.hub.Outputs = func(s *stream.Stream) []stream.Output { return append(healthy(s), output) }
			e := w.connect(stream.Primary)
			if !bySource {
				w.pass(time.Second)
			}
			if output.panics.Store(true); !bySource {
				w.hub.Reconcile()
			}
			w.pass(5 * time.Second)
			w.require(e.expelled != nil && strings.Contains(e.expelled.Error(), "panic"),
				"the encoder was told %v", e.expelled)
			w.require((w.hub.Find(cam) != nil) == bySource, "a panic on a source's way in must end that source alone")
			output.panics.Store(false)
			next := w.connect(stream.Primary)
			w.pass(time.Second)
			w.wantOnAir(next)
		})
	}
}
