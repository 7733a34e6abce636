package record

import (
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/config"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
	"spillway/remux"
	"spillway/remux/flv"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const cam = "live/cam"

type fixture struct {
	*Store
	t        *testing.T
	dir      string
	settings *config.Config
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	f := &fixture{
		t: t, dir: t.TempDir(), settings: &config.Config{
			Rule: config.Rule{Record: "always", RecordRollTime: 4 * time.Second},
		},
	}
	var err error
	f.Store, err = Open(f.dir, func() *config.Config { return f.settings }, slog.New(slog.DiscardHandler))
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, f.Close()) })
	return f
}

// withSample holds a copy of the recording in format 1.
func withSample(t *testing.T) *fixture {
	t.Helper()
	f := newFixture(t)
	testkit.Check(t, os.CopyFS(f.dir, os.DirFS("testdata/format1")))
	return f
}

func inBubble(t *testing.T, test func(*testing.T, *fixture)) {
	synctest.Test(t, func(t *testing.T) { test(t, newFixture(t)) })
}

func (f *fixture) newest() *Recording {
	f.t.Helper()
	r, err := f.Find(cam, "")
	testkit.Check(f.t, err)
	return r
}

// place returns where a file of the newest recording is.
func (f *fixture) place(name string) string { return filepath.Join(f.dir, cam, f.newest().ID, name) }

func (f *fixture) read(name string) []byte {
	f.t.Helper()
	data, err := os.ReadFile(name)
	testkit.Check(f.t, err)
	return data
}

func (f *fixture) put(name string, data []byte) {
	f.t.Helper()
	testkit.Check(f.t, os.MkdirAll(filepath.Dir(name), 0o755))
	testkit.Check(f.t, os.WriteFile(name, data, 0o644))
}

// noteFiles lists the stream and the name of each file that is announced.
func (f *fixture) noteFiles() *[]string {
	var told []string
	f.OnFile = func(path string, _ stream.SourceInfo, file string) { told = append(told, path+" "+filepath.Base(file)) }
	return &told
}

func (f *fixture) expectFiles(want ...string) {
	f.t.Helper()
	var got []string
	testkit.Check(f.t, filepath.WalkDir(f.dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !slices.Contains([]string{".idx", ".tags"}, filepath.Ext(entry.Name())) {
			got = append(got, entry.Name())
		}
		return err
	}))
	if !slices.Equal(got, want) {
		f.t.Errorf("the files are %v, not %v", got, want)
	}
}

// frameTimes plays a recording from the start.
func frameTimes(t *testing.T, r *Recording) (times []uint32) {
	t.Helper()
	testkit.Check(t, r.Play(0, func(tag flv.Tag) error {
		if tag.Type == flv.TagVideo && tag.Body[1] == 1 {
			times = append(times, tag.Timestamp)
		}
		return nil
	}))
	return times
}

// camera sends one keyframe of the sample over and over, five times a second.
type camera struct {
	stream.Distributor
	output     stream.Output
	videoFrame remux.Frame
	sent       int
}

func (f *fixture) camera(kind string) *camera {
	f.t.Helper()
	sample := withSample(f.t)
	l, err := sample.load(sample.newest().segments[0], false)
	testkit.Check(f.t, err)
	key := l.frames[slices.IndexFunc(l.frames,
		func(frame *remux.Frame) bool { return frame.Track.Kind == remux.Video })]
	c := &camera{videoFrame: *key}
	c.output = f.Output(cam, &c.Distributor)
	c.connect(stream.SourceInfo{Type: kind})
	return c
}

func (c *camera) connect(source stream.SourceInfo) {
	source.Since = time.Now()
	c.output.Reconcile(&source)
	c.OnAir(source)
	c.Begin([]*remux.Track{c.videoFrame.Track})
}

func (c *camera) frame() {
	frame := c.videoFrame
	frame.DTS = time.Duration(c.sent) * 200 * time.Millisecond
	frame.PTS = frame.DTS
	c.sent++
	c.WriteFrame(&frame)
}

// film takes that long on the fake clock.
func (c *camera) film(length time.Duration) {
	for range length / (200 * time.Millisecond) {
		c.frame()
		<-time.After(200 * time.Millisecond)
		synctest.Wait()
	}
}

func (c *camera) end() {
	c.End(stream.ErrOver)
	synctest.Wait()
}
