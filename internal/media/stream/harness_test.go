package stream_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"spillway/hls"
	"spillway/internal/contain"
	"spillway/internal/media/fanout"
	"spillway/internal/media/flvsource"
	"spillway/internal/media/liveflv"
	"spillway/internal/media/livehls"
	"spillway/internal/media/stream"
	"spillway/internal/testing/hlscheck"
	"spillway/internal/testing/testkit"
	"spillway/remux"
	"spillway/remux/flv"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const (
	cam   = "live/cam"
	grace = 15 * time.Second
	// The encoders send 25 frames a second, and a keyframe every 2 s.
	step     = 40 * time.Millisecond
	keyEvery = 2 * time.Second
)

var (
	videoConfig = testkit.Hex(`17 00 000000 01 42c00d ff e1 0018 ` +
		`6742c00dd90141fb0110000003001000000303c0f142a480 01 0005 68cb83cb20`)
	audioConfig = map[int][]byte{44100: testkit.Hex("af 00 1210"), 48000: testkit.Hex("af 00 1190")}
)

var tagFormat = fanout.Format{Container: liveflv.Container{Framing: liveflv.Tags{}}}

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// world is a hub on a fake clock, with encoders and a judge of what comes out.
type world struct {
	mu       sync.Mutex
	t        failer
	hub      *stream.Hub
	pool     *fanout.Pool
	settings stream.Settings
	hls      hls.Options
	encoders []*encoder // those that are connected
	made     int
	kind     stream.Kind // of the next encoder
	out      *judge      // of the newest stream
	events   []string
	checker  hlscheck.Checker
	stop     func()
}

// newWorld must be called in a bubble, and closed there.
func newWorld(t failer) *world {
	w := &world{t: t, pool: fanout.NewPool(), settings: stream.Settings{Grace: grace}, stop: func() {}}
	w.hub = &stream.Hub{
		Log:      slog.New(slog.DiscardHandler),
		Settings: func(string) stream.Settings { return w.settings },
		Outputs: func(s *stream.Stream) []stream.Output {
			w.out = &judge{last: map[remux.Kind]time.Duration{}}
			s.Frames().Subscribe(w.out, stream.FromNow, contain.Stream)
			return []stream.Output{livehls.New(s, w.hls), fanout.NewBroadcast(s.Frames(), w.pool)}
		},
		OnEvent: func(e stream.Event) {
			w.note(func() { w.events = append(w.events, fmt.Sprintf("%s %s: %s", e.Type, e.Source.Role, e.Cause)) })
		},
	}
	return w
}

func (w *world) run() {
	ctx, cancel := context.WithCancel(context.Background())
	go w.hub.Run(ctx)
	w.stop = cancel
	synctest.Wait()
}

func (w *world) close() {
	w.stop()
	synctest.Wait()
	w.pool.Wait()
}

func simulate(t *testing.T, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		defer w.close()
		w.run()
		test(w)
	})
}

// note makes a change from another goroutine. With the lock that require takes,
// the race detector sees it as after the reads of earlier checks.
func (w *world) note(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *world) require(ok bool, format string, args ...any) {
	w.note(func() {})
	if !ok {
		w.t.Helper()
		w.t.Fatalf(format, args...)
	}
}

func (w *world) dial(role stream.Role) (*encoder, error) {
	w.made++
	e := &encoder{id: w.made, rate: 44100}
	source, err := w.hub.Publish(context.Background(), cam, stream.SourceInfo{
		Role: role, Kind: w.kind, Address: strconv.Itoa(e.id), Disconnect: func(cause error) {
			w.note(func() {
				e.expelled = cause
			})
		},
	})
	e.Source = source
	return e, err
}

func (w *world) connect(role stream.Role) *encoder {
	w.t.Helper()
	e, err := w.dial(role)
	w.require(err == nil, "the %s was refused: %v", role, err)
	w.encoders = append(w.encoders, e)
	return e
}

