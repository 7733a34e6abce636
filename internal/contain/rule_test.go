package contain_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"spillway/internal/testing/testkit"
)

// bypasses lists what a file starts or recovers without a scope.
func bypasses(t *testing.T, name string, source any) (found []string) {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, name, source, parser.SkipObjectResolution)
	testkit.Check(t, err)
	ast.Inspect(file, func(node ast.Node) bool {
		what := ""
		switch n := node.(type) {
		case *ast.GoStmt:
			what = "go"
		case *ast.Ident:
			if n.Name == "recover" || n.Name == "AfterFunc" || n.Name == "TryGo" || n.Name == "DoChan" {
				what = n.Name
			}
		case *ast.SelectorExpr:
			if n.Sel.Name == "Go" && !isScope(n.X) {
				what = "Go"
			}
		}
		if what != "" {
			found = append(found, files.Position(node.Pos()).String()+": "+what)
		}
		return true
	})
	return found
}

// isScope goes by names, so that it also judges the files of other systems: a scope comes from the package, or from
// something that is called scope.
func isScope(e ast.Expr) bool {
	switch e := e.(type) {
	case *ast.Ident:
		return e.Name == "contain" || e.Name == "scope"
	case *ast.SelectorExpr:
		return e.Sel.Name == "scope" || isScope(e.X)
	case *ast.CallExpr:
		return isScope(e.Fun)
	}
	return false
}

func TestEveryGoroutineOfTheProductHasAScope(t *testing.T) {
	notTheServer := []string{"internal/contain", "internal/bench", "internal/testing", "cmd/spillway-bench", "examples"}
	root, checked := testkit.Path(), 0
	testkit.Check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		name, _ := filepath.Rel(root, path)
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (slices.Contains(notTheServer, name) || name == "node_modules" || name == ".git"):
			return fs.SkipDir
		case strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go"):
			checked++
			for _, bypass := range bypasses(t, path, nil) {
				t.Errorf("%s bypasses package contain", bypass)
			}
		}
		return nil
	}))
	if checked < 100 {
		t.Errorf("only %d files were checked", checked)
	}
}

func TestTheRuleKnowsEachBypass(t *testing.T) {
	for statement, want := range map[string]int{
		"go work()": 1, "running.Go(work)": 1, "s.running.Go(work)": 1, "group.TryGo(work)": 1,
		"time.AfterFunc(1, work)": 1, "context.AfterFunc(ctx, work)": 1, "after := time.AfterFunc": 1,
		"defer func() { _ = recover() }()": 1, "start := running.Go": 1,
		"contain.Viewer.Go(work)": 0, "contain.Source.Of(path).Ending(end).Go(work)": 0, "p.scope().Go(work)": 0,
	} {
		if got := bypasses(t, "sample.go", "package p\nfunc f() {"+statement+"}"); len(got) != want {
			t.Errorf("%s: found %v", statement, got)
		}
	}
}

// It is testkit that makes a contained panic fail a test.
func TestEveryTestThatCanContainAPanicHasTheTestkit(t *testing.T) {
	out, err := exec.Command("go", "list", "-C", testkit.Path(), "-test", "-f", `{{.ImportPath}} {{join .Deps " "}}`,
		"./...").Output()
	testkit.Check(t, err)
	for line := range strings.Lines(string(out)) {
		words := strings.Fields(line)
		if strings.HasSuffix(words[0], ".test") && slices.Contains(words, "spillway/internal/contain") &&
			!slices.Contains(words, "spillway/internal/testing/testkit") {
			t.Errorf("%s needs a TestMain that calls testkit.Main", words[0])
		}
	}
}
