package fanout_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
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

// capture keeps all that a viewer is sent.
type capture struct {
	bytes.Buffer
	ended chan error
}

func (*capture) SetWriteDeadline(time.Time) error { return nil }

func (s *show) capture(format fanout.Format) *capture {
	v, err := s.Join(format)
	testkit.Check(s.t, err)
	c := &capture{ended: make(chan error, 1)}
	v.Start(fanout.NewSocket(c), func(cause error) { c.ended <- cause })
	s.t.Cleanup(func() { v.Stop(net.ErrClosed) })
	return c
}

// summary waits for the end, and counts the frames of each kind.
func (c *capture) summary() string {
	cause, frames := <-c.ended, map[remux.Kind]int{}
	for tag, err := flv.ReadTag(c); err == nil; tag, err = flv.ReadTag(c) {
		packets, _ := flv.Unpack(nil, tag)
		for _, p := range packets {
			if p.Type == remux.PacketFrames && p.Kind != remux.Data {
				frames[p.Kind]++
			}
		}
	}
	return fmt.Sprintf("%d video, %d audio; %v", frames[remux.Video], frames[remux.Audio], cause)
}

func selecting(s fanout.Selection) fanout.Format { return fanout.Format{Container: tags, Selection: s} }

func TestFormatsWithTheSameBytesShareAFeed(t *testing.T) {
	s := newShow(t)
	s.write()
	legacy := liveflv.Container{Framing: liveflv.Tags{}, Dialect: flv.Dialect{LegacyHEVC: true}}
	formats := []fanout.Format{
		plain, {Container: legacy}, selecting(fanout.Selection{Video: fanout.Track(0), Audio: fanout.None}),
		{Container: multitrack, Selection: fanout.Selection{Video: fanout.All}},
	}
	for i := range 2 * fanout.MaxFormats {
		formats = append(formats, selecting(fanout.Selection{Refused: strconv.Itoa(i), Audio: fanout.None}))
	}
	for _, format := range formats {
		s.capture(format)
	}
	if s.Feeds() != 1 || s.Usage().EncodedBytes < int64(len(s.payload)) {
		t.Errorf("there are %d feeds, of %d bytes", s.Feeds(), s.Usage().EncodedBytes)
	}
}

func TestViewersWhoShareAFeedEachGetTheirOwnTracksAfterAChange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newShow(t)
		viewers := []*capture{
			s.capture(plain), s.capture(plain), s.capture(selecting(fanout.Selection{Audio: fanout.None})),
			s.capture(selecting(fanout.Selection{Video: fanout.Track(0)})),
		}
		s.play(time.Second)
		audio := &remux.Track{Kind: remux.Audio, Codec: remux.AAC, Config: []byte{0x12, 0x10}}
		writeAudio := func() {
			for range keyEvery {
				at := time.Duration(s.next) * step
				s.write()
				s.WriteFrame(&remux.Frame{Track: audio, DTS: at, PTS: at, Key: true, Data: []byte{1}})
			}
		}
		s.Begin([]*remux.Track{video, audio})
		writeAudio()
		s.Begin([]*remux.Track{audio})
		writeAudio()
		s.End(stream.ErrOver)
		var got []string
		for _, v := range viewers {
			got = append(got, v.summary())
		}
		whole := fmt.Sprint("50 video, 50 audio; ", fanout.ErrEnded)
		want := []string{
			whole, whole, fmt.Sprint("50 video, 0 audio; ", fanout.ErrChanged),
			fmt.Sprint("50 video, 25 audio; ", fanout.ErrChanged),
		}
		if !slices.Equal(got, want) {
			t.Errorf("they got %q", got)
		}
	})
}

func TestUnusualFormatsAreLimitedAndLockNoUsualOneOut(t *testing.T) {
	s := newShow(t)
	var tracks []*remux.Track
	for id := range uint8(fanout.MaxFormats + 2) {
		tracks = append(tracks, &remux.Track{Kind: remux.Video, ID: id, Codec: remux.H264, Config: video.Config})
	}
	s.Begin(tracks)
	track := func(id uint8) fanout.Format { return selecting(fanout.Selection{Video: fanout.Track(id)}) }
	for id := range uint8(fanout.MaxFormats - 1) {
		s.capture(track(1 + id))
	}
	last, err := s.Join(track(fanout.MaxFormats))
	testkit.Check(t, err)
	if _, err := s.Join(track(fanout.MaxFormats + 1)); !errors.Is(err, fanout.ErrTooManyFormats) {
		t.Errorf("one more format gave %v", err)
	}
	last.Discard()
	s.capture(track(fanout.MaxFormats + 1)) // an idle one makes room
	s.capture(plain)
}

// slowContainer waits before it encodes its first frame.
type slowContainer struct {
	liveflv.Container
	reached, resume chan struct{}
}

type slowMuxer struct {
	fanout.Muxer
	of *slowContainer
}

func (c *slowContainer) For([]*remux.Track) fanout.Container { return c }
func (c *slowContainer) NewMuxer() fanout.Muxer              { return slowMuxer{c.Container.NewMuxer(), c} }

func (m slowMuxer) AppendFrame(b []byte, f remux.Frame, tracks []*remux.Track) []byte {
	if f.DTS == 0 {
		close(m.of.reached)
		<-m.of.resume
	}
	return m.Muxer.AppendFrame(b, f, tracks)
}

func TestTheFirstViewerOfAFormatKeepsNobodyWaiting(t *testing.T) {
	for _, endsMeanwhile := range []bool{false, true} {
		s := newShow(t)
		s.capture(plain)
		s.write()
		slow := &slowContainer{Container: tags, reached: make(chan struct{}), resume: make(chan struct{})}
		joined := make(chan *capture)
		go func() { joined <- s.capture(fanout.Format{Container: slow}) }()
		<-slow.reached
		for range 9 {
			s.write()
		}
		other := s.capture(plain)
		if endsMeanwhile {
			s.write()
			s.End(stream.ErrOver)
		}
		close(slow.resume)
		first := <-joined
		s.write()
		s.End(stream.ErrOver)
		want := fmt.Sprint("11 video, 0 audio; ", fanout.ErrEnded)
		if a, b := first.summary(), other.summary(); a != want || b != want {
			t.Errorf("it got %s, and the other %s", a, b)
		}
	}
}
