package sources_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

// An injection makes a function panic once, the first time that its condition holds after it has been armed.
type injection struct{ name, folder, function, condition string }

// injector joins each package that has an injection. Removing the file that arms one succeeds only once.
const injector = `package %s

import "os"

func injectPanic(name string) {
	if os.Remove(os.Getenv("ARMED")+"/"+name) == nil {
		panic("injected in " + name)
	}
}
`

var packageName = regexp.MustCompile(`(?m)^package (\w+)`)

// buildWith builds the server from an overlay, so that the product has no hooks for tests.
func buildWith(t *testing.T, name string, injections []injection) string {
	sources := map[string]string{}
	for _, in := range injections {
		files, _ := filepath.Glob(testkit.Path(in.folder, "*.go"))
		found := false
		for _, file := range files {
			text, known := sources[file]
			if !known {
				text = string(testkit.ReadFile(t, in.folder, filepath.Base(file)))
			}
			before, after, has := strings.Cut(text, "\nfunc "+in.function+"(")
			if !has || strings.HasSuffix(file, "_test.go") {
				continue
			}
			found = true
			call := fmt.Sprintf("{ if %s { injectPanic(%q) };", in.condition, in.name)
			sources[file] = before + "\nfunc " + in.function + "(" + strings.Replace(after, "{", call, 1)
			name := packageName.FindStringSubmatch(text)[1]
			sources[testkit.Path(in.folder, "injected.go")] = fmt.Sprintf(injector, name)
		}
		if !found {
			t.Fatalf("%s has no function %s", in.folder, in.function)
		}
	}
	replacements := map[string]string{}
	for file, text := range sources {
		replacements[file] = rig.WriteFile(t, "source.go", text)
	}
	overlay, err := json.Marshal(map[string]any{"Replace": replacements})
	testkit.Check(t, err)
	binary, err := rig.Build(name, "-overlay", rig.WriteFile(t, "overlay.json", string(overlay)))
	testkit.Check(t, err)
	return binary
}

// faulty is a server with injections.
type faulty struct {
	*rig.Server
	t      *testing.T
	armed  string
	counts map[string]int // by scope
	total  int
}

func startFaulty(t *testing.T, binary string, args ...string) *faulty {
	f := &faulty{t: t, armed: t.TempDir(), counts: map[string]int{}}
	f.Server = rig.StartProgram(t, []string{"ARMED=" + f.armed, "GOMAXPROCS=1", binary}, args...) // one writer for all
	t.Cleanup(func() {
		logged, injected := strings.Count(f.Stderr(), "a panic was"), strings.Count(f.Stderr(), `="injected in`)
		if logged != injected {
			t.Errorf("%d panics were logged, of which %d were injected", logged, injected)
		}
	})
	return f
}

// provoke arms an injection, does what reaches it, and wants the panic to be logged and counted in a scope.
func (f *faulty) provoke(name, scope string, reach func()) {
	f.t.Helper()
	testkit.Check(f.t, os.WriteFile(filepath.Join(f.armed, name), nil, 0o644))
	reach()
	f.counts[scope]++
	f.total++
	testkit.Eventually(f.t, "a panic in "+name+" is logged", func() bool {
		return strings.Count(f.Stderr(), `" stack="goroutine`) == f.total
	})
	metric := fmt.Sprintf("spillway_panics_total{scope=%q} %d\n", scope, f.counts[scope])
	if !strings.Contains(f.Get(f.Admin+"/metrics").Body, metric) {
		f.t.Fatalf("after a panic in %s, the metrics lack %s", name, metric)
	}
}
