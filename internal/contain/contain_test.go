package contain_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/contain"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func fault() { panic("a fault") }

func captureLog(t *testing.T) *bytes.Buffer {
	var log bytes.Buffer
	before := slog.Default()
	slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))
	t.Cleanup(func() { slog.SetDefault(before) })
	return &log
}

func TestEachWayToStartLogsCountsAndEnds(t *testing.T) {
	testkit.ExpectPanics(t)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for name, start := range map[string]func(contain.Scope){
		"Go":     func(s contain.Scope) { s.Go(fault) },
		"GoIn":   func(s contain.Scope) { s.GoIn(new(sync.WaitGroup), fault) },
		"After":  func(s contain.Scope) { s.After(0, fault) },
		"OnDone": func(s contain.Scope) { s.OnDone(ended, fault) },
		"Run":    func(s contain.Scope) { _ = s.Run(fault) },
	} {
		log, before, causes := captureLog(t), contain.Counts()["recording"], make(chan error, 1)
		start(contain.Recording.Of("live/cam").Ending(func(cause error) { causes <- cause }))
		if cause := <-causes; strings.Contains(cause.Error(), "a fault") {
			t.Errorf("%s: a peer would be told %q", name, cause)
		}
		for _, want := range []string{"scope=recording", "stream=live/cam", "a fault", "contain_test.fault"} {
			if !strings.Contains(log.String(), want) {
				t.Errorf("%s: no %s in %s", name, want, log)
			}
		}
		if got := contain.Counts()["recording"] - before; got != 1 {
			t.Errorf("%s: %d were counted", name, got)
		}
	}
}

func TestAPanicWhileEndingIsContainedToo(t *testing.T) {
	panics := testkit.ExpectPanics(t)
	if err := contain.Task.Ending(func(error) { fault() }).Run(fault); err == nil || len(panics) != 2 {
		t.Errorf("%d panics, and the error is %v", len(panics), err)
	}
}

func TestKeepStartsAJobAgainUntilItReturns(t *testing.T) {
	testkit.ExpectPanics(t)
	synctest.Test(t, func(t *testing.T) {
		starts := 0
		contain.Task.Keep(t.Context(), func() {
			if starts++; starts < 3 {
				fault()
			}
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		contain.Task.Keep(ctx, fault)
		if starts != 3 {
			t.Errorf("it was started %d times", starts)
		}
	})
}

func TestAParsersPanicIsAnErrorThatIsLoggedAndCounted(t *testing.T) {
	log, before := captureLog(t), contain.Counts()["parser"]
	err := contain.Parse("the table", func() error { panic("index out of range") })
	if err == nil || !strings.Contains(log.String(), "the table is damaged") || contain.Counts()["parser"] != before+1 {
		t.Errorf("the error is %v, and the log %s", err, log)
	}
	if err := contain.Parse("the table", func() error { return os.ErrInvalid }); !errors.Is(err, os.ErrInvalid) {
		t.Errorf("its own error became %v", err)
	}
}

func TestAnUnexpectedPanicFailsTheTests(t *testing.T) {
	const variable = "CONTAIN_TEST_PANICS"
	if os.Getenv(variable) != "" {
		_ = contain.Viewer.Run(fault)
		return
	}
	child := exec.Command(os.Args[0], "-test.run", t.Name())
	child.Env = append(child.Environ(), variable+"=1")
	if out, err := child.CombinedOutput(); err == nil || !bytes.Contains(out, []byte("contained in a viewer")) {
		t.Errorf("the test ended with %v: %s", err, out)
	}
}