func (w *world) disconnect(e *encoder) {
	e.Close(nil)
	w.encoders = slices.DeleteFunc(w.encoders, func(other *encoder) bool { return other == e })
}

// pass lets the encoders that are not silent send for a time.
func (w *world) pass(d time.Duration) {
	w.t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); {
		for _, e := range w.encoders {
			if !e.silent {
				e.send()
			}
		}
		time.Sleep(step)
		synctest.Wait()
	}
	w.require(w.out.fault == "", "%s", w.out.fault)
}

func (w *world) wantOnAir(e *encoder) {
	w.t.Helper()
	w.require(w.out.onAir == e.id, "encoder %d is on air, want %d; events %q", w.out.onAir, e.id, w.events)
}

func (w *world) wantEvent(want string) {
	w.t.Helper()
	w.require(w.events[len(w.events)-1] == want, "the events are %q, want the last to be %q", w.events, want)
}

func (w *world) get(name string) *httptest.ResponseRecorder {
	response := httptest.NewRecorder()
	livehls.Of(w.hub.Find(cam)).Packager().Serve(response, httptest.NewRequest(http.MethodGet, "/"+name, nil), name, "")
	return response
}

// playlist judges one, with those that came before it.
func (w *world) playlist(view string) *hlscheck.Playlist {
	w.t.Helper()
	response := w.get("_hls/" + view + ".m3u8")
	playlist, err := w.checker.Check(view, response.Body.String())
	w.require(err == nil, "%d, %v\n%s", response.Code, err, response.Body)
	return playlist
}

// encoder writes its id and its own time into every frame.
type encoder struct {
	*stream.Source
	id       int
	rate     int           // of its audio, or 0 for none
	reorder  time.Duration // how much later than it is decoded a frame is shown
	zero     uint32        // its first timestamp
	keyless  bool
	silent   bool
	expelled error

	at      time.Duration // of the next frame
	samples int64
}

func (e *encoder) stamp(at time.Duration) uint32 { return e.zero + flv.Milliseconds(at) }

func (e *encoder) mark(head string, at time.Duration) []byte {
	b := strconv.AppendInt(append([]byte(head), '|'), int64(e.id), 10)
	return append(strconv.AppendInt(append(b, '|'), int64(at), 10), '|')
}

func readMark(data []byte) (id int, at time.Duration) {
	_, data, _ = bytes.Cut(data, []byte("|"))
	first, data, _ := bytes.Cut(data, []byte("|"))
	second, _, _ := bytes.Cut(data, []byte("|"))
	id, _ = strconv.Atoi(string(first))
	n, _ := strconv.ParseInt(string(second), 10, 64)
	return id, time.Duration(n)
}

func (e *encoder) configure() {
	e.WriteTag(flv.Tag{Type: flv.TagVideo, Timestamp: e.stamp(e.at), Body: bytes.Clone(videoConfig)})
	if e.rate > 0 {
		e.WriteTag(flv.Tag{Type: flv.TagAudio, Timestamp: e.stamp(e.at), Body: bytes.Clone(audioConfig[e.rate])})
	}
}

func (e *encoder) videoFrame(at time.Duration, key bool) {
	head, slice := byte(0x27), "\x41\x9a\x24"
	if key {
		head, slice = 0x17, "\x65\x88\x84"
	}
	nal := e.mark(slice, at+e.reorder)
	body := binary.BigEndian.AppendUint32([]byte{head, 1, 0, 0, byte(e.reorder.Milliseconds())}, uint32(len(nal)))
	e.WriteTag(flv.Tag{Type: flv.TagVideo, Timestamp: e.stamp(at), Body: append(body, nal...)})
}

func (e *encoder) audioFrame(at time.Duration) {
	e.WriteTag(flv.Tag{Type: flv.TagAudio, Timestamp: e.stamp(at), Body: e.mark("\xaf\x01\x21", at)})
}

