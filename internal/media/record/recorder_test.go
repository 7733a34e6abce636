package record

import (
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
)

// faultyFile asks before each write how much of it the disk takes.
type faultyFile struct {
	diskFile
	admit func(size int) (int, error)
}

func (f faultyFile) Write(p []byte) (int, error) {
	n, err := f.admit(len(p))
	n, writeErr := f.diskFile.Write(p[:n])
	return n, errors.Join(err, writeErr)
}

func (f *fixture) interfere(suffix string, admit func(size int) (int, error)) {
	open := f.openFile
	f.openFile = func(name string) (diskFile, error) {
		file, err := open(name)
		if err != nil || !strings.HasSuffix(name, suffix) {
			return file, err
		}
		return faultyFile{file, admit}, nil
	}
}

func (f *fixture) expectProblem(want error) {
	f.t.Helper()
	if recording, problem := f.Status(cam); !recording || !errors.Is(problem, want) {
		f.t.Fatalf("recording is %v with the problem %v, not %v", recording, problem, want)
	}
	if count, cause := f.Stopped(); (count == 1) != (want != nil) || !errors.Is(cause, want) {
		f.t.Fatalf("%d recordings have stopped, for %v", count, cause)
	}
}

// expectOneBreak checks that the recording lacks one stretch, and that its playlist marks it.
func (f *fixture) expectOneBreak(c *camera) {
	f.t.Helper()
	r := f.newest()
	times, a := frameTimes(f.t, r), r.Archive(0)
	if times[0] != 0 || int(times[len(times)-1]) != 200*(c.sent-1) || a.FirstSequence != 1 {
		f.t.Fatalf("the frames are at %v, and the playlist starts at %d", times, a.FirstSequence)
	}
	breaks := int64(0)
	for i, s := range a.Segments[1:] {
		if s.Start-a.Segments[i].Start-a.Segments[i].Duration > time.Second {
			breaks++
		}
		if s.Period != 1+breaks {
			f.t.Errorf("the segment at %v is of period %d, after %d breaks", s.Start, s.Period, breaks)
		}
	}
	if breaks != 1 {
		f.t.Errorf("%d breaks among the frames at %v", breaks, times)
	}
}

func TestAFullDiskStopsRecordingUntilThereIsRoom(t *testing.T) {
	for _, before := range []time.Duration{3 * time.Second, 4 * time.Second} { // within a file, and at its start
		inBubble(t, func(_ *testing.T, f *fixture) {
			var full atomic.Bool
			f.interfere("", func(size int) (int, error) {
				if full.Load() {
					return min(size/2, 50), syscall.ENOSPC
				}
				return size, nil
			})
			told := f.noteFiles()
			c := f.camera("live")
			c.film(before)
			full.Store(true)
			c.film(9 * time.Second)
			f.expectProblem(syscall.ENOSPC)
			full.Store(false)
			c.film(3 * time.Second)
			f.expectProblem(nil)
			c.end()
			f.expectOneBreak(c)
			f.expectFiles("000001.flv", "000002.flv")
			if want := []string{cam + " 000001.flv", cam + " 000002.flv"}; !slices.Equal(*told, want) {
				t.Errorf("%q were announced", *told)
			}
		})
	}
}

func TestADiskThatHangsNeverHoldsUpTheStream(t *testing.T) {
	for name, overload := range map[string]func(*camera){
		"for too long": func(c *camera) { c.film(40 * time.Second) },
		"with too much waiting": func(c *camera) {
			c.videoFrame.Data = slices.Concat(c.videoFrame.Data, []byte{0, 1, 0, 0, 6}, make([]byte, 1<<16-1))
			for range 128 << 20 >> 16 {
				c.frame()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(_ *testing.T, f *fixture) {
				var hanging atomic.Bool
				recovered := make(chan struct{})
				f.settings.RecordRollTime = time.Hour
				f.interfere(".flv", func(size int) (int, error) {
					if hanging.Load() {
						<-recovered
					}
					return size, nil
				})
				c := f.camera("live")
				c.film(3 * time.Second)
				hanging.Store(true)
				c.film(time.Second)
				overload(c)
				f.expectProblem(errSlowDisk)
				close(recovered)
				c.film(3 * time.Second)
				f.expectProblem(nil)
				c.end()
				f.expectOneBreak(c)
			})
		})
	}
}

func TestFramesReachTheDiskWithinTheFlushInterval(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		c := f.camera("live")
		c.film(3 * time.Second)
		<-time.After(flushInterval)
		synctest.Wait()
		crashed := newFixture(t)
		crashed.put(strings.Replace(f.place("000001.flv"), f.dir, crashed.dir, 1), f.read(f.place("000001.flv")))
		if got := len(frameTimes(t, crashed.newest())); got != c.sent {
			t.Errorf("%d of %d frames are on disk", got, c.sent)
		}
		c.end()
	})
}

func TestPublishTypes(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		var ids []string
		for _, kind := range []string{"record", "live", "append", "record", "record"} {
			c := f.camera(kind)
			for range 10 { // in no time, so that all want one id
				c.frame()
			}
			c.end()
			ids = append(ids, f.newest().ID)
		}
		list := f.List()
		if len(slices.Compact(slices.Clone(ids))) != 4 || !slices.IsSorted(ids) || len(list) != 2 {
			t.Fatalf("the ids were %v, and %d recordings are left", ids, len(list))
		}
		appended, err := f.Find(cam, ids[1])
		testkit.Check(t, err)
		if appended.Duration != 4 || len(frameTimes(t, appended)) != 20 {
			t.Errorf("the appended one lasts %v s", appended.Duration)
		}
	})
}

func TestOnRequestFollowsThePublisherThroughAFailover(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		f.settings.Record = "on-request"
		c := f.camera("record")
		for _, source := range []stream.SourceInfo{
			{Role: stream.Backup, Type: "live"}, {Type: "live"}, {Type: "append"},
		} {
			c.film(2 * time.Second)
			c.connect(source)
		}
		c.film(2 * time.Second)
		c.end()
		f.expectOneBreak(c)
		if got := len(frameTimes(t, f.newest())); got != 30 {
			t.Errorf("%d frames were recorded", got)
		}
	})
}
