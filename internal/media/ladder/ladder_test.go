package ladder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/contain"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const (
	ms   = time.Millisecond
	sec  = time.Second
	step = 40 * ms
)

// witness is a subscriber of the ladder's stream. A frame's data is the moment that it shows.
type witness struct {
	periods     []string
	shown       map[uint8]map[string]time.Duration // by track and moment, the time on the ladder
	audioFrames int
	cues        int
}

func (*witness) OnAir(stream.SourceInfo) {}
func (*witness) Interrupt(error)         {}
func (*witness) End(error)               {}

func (w *witness) Begin(tracks []*remux.Track) {
	var names []string
	for _, t := range tracks {
		names = append(names, fmt.Sprintf("%c%d", t.Kind[0], t.ID))
	}
	w.periods = append(w.periods, strings.Join(names, " "))
}

func (w *witness) WriteFrame(f *remux.Frame) {
	switch f.Track.Kind {
	case remux.Video:
		w.shown[f.Track.ID][string(f.Data)] = f.PTS
	case remux.Audio:
		w.audioFrames++
	default:
		w.cues++
	}
}

// publish is an encoder that sends the moments between two times, each a little late.
type publish struct {
	index            int
	from, to, late   time.Duration
	phase            time.Duration // of its keyframes
	muteFrom, muteTo time.Duration
	backlog          time.Duration // that it sends at once, as it begins
	kind             stream.Kind

	out   stream.Subscriber
	video *remux.Track
	audio *remux.Track
}

func (p *publish) send(groups *Groups, now, gop time.Duration) {
	switch moment, begin := now-p.late, p.from+p.backlog; {
	case moment == begin:
		for past := p.from; past <= begin; past += step {
			p.sendMoment(groups, past, gop)
		}
	case moment > begin:
		p.sendMoment(groups, moment, gop)
	}
}

func (p *publish) sendMoment(groups *Groups, moment, gop time.Duration) {
	switch moment {
	case p.from:
		p.video, p.audio = &remux.Track{Kind: remux.Video, Codec: remux.H264}, &remux.Track{Kind: remux.Audio,
			Codec: remux.MP3}
		p.out = groups.Member("cam", fmt.Sprint("cam_", p.index), p.index)
		p.out.OnAir(stream.SourceInfo{Kind: p.kind})
		p.out.Begin([]*remux.Track{p.video, p.audio})
	case p.to:
		p.out.End(stream.ErrOver)
	}
	if moment < p.from || moment >= p.to || moment >= p.muteFrom && moment < p.muteTo {
		return
	}
	at, reorder := moment-p.from, time.Duration(1-p.index)*80*ms
	p.out.WriteFrame(&remux.Frame{
		Track: p.video, DTS: at, PTS: at + reorder, Key: moment%gop == p.phase, Data: []byte(moment.String()),
	})
	p.out.WriteFrame(&remux.Frame{Track: p.audio, DTS: at, PTS: at, Duration: step, Key: true})
	if moment == 11*sec {
		p.out.WriteFrame(&remux.Frame{Track: remux.DataTrack, DTS: at, PTS: at})
	}
}

const length = 12 * sec

func run(t *testing.T, gop time.Duration, publishes []publish, each func(*stream.Hub, time.Duration)) *witness {
	w := &witness{shown: map[uint8]map[string]time.Duration{0: {}, 1: {}}}
	synctest.Test(t, func(t *testing.T) {
		log := slog.New(slog.DiscardHandler)
		hub := &stream.Hub{
			Log: log, Settings: func(string) stream.Settings {
				return stream.Settings{Grace: time.Minute}
			},
			Outputs: func(s *stream.Stream) []stream.Output {
				s.Frames().Subscribe(w, stream.FromNow, contain.Stream)
				return nil
			},
		}
		groups := &Groups{Hub: hub, Log: log}
		for now := time.Duration(0); now <= length+2*sec; now += step {
			if each != nil {
				each(hub, now)
			}
			for i := range publishes {
				publishes[i].send(groups, now, gop)
			}
			time.Sleep(step)
		}
		if len(groups.groups) > 0 || hub.Find("cam").HasPublisher() {
			t.Error("the ladder outlives its members")
		}
	})
	return w
}