// send sends one frame, and the audio that goes with it.
func (e *encoder) send() {
	if e.at == 0 {
		e.configure()
	}
	e.videoFrame(e.at, e.at%keyEvery == 0 && !e.keyless)
	e.at += step
	for ; e.rate > 0; e.samples += 1024 {
		at := time.Duration(e.samples) * time.Second / time.Duration(e.rate)
		if at >= e.at {
			break
		}
		e.audioFrame(at)
	}
}

// judge is a subscriber that keeps the first broken promise.
type judge struct {
	fault   string
	onAir   int
	changes int
	ended   bool
	last    map[remux.Kind]time.Duration // DTS
	shown   time.Duration                // the last frame's PTS
	keyed   bool                         // the source on air has given a frame
	shift   *time.Duration               // from its time to the stream's
	hole    time.Duration                // the longest between two frames

	audioHole time.Duration
	silences  int
}

func (j *judge) OnAir(info stream.SourceInfo) {
	j.onAir, _ = strconv.Atoi(info.Address)
	j.changes, j.keyed, j.shift = j.changes+1, false, nil
}

func (j *judge) Begin([]*remux.Track) {}
func (j *judge) Interrupt(error)      { j.onAir = 0 }
func (j *judge) End(error)            { j.ended = true }

func (j *judge) WriteFrame(f *remux.Frame) {
	last, started := j.last[f.Track.Kind]
	video := f.Track.Kind == remux.Video
	id, drift := j.onAir, time.Duration(0)
	switch {
	case f.Filler && video:
		j.shift = nil // an encoder that has stalled goes on after the repeats
	case f.Filler:
		j.silences++
	default:
		var at time.Duration
		id, at = readMark(f.Data)
		j.shift = cmp.Or(j.shift, new(f.PTS-at))
		drift = f.PTS - at - *j.shift
	}
	switch {
	case j.fault != "":
	case id != j.onAir || j.ended:
		j.fault = fmt.Sprintf("a frame of encoder %d came while %d was on air", id, j.onAir)
	case started && (f.DTS <= last || video && f.PTS <= j.shown):
		j.fault = fmt.Sprintf("%s at %v, shown at %v, came after %v", f.Track.Kind, f.DTS, f.PTS, last)
	case drift.Abs() > time.Millisecond:
		j.fault = fmt.Sprintf("%s at %v has drifted by %v", f.Track.Kind, f.DTS, drift)
	case video && !j.keyed && !f.Key:
		j.fault = fmt.Sprintf("encoder %d came on without a keyframe", id)
	}
	j.last[f.Track.Kind] = f.DTS
	if video {
		j.keyed, j.shown, j.hole = true, f.PTS, max(j.hole, f.DTS-last)
	} else {
		j.audioHole = max(j.audioHole, f.DTS-last)
	}
}

// viewer counts the frames of the shared bytes, whose times must rise.
type viewer struct {
	videoFrames int
	fault       string
	ended       error
}

func (w *world) watch() *viewer {
	w.t.Helper()
	joined, err := fanout.Of(w.hub.Find(cam)).Join(tagFormat)
	w.require(err == nil, "%v", err)
	v, tags := new(viewer), liveflv.ReadTags(joined)
	go func() {
		defer tags.Close()
		for last := uint32(0); ; {
			tag, err := tags.Next()
			if w.note(func() { v.ended = err }); err != nil {
				return
			}
			if tag.Type == flv.TagVideo && tag.Body[1] == 1 {
				if v.videoFrames > 0 && int32(tag.Timestamp-last) <= 0 {
					v.fault = fmt.Sprintf("%d ms came after %d ms", tag.Timestamp, last)
				}
				v.videoFrames, last = v.videoFrames+1, tag.Timestamp
			}
		}
	}()
	return v
}

func heap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func (e *encoder) WriteTag(tag flv.Tag) { e.Write(new(flvsource.Reader).Read(tag)) }
