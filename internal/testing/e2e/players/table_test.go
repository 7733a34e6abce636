//go:build soak

package players_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// table has a row for each player and host, and a column for each scenario.
func table(scenarios []scenario, chosen []cell, verdicts map[cell]verdict) string {
	text := "| Player | In | Outputs |"
	for _, s := range scenarios {
		text += " " + s.name + " |"
	}
	text += "\n" + strings.Repeat("|---", 3+len(scenarios)) + "|\n"
	for _, h := range hosts {
		for _, p := range h.players {
			if !slices.ContainsFunc(chosen, func(c cell) bool { return c.host == h.name && c.player == p.name }) {
				continue
			}
			var outputs []string
			for _, o := range p.outputs {
				outputs = append(outputs, o.name)
			}
			row := []string{p.name, h.name, strings.Join(outputs, ", ")}
			for _, s := range scenarios {
				row = append(row, summary(s, h, p, verdicts))
			}
			text += "| " + strings.Join(row, " | ") + " |\n"
		}
	}
	return text
}

// summary names the outputs on which a player failed. It is empty if none was played.
func summary(s scenario, h host, p player, verdicts map[cell]verdict) string {
	played, outputs := false, map[fault][]string{}
	for _, o := range p.outputs {
		v, ok := verdicts[cell{s, h.name, p.name, o}]
		if played = played || ok; v.fault != "" {
			outputs[v.fault] = append(outputs[v.fault], o.name)
		}
	}
	if played && len(outputs) == 0 {
		return "✓"
	}
	var parts []string
	for _, f := range slices.Sorted(maps.Keys(outputs)) {
		if len(outputs[f]) == len(p.outputs) {
			return string(f)
		}
		parts = append(parts, fmt.Sprintf("%s: %s", strings.Join(outputs[f], ", "), f))
	}
	return strings.Join(parts, "; ")
}
