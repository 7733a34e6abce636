package config

import (
	"slices"
	"strings"
	"testing"

	"spillway/internal/testing/testkit"
)

// The manual's table is the one list of when each setting takes effect.
func TestTheManualSaysWhenEachSettingTakesEffect(t *testing.T) {
	manual := string(testkit.ReadFile(t, "docs", "configuration.md"))
	_, section, _ := strings.Cut(manual, "\n## When a change takes effect\n")
	section, _, _ = strings.Cut(section, "\n#")
	when := map[string]string{}
	for line := range strings.Lines(section) {
		cells := strings.Split(line, "|")
		if len(cells) != 4 || !strings.Contains(cells[2], "`") {
			continue
		}
		for name := range strings.SplitSeq(cells[2], ",") {
			name = strings.Trim(name, " `")
			if !isGeneral(name) || when[name] != "" {
				t.Errorf("%q is no setting, or is listed twice", name)
			}
			when[name] = cells[1]
		}
	}
	for _, s := range settingsOf(&Config{}) {
		needsRestart := slices.ContainsFunc(settingsOf(&Process{}), func(p setting) bool { return p.name == s.name })
		if when[s.name] == "" {
			t.Errorf("%s is not listed; make running streams follow it if they can, and say so", s.name)
		} else if strings.Contains(when[s.name], "restart") != needsRestart {
			t.Errorf("%s is in the wrong row", s.name)
		}
	}
}

func TestEachGuardIsASettingAndCanBeCompared(t *testing.T) {
	for _, g := range guards {
		name, _, _ := strings.Cut(g.name, ":")
		if !isGeneral(name) || g.against != 0 && (g.same == nil || g.method == 0) {
			t.Errorf("the guard %s is not whole", g.name)
		}
	}
}