func TestMembersShareOneTimeline(t *testing.T) {
	const both, high, low = "v0 v1 a0", "v0 a0", "v1 a0"
	whole := publish{to: length}
	for name, c := range map[string]struct {
		gop         time.Duration
		publishes   []publish
		periods     []string
		videoFrames [2]int
	}{
		"together": {2 * sec, []publish{whole, {index: 1, to: length}}, []string{both}, [2]int{300, 300}},
		"one slower": {2 * sec, []publish{whole, {index: 1, to: length, late: 800 * ms}}, []string{both},
			[2]int{300, 300}},
		"the first slower": {400 * ms, []publish{{to: length, late: 520 * ms}, {index: 1, to: length + 400*ms}},
			[]string{both}, [2]int{300, 310}},
		"alone": {2 * sec, []publish{whole}, []string{high}, [2]int{300, 0}},
		"late": {2 * sec, []publish{whole, {index: 1, from: 4 * sec, to: length, late: 200 * ms}},
			[]string{high, both}, [2]int{300, 150}},
		"late, short GOPs": {400 * ms, []publish{whole, {index: 1, from: 4 * sec, to: length, late: 80 * ms}},
			[]string{high, both}, [2]int{300, 190}},
		"late, out of phase": {4 * sec, []publish{whole, {index: 1, from: 2 * sec, phase: 2 * sec, to: length}},
			[]string{high, both}, [2]int{300, 150}},
		"drops and returns": {
			2 * sec, []publish{{to: 3 * sec}, {index: 1, to: length}, {from: 8 * sec, to: length}},
			[]string{both, low, both}, [2]int{125, 300},
		},
		"falls silent": {
			2 * sec, []publish{whole, {index: 1, to: length, muteFrom: 3 * sec, muteTo: 9 * sec}},
			[]string{both, high, both}, [2]int{300, 125},
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := run(t, c.gop, c.publishes, nil)
			if videoFrames := [2]int{len(w.shown[0]), len(w.shown[1])}; !slices.Equal(w.periods, c.periods) ||
				videoFrames != c.videoFrames {
				t.Errorf("periods %q, frames %v", w.periods, videoFrames)
			}
			if w.audioFrames < 270 || w.audioFrames > 300 || w.cues != 1 {
				t.Errorf("%d audio frames, %d cues", w.audioFrames, w.cues)
			}
			for moment, at := range w.shown[1] {
				if other, ok := w.shown[0][moment]; ok && other != at {
					t.Fatalf("the moment %s is at %v in one track and %v in the other", moment, other, at)
				}
			}
		})
	}
}

func TestALateMembersBacklogDoesNotPutItAhead(t *testing.T) {
	for backlog := step; backlog <= 5*sec; backlog += 7 * step {
		w := run(t, 2*sec, []publish{{to: length}, {index: 1, from: 2 * sec, backlog: backlog, to: length}}, nil)
		if len(w.shown[0]) != 300 || len(w.shown[1]) < 100 {
			t.Errorf("with a backlog of %v, %d and %d frames were shown", backlog, len(w.shown[0]), len(w.shown[1]))
		}
		for moment, at := range w.shown[1] {
			if other := w.shown[0][moment]; other != at {
				t.Fatalf("with a backlog of %v, the moment %s is at %v and at %v", backlog, moment, other, at)
			}
		}
	}
}

func TestOnlyAPublishedRenditionReplacesAPulledLadder(t *testing.T) {
	for kind, want := range map[stream.Kind]int{stream.Pull: 0, stream.Publisher: 200} {
		var whole *stream.Source
		track := &remux.Track{Kind: remux.Video, Codec: remux.H264}
		rendition := []publish{{index: 1, from: 4 * sec, to: length, kind: kind}}
		w := run(t, 2*sec, rendition, func(hub *stream.Hub, now time.Duration) {
			if now == 0 {
				whole, _ = hub.Publish(t.Context(), "cam", stream.SourceInfo{Role: stream.Primary, Kind: stream.Pull})
				whole.Begin([]*remux.Track{track})
			}
			whole.WriteFrame(&remux.Frame{Track: track, DTS: now, PTS: now, Key: now%sec == 0})
		})
		if got := len(w.shown[1]); got != want {
			t.Errorf("pulled: %d; the ladder has %d of the index's frames, want %d", kind, got, want)
		}
	}
}

func TestLadderReturnsAfterBeingExpelled(t *testing.T) {
	w := run(t, 2*sec, []publish{{to: length}, {index: 1, to: length}}, func(hub *stream.Hub, now time.Duration) {
		if now == 3*sec {
			hub.Find("cam").Expel(errors.New("kicked"))
		}
	})
	if len(w.periods) != 2 || len(w.shown[0]) != 275 || len(w.shown[1]) != 275 {
		t.Errorf("periods %q, %d and %d frames", w.periods, len(w.shown[0]), len(w.shown[1]))
	}
}

func TestLadderWaitsForItsName(t *testing.T) {
	var other *stream.Source
	track := &remux.Track{Kind: remux.Video, Codec: remux.H264}
	w := run(t, 2*sec, []publish{{to: length}, {index: 1, to: length}}, func(hub *stream.Hub, now time.Duration) {
		switch {
		case now == 0:
			other, _ = hub.Publish(context.Background(), "cam", stream.SourceInfo{Role: stream.Primary})
			other.Begin([]*remux.Track{track})
		case now < 5*sec:
			other.WriteFrame(&remux.Frame{Track: track, DTS: now, PTS: now}) // never a keyframe, so never on air
		case now == 5*sec:
			other.Close(nil)
		}
	})
	if len(w.periods) != 1 || len(w.shown[0]) != 150 || len(w.shown[1]) != 150 {
		t.Errorf("periods %q, %d and %d frames", w.periods, len(w.shown[0]), len(w.shown[1]))
	}
}
