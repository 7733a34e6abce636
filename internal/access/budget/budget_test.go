package budget

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"spillway/internal/access/clients"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const mb = 1_000_000

// world is a budget of 100 MB over real streams, whose sizes and the process's are made up.
type world struct {
	*stream.Hub
	*Budget
	t          *testing.T
	inUse      int64
	footprints []stream.Footprint
}

func (w *world) used(int64) int64               { return w.inUse }
func (w *world) total() int64                   { return w.inUse }
func (w *world) collect()                       {}
func (w *world) limit(int64)                    {}
func (w *world) Footprints() []stream.Footprint { return slices.Clone(w.footprints) }

func simulate(t *testing.T, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		log := slog.New(slog.DiscardHandler)
		w := &world{t: t, Hub: &stream.Hub{
			Log: log, Settings: func(string) stream.Settings { return stream.Settings{} },
		}}
		w.Budget = New(w, log)
		w.meter = w
		w.SetLimit(100 * mb)
		test(w)
	})
}

func (w *world) add(path string, f stream.Footprint) {
	source, err := w.Publish(w.t.Context(), path, stream.SourceInfo{Role: stream.Primary})
	testkit.Check(w.t, err)
	time.Sleep(time.Second)
	f.Stream, f.Since = source.Stream(), time.Now()
	w.footprints = append(w.footprints, f)
}

func (w *world) admits(kind clients.Kind, path string) bool {
	err := w.Admit(clients.Client{Kind: kind, Path: path, Protocol: "flv"})
	if err != nil && !errors.Is(err, clients.ErrMemory) {
		w.t.Fatal(err)
	}
	return err == nil
}

func TestEachStepComesInTurn(t *testing.T) {
	simulate(t, func(w *world) {
		w.add("a", stream.Footprint{Held: 2 * mb, Needed: 2 * mb})
		for _, step := range []struct {
			used  int64
			after time.Duration
			want  string // the state, and whether a publisher, a viewer and a connection get in
		}{
			{65, 0, "ample true true true"},
			{71, 5 * time.Second, "low true true true"},
			{79, 5 * time.Second, "full false true true"},
			{86, 5 * time.Second, "full false false true"},
			{65, time.Hour, "low true true true"},
			{30, 50 * time.Second, "low true true true"},
			{30, 11 * time.Second, "ample true true true"},
			{96, 0, "full false false false"},
		} {
			time.Sleep(step.after)
			w.inUse = step.used * mb
			w.check()
			state := w.Status().State
			got := fmt.Sprintf("%s %t %t %t", state, w.admits(clients.Publisher, "b"), w.admits(clients.Viewer, "a"),
				w.AdmitConnection() == nil)
			if got != step.want || w.Shrunk() != (state != Ample) || (w.Find("a") == nil) != (step.used == 96) {
				w.t.Errorf("at %d MB: got %s, want %s", step.used, got, step.want)
			}
			if step.used == 86 && !w.admits(clients.Publisher, "a") {
				w.t.Error("a stream's own encoder cannot come back")
			}
		}
	})
}

func TestACrowdIsCountedBeforeItShows(t *testing.T) {
	simulate(t, func(w *world) {
		crowd := func(kind clients.Kind, name string) (admitted int) {
			for i := range 1000 {
				if w.admits(kind, fmt.Sprint(name, i)) {
					admitted++
				}
			}
			return admitted
		}
		w.inUse = 5 * mb
		w.check()
		if got := crowd(clients.Viewer, "absent"); got != 1000 {
			w.t.Errorf("viewers of absent streams have taken the memory, after %d", got)
		}
		if got := crowd(clients.Publisher, "a"); got != 27 {
			w.t.Errorf("%d were admitted into 75 MB", got)
		}
		time.Sleep(promiseLife) // they have sent nothing, and gone
		w.add("growing", stream.Footprint{Held: mb, Needed: 4_900_000})
		w.add("new", stream.Footprint{Unmeasured: true})
		w.check()
		if got := crowd(clients.Publisher, "b"); got != 21 {
			w.t.Errorf("%d of 3.2 MB were admitted into 68 MB", got)
		}
	})
}

