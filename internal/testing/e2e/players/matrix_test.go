//go:build soak

package players_test

import (
	"flag"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"sync"
	"testing"
)

var (
	names    = flag.String("cells", "", "a regular expression for the cells to play, such as reconnect/Firefox/shaka")
	together = flag.Int("together", 20, "the most cells that play one broadcast")
	again    = flag.Int("again", 3, "the same for the second try of cells that failed, or 0 for none")
)

// TestMatrix plays the chosen cells, and prints the table of docs/play.md.
func TestMatrix(t *testing.T) { play(t, scenarios, cells(scenarios, regexp.MustCompile(*names))) }

// TestAudioFormats plays G.711 and AC-3 over HLS, and a change to 5.1 on every output.
func TestAudioFormats(t *testing.T) {
	isHLS := func(c cell) bool { return c.output == hls || c.output == llHLS }
	play(t, audioScenarios, slices.DeleteFunc(cells(audioScenarios, regexp.MustCompile(*names)), func(c cell) bool {
		return c.scenario.audio != surround && !isHLS(c)
	}))
}

func play(t *testing.T, scenarios []scenario, chosen []cell) {
	if len(chosen) == 0 {
		t.Fatalf("no cell matches %q", *names)
	}
	verdicts := round(t, "first", chosen, *together)
	// Players stall on a busy machine, so a fault counts if it comes back with less company.
	failed := slices.DeleteFunc(slices.Clone(chosen), func(c cell) bool { return !isUnexpected(c, verdicts[c]) })
	if len(failed) > 0 && *again > 0 {
		t.Logf("playing %d of %d cells again", len(failed), len(chosen))
		maps.Copy(verdicts, round(t, "again", failed, *again))
	}
	for _, c := range chosen {
		check(t, c, verdicts[c])
	}
	fmt.Print(table(scenarios, chosen, verdicts))
}

// round makes broadcasts for each scenario and host, with at most so many cells in each.
func round(t *testing.T, name string, chosen []cell, size int) map[cell]verdict {
	var mu sync.Mutex
	verdicts := map[cell]verdict{}
	t.Run(name, func(t *testing.T) {
		for _, s := range slices.Concat(scenarios, audioScenarios) {
			for _, h := range hosts {
				group := slices.DeleteFunc(slices.Clone(chosen), func(c cell) bool {
					return c.scenario != s || c.host != h.name
				})
				for playing := range slices.Chunk(group, min(size, h.together)) {
					t.Run(s.name+"In"+h.name, func(t *testing.T) {
						t.Parallel()
						got := broadcast(t, playing)
						mu.Lock()
						defer mu.Unlock()
						for c, v := range got {
							if verdicts[c] = v; isUnexpected(c, v) {
								t.Logf("%s: %s: %s", c, v.fault, v.detail)
							}
						}
					})
				}
			}
		}
	})
	return verdicts
}
