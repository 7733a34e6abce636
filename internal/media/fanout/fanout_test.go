package fanout_test

import (
	"errors"
	"io"
	"net"
	"net/url"
	"os"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/media/fanout"
	"spillway/internal/media/liveflv"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
	"spillway/remux/flv"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var (
	video      = &remux.Track{Kind: remux.Video, Codec: remux.H264, Config: []byte("avcC")}
	plain      = fanout.Format{Container: tags}
	multitrack = liveflv.Container{Framing: liveflv.Tags{}, Dialect: flv.Dialect{Multitrack: true}}
	tags       = liveflv.Container{Framing: liveflv.Tags{}}
)

const (
	step     = 40 * time.Millisecond
	keyEvery = 25
)

// show is a broadcast of 3 Mbit/s.
type show struct {
	*fanout.Broadcast
	*stream.Distributor
	pool    *fanout.Pool
	t       *testing.T
	track   *remux.Track
	payload []byte
	next    int
}

func newShow(t *testing.T) *show {
	s := &show{Distributor: new(stream.Distributor), pool: fanout.NewPool(), t: t, track: video}
	s.Broadcast = fanout.NewBroadcast(s.Distributor, s.pool)
	s.payload = make([]byte, 15000)
	t.Cleanup(func() {
		s.End(stream.ErrOver)
		s.pool.Wait()
	})
	s.Begin([]*remux.Track{video})
	return s
}

func (s *show) write() {
	at := time.Duration(s.next) * step
	s.WriteFrame(&remux.Frame{Track: s.track, DTS: at, PTS: at, Key: s.next%keyEvery == 0, Data: s.payload})
	s.next++
}

// play is for a fake clock.
func (s *show) play(d time.Duration) {
	for range d / step {
		s.write()
		time.Sleep(step)
	}
}

// join returns the server's end of the connection, and where the viewer's end is told.
func (s *show) join(ours net.Conn) (*fanout.Conn, chan error) {
	v, err := s.Join(plain)
	testkit.Check(s.t, err)
	conn, ended := fanout.NewConn(ours), make(chan error, 1)
	v.Start(conn.Socket(), func(cause error) {
		_ = conn.Close()
		ended <- cause
	})
	s.t.Cleanup(func() {
		_ = conn.Close()
		v.Stop(net.ErrClosed)
	})
	return conn, ended
}

func pipe(*testing.T) (ours, theirs net.Conn) { return net.Pipe() }

// account is what a viewer got.
type account struct{ frames, skips, configs int }

// audit reads to the end, calls each after each frame, and allows a skip only to a keyframe.
func audit(t *testing.T, r io.Reader, each func(at time.Duration)) (a account) {
	for next := time.Duration(0); ; {
		tag, err := flv.ReadTag(r)
		if err != nil {
			if !errors.Is(err, io.EOF) {
				t.Errorf("the viewer ended with %v", err)
			}
			return a
		}
		at := time.Duration(tag.Timestamp) * time.Millisecond
		switch {
		case tag.Type == flv.TagScript && a.configs == 0:
			continue
		case tag.Body[1] == 0:
			a.configs++
			continue
		case at < next || at > next && tag.Body[0] != 0x17:
			t.Errorf("tag %x at %v came where %v was due", tag.Body[:2], at, next)
		case at > next:
			a.skips++
		}
		a.frames, next = a.frames+1, at+step
		each(at)
	}
}

func heap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestSlowViewersCostLittleAndDelayNoOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, zero, before := newShow(t), time.Now(), heap()
		watch := func(each func(time.Duration)) chan account {
			ours, theirs := net.Pipe()
			s.join(ours)
			result := make(chan account, 1)
			go func() { result <- audit(t, theirs, each) }()
			return result
		}
		good := watch(func(at time.Duration) {
			if late := time.Since(zero) - at; late > 0 {
				t.Errorf("the frame at %v came %v late", at, late)
			}
		})
		slow := watch(func(time.Duration) { time.Sleep(1500 * time.Millisecond) }) // 10 kB/s
		ours, _ := net.Pipe()
		_, stuck := s.join(ours)

		s.play(3 * time.Minute)
		if grown := heap() - before; grown > 4<<20 {
			t.Errorf("%d bytes are held", grown)
		}
		s.End(stream.ErrOver)
		if cause := <-stuck; !errors.Is(cause, os.ErrDeadlineExceeded) {
			t.Errorf("the viewer that never read ended with %v", cause)
		}
		if a := <-good; a != (account{frames: s.next, configs: 1}) {
			t.Errorf("the good viewer got %+v", a)
		}
		if a := <-slow; a.skips < 2 || a.configs != 1 {
			t.Errorf("the slow viewer got %+v", a)
		}
	})
}

