package auth

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"spillway/internal/testing/testkit"
)

// unguarded lists, by package, the names that lead to media with no admission.
var unguarded = map[string][]string{
	"spillway/internal/media/stream":      {"Hub"},
	"spillway/internal/media/record":      {"Store", "Open"},
	"spillway/internal/media/ladder":      {"Groups"},
	"spillway/internal/observe/stats":     {"Sources"},
	"spillway/internal/transport/cluster": {"Cluster", "Options"},
	"spillway/internal/transport/relay":   {"Puller", "Pusher"},
	"spillway/internal/access/auth":       {"Media", "NewGate"},
}

// trusted may use them. Any other file of web or of a transport, a new protocol's too, has only the gate.
var trusted = []string{
	"web/services.go", "web/admin.go", "web/api.go", // the wiring, and what the admin token guards
	"internal/transport/cluster/", // serves only nodes that sign their requests, and viewers who have been admitted
	"internal/transport/relay/",   // serves nobody
}

func TestPublicRoutesReachMediaOnlyThroughTheGate(t *testing.T) {
	var checked []string
	for _, dir := range []string{"web", "internal/transport"} {
		testkit.Check(t, filepath.WalkDir(testkit.Path(dir), func(file string, _ fs.DirEntry, err error) error {
			name := dir + filepath.ToSlash(strings.TrimPrefix(file, testkit.Path(dir)))
			if strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go") &&
				!slices.ContainsFunc(trusted, func(prefix string) bool { return strings.HasPrefix(name, prefix) }) {
				checked = append(checked, name)
				for _, use := range unguardedUses(t, file) {
					t.Errorf("%s uses %s; take media from the Viewer that Gate.Play returns", name, use)
				}
			}
			return err
		}))
	}
	if !slices.Contains(checked, "web/streams.go") || len(unguardedUses(t, testkit.Path("web/services.go"))) == 0 {
		t.Error("the check misses the routes, or finds nothing where there is something")
	}
}

func unguardedUses(t *testing.T, file string) (uses []string) {
	tree, err := parser.ParseFile(token.NewFileSet(), file, nil, parser.SkipObjectResolution)
	testkit.Check(t, err)
	forbidden := map[string][]string{}
	for _, imported := range tree.Imports {
		path, _ := strconv.Unquote(imported.Path.Value)
		name := filepath.Base(path)
		if imported.Name != nil {
			name = imported.Name.Name
		}
		forbidden[name] = unguarded[path]
	}
	for node := range ast.Preorder(tree) {
		switch n := node.(type) {
		case *ast.SelectorExpr:
			if pkg, ok := n.X.(*ast.Ident); ok && slices.Contains(forbidden[pkg.Name], n.Sel.Name) {
				uses = append(uses, pkg.Name+"."+n.Sel.Name)
			}
		case *ast.Ident:
			if tree.Name.Name == "web" && (n.Name == "Services" || n.Name == "admin") {
				uses = append(uses, n.Name)
			}
		}
	}
	return uses
}

func TestTheGateExportsNoFieldThatLeadsToMedia(t *testing.T) {
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Gate]()) {
		if field.IsExported() && !slices.Contains([]string{"Config", "Log", "Refusals"}, field.Name) {
			t.Errorf("every public route can read Gate.%s", field.Name)
		}
	}
}