func TestOnlyTheFirstHLSViewerOfAStreamIsCostly(t *testing.T) {
	simulate(t, func(w *world) {
		w.add("idle", stream.Footprint{Held: 2 * mb, Needed: 2 * mb})
		w.add("watched", stream.Footprint{Held: 4 * mb, Needed: 2 * mb, Watched: true})
		w.inUse = 82 * mb
		w.check()
		for path, want := range map[string]bool{"idle": false, "watched": true} {
			if err := w.Admit(clients.Client{Kind: clients.Viewer, Path: path, Protocol: "hls"}); (err == nil) != want {
				w.t.Errorf("%s: %v", path, err)
			}
		}
	})
}

func TestTheLastResortTakesALargeStreamAndThenTheNewest(t *testing.T) {
	for large, want := range map[int64]string{30 * mb: "old new newest", 20 * mb: "large old"} {
		simulate(t, func(w *world) {
			w.add("large", stream.Footprint{Held: large})
			for _, path := range []string{"old", "new", "newest"} {
				w.add(path, stream.Footprint{Held: 8 * mb})
			}
			w.inUse = 97 * mb
			w.check()
			left := slices.DeleteFunc([]string{"large", "old", "new", "newest"}, func(path string) bool {
				return w.Find(path) == nil
			})
			if got := fmt.Sprint(left); got != "["+want+"]" || w.Status().Evictions != int64(4-len(left)) {
				w.t.Errorf("%s are left, want %s", got, want)
			}
		})
	}
}

func TestTheOthersWaitUntilADroppedLargeStreamShowsAsFree(t *testing.T) {
	simulate(t, func(w *world) {
		w.add("small", stream.Footprint{Held: mb})
		w.add("large", stream.Footprint{Held: 26 * mb})
		w.inUse = 120 * mb // more than the large one is known to hold
		for _, wait := range []time.Duration{0, interval} {
			time.Sleep(wait)
			if w.check(); w.Find("large") != nil || w.Find("small") == nil || w.Status().Evictions != 1 {
				w.t.Fatalf("after %v, %d were dropped", wait, w.Status().Evictions)
			}
			w.footprints = w.footprints[:1]
		}
		time.Sleep(interval)
		if w.check(); w.Find("small") != nil {
			w.t.Error("memory is still short, and nothing more is dropped")
		}
	})
}

func TestASourceThatPassesTheLimitMakesRoomItself(t *testing.T) {
	simulate(t, func(w *world) {
		w.add("a", stream.Footprint{Held: 50 * mb})
		w.inUse = 99 * mb
		if w.Take(2 * mb); w.Find("a") == nil {
			w.t.Error("it did so within the limit")
		}
		w.inUse = 101 * mb
		if w.Take(2 * mb); w.Find("a") != nil {
			w.t.Error("the stream is still there")
		}
	})
}

func TestAvailableMemory(t *testing.T) {
	const machine, v1, v2 = "MemTotal:  1000 kB\nMemFree: 1 kB\n", "sys/fs/cgroup/memory/", "sys/fs/cgroup/"
	for want, files := range map[int64][]string{
		0:       {},
		1024000: {"proc/meminfo", machine, "proc/self/cgroup", "0::/\n", v2 + "memory.max", "max\n"},
		100:     {"proc/meminfo", machine, "proc/self/cgroup", "0::/\n", v2 + "memory.max", "100\n"},
		200:     {"proc/self/cgroup", "0::/a/b\n", v2 + "a/b/memory.max", "300\n", v2 + "a/memory.high", "200\n"},
		300:     {"proc/self/cgroup", "5:cpu:/x\n4:memory:/docker/1\n0::/\n", v1 + "memory.limit_in_bytes", "300\n"},
		2048: {
			"proc/meminfo", "MemTotal: 2 kB", "proc/self/cgroup", "4:cpu,memory:/../a\nodd\n",
			v1 + "memory.limit_in_bytes", "9223372036854771712\n",
		},
	} {
		root := fstest.MapFS{}
		for pair := range slices.Chunk(files, 2) {
			root[pair[0]] = &fstest.MapFile{Data: []byte(pair[1])}
		}
		if got := available(root); got != want {
			t.Errorf("%q gave %d, want %d", files, got, want)
		}
	}
}