func TestAViewerThatFellBehindSkipsToAKeyframeWithItsConfiguration(t *testing.T) {
	for name, connect := range map[string]func(*testing.T) (net.Conn, net.Conn){"TCP": fanout.TCP, "pipe": pipe} {
		t.Run(name, func(t *testing.T) {
			s := newShow(t)
			ours, theirs := connect(t)
			s.join(ours)
			s.write()
			for range 2 { // the metadata and the configuration
				_, err := flv.ReadTag(theirs)
				testkit.Check(t, err)
			}
			for s.next < 40*keyEvery {
				if s.next == 30*keyEvery {
					s.track = &remux.Track{Kind: remux.Video, Codec: remux.H264, Config: []byte("another")}
				}
				s.write()
				s.Age()
			}
			s.End(stream.ErrOver)
			var last time.Duration
			a := audit(t, theirs, func(at time.Duration) { last = at })
			if a.skips == 0 || a.configs != 1 || last != time.Duration(s.next-1)*step {
				t.Errorf("got %+v, up to %v", a, last)
			}
		})
	}
}

func TestAProtocolsDeadlineDoesNotCutOffASlowViewer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShow(t)
		ours, theirs := net.Pipe()
		conn, ended := s.join(ours)
		s.play(step)
		testkit.Check(t, conn.SetWriteDeadline(time.Now().Add(time.Second))) // as gorilla does for a pong
		s.play(3 * time.Second)
		s.End(stream.ErrOver)
		if a := audit(t, theirs, func(time.Duration) {}); a.frames != s.next || !errors.Is(<-ended, fanout.ErrEnded) {
			t.Errorf("got %+v", a)
		}
	})
}

type counter struct{ writes atomic.Int64 }

func (c *counter) SetWriteDeadline(time.Time) error { return nil }

func (c *counter) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return len(p), nil
}

func TestOnlyABusyServerBatches(t *testing.T) {
	for _, c := range []struct {
		viewers     int // of each writer
		limit       time.Duration
		least, most int64 // writes for 50 frames
	}{
		{fanout.FewViewers, fanout.DefaultBatchDelay, 50, 52}, {500, fanout.DefaultBatchDelay, 18, 23},
		{500, 0, 50, 52},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := newShow(t)
			s.payload = s.payload[:10]
			s.pool.SetBatchDelay(c.limit)
			var out *counter
			for range c.viewers * runtime.GOMAXPROCS(0) {
				v, err := s.Join(plain)
				testkit.Check(t, err)
				out = new(counter)
				v.Start(fanout.NewSocket(out), func(error) {})
				defer v.Stop(net.ErrClosed)
			}
			s.play(50 * step)
			time.Sleep(c.limit)
			synctest.Wait()
			if writes := out.writes.Load(); writes < c.least || writes > c.most {
				t.Errorf("%+v: %d writes", c, writes)
			}
			if s.Usage().SentBytes != int64(s.Usage().Readers*s.Size()) {
				t.Errorf("%+v: some bytes waited longer than the limit", c)
			}
		})
	}
}

func TestAFormatThatNobodyWatchesIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShow(t)
		v, err := s.Join(plain)
		testkit.Check(t, err)
		v.Discard()
		if s.play(fanout.IdleLife + 2*step); s.Feeds() > 0 {
			t.Error("it is still encoded")
		}
	})
}

func TestTheQueryChoosesTracks(t *testing.T) {
	hevc := &remux.Track{Kind: remux.Video, ID: 1, Codec: remux.HEVC}
	audio := &remux.Track{Kind: remux.Audio, Codec: remux.AAC}
	for text, want := range map[string][]*remux.Track{
		"":                              {video, audio},
		"video=1":                       nil,
		"video=1&hevc=legacy":           {hevc, audio},
		"video=1&codecs=all&audio=none": {hevc},
		"tracks=all":                    {video, hevc, audio},
		"video=none":                    {audio},
		"audio=1":                       nil,
	} {
		query, err := url.ParseQuery(text)
		format := fanout.Format{Selection: fanout.Selection{Refused: fanout.Codecs(remux.HEVC)}}
		container := tags
		testkit.Check(t, errors.Join(err, container.ApplyQuery(&format.Selection, query)))
		format.Container = container
		if _, got := fanout.Resolve(format, []*remux.Track{video, hevc, audio}); !slices.Equal(got, want) {
			t.Errorf("%q chose %v", text, got)
		}
	}
}

func TestAViewerOfMessagesFollowsAnyChangeButThatOfACodec(t *testing.T) {
	hevc, audio := &remux.Track{Kind: remux.Video, Codec: remux.HEVC}, &remux.Track{Kind: remux.Audio, Codec: remux.AAC}
	before := []*remux.Track{video}
	if !tags.Follows(before, []*remux.Track{video, audio}) || !tags.Follows(before, []*remux.Track{audio}) {
		t.Error("it did not follow a change of tracks")
	}
	if after := []*remux.Track{hevc}; tags.Follows(before, after) || !multitrack.Follows(before, after) {
		t.Error("only a multitrack viewer should follow a change of codec")
	}
}

func TestEachVideoTrackOfANewcomerStartsAtTheSameKeyframe(t *testing.T) {
	second := &remux.Track{Kind: remux.Video, ID: 1, Codec: remux.H264, Config: []byte("avcC")}
	format := fanout.Format{Container: multitrack, Selection: fanout.Selection{Video: fanout.All}}
	for _, hasViewer := range []bool{false, true} {
		s := newShow(t)
		s.Begin([]*remux.Track{video, second})
		for i := range 60 {
			if i == 1 && hasViewer { // so that the feed is not made from the cache
				first, err := s.Join(format)
				testkit.Check(t, err)
				defer first.Discard()
			}
			at := time.Duration(i+3) * step // it comes three frames before the first track
			s.WriteFrame(&remux.Frame{Track: second, DTS: at, PTS: at, Key: (i+3)%keyEvery == 0, Data: []byte{1}})
			s.write()
		}
		v, err := s.Join(format)
		testkit.Check(t, err)
		ours, theirs := net.Pipe()
		conn := fanout.NewConn(ours)
		v.Start(conn.Socket(), func(error) { _ = conn.Close() })
		s.End(stream.ErrOver)
		got := map[uint8][]uint32{}
		for tag, err := flv.ReadTag(theirs); err == nil; tag, err = flv.ReadTag(theirs) {
			packets, _ := flv.Unpack(nil, tag)
			for _, p := range packets {
				if p.Kind == remux.Video && p.Type == remux.PacketFrames {
					got[p.TrackID] = append(got[p.TrackID], p.Timestamp)
				}
			}
		}
		if len(got[0]) != 10 || len(got[1]) != 13 || got[0][0] != 2000 || got[1][0] != 2000 {
			t.Errorf("with a viewer before it: %t; the tracks have frames at %v", hasViewer, got)
		}
	}
}
