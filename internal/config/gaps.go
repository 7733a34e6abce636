package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// This file finds the paths that a reload, or the order of the rules, leaves less guarded than they seem.

// RemovedGuards names the guards that some path, or the whole server, has in
// the settings before a reload and lacks in those after it.
func RemovedGuards(before, after *Config) (removed []string) {
	for name, isSet := range serverGuards {
		if isSet(&before.Server) && !isSet(&after.Server) {
			removed = append(removed, name)
		}
	}
	compare := func(had, has *Rule, where string) {
		for _, g := range guards {
			if g.isSet(had) && !g.isSet(has) {
				removed = append(removed, g.name+where)
			}
		}
	}
	compare(&before.Rule, &after.Rule, "")
	for _, pattern := range samplePaths(before, after) {
		if had, has := before.For(pattern), after.For(pattern); had != &before.Rule || has != &after.Rule {
			compare(had, has, " for "+pattern)
		}
	}
	slices.Sort(removed)
	return slices.Compact(removed)
}

// samplePaths returns the rules' patterns, each of which matches itself, and the overlaps of those with a *.
func samplePaths(before, after *Config) (patterns []string) {
	for _, rule := range slices.Concat(before.Paths, after.Paths) {
		patterns = append(patterns, rule.Match)
	}
	return withOverlaps(patterns)
}

// withOverlaps compares only patterns whose heads agree, as no others can overlap. Sorting puts those side by side.
func withOverlaps(patterns []string) []string {
	type wildcard struct {
		ends
		pattern string
		rank    int
	}
	var wild []wildcard
	seen := map[string]bool{}
	for _, pattern := range patterns {
		if strings.Contains(pattern, "*") && !seen[pattern] {
			seen[pattern] = true
			wild = append(wild, wildcard{endsOf(pattern), pattern, len(wild)})
		}
	}
	slices.SortStableFunc(wild, func(a, b wildcard) int { return cmp.Compare(a.head, b.head) })
	for i, a := range wild {
		for _, b := range wild[i+1:] {
			if !strings.HasPrefix(b.head, a.head) {
				break
			}
			if !strings.HasSuffix(a.tail, b.tail) && !strings.HasSuffix(b.tail, a.tail) {
				continue
			}
			both := overlap(a.pattern, b.pattern)
			if b.rank > a.rank {
				both = overlap(b.pattern, a.pattern)
			}
			if matches(a.pattern, both) && matches(b.pattern, both) {
				patterns = append(patterns, both)
			}
		}
	}
	return patterns
}

// overlap takes the more specific of each two segments.
func overlap(a, b string) string {
	longer, shorter := strings.Split(a, "/"), strings.Split(b, "/")
	if len(longer) < len(shorter) {
		longer, shorter = shorter, longer
	}
	for i, segment := range shorter {
		if len(strings.ReplaceAll(segment, "*", "")) > len(strings.ReplaceAll(longer[i], "*", "")) {
			longer[i] = segment
		}
	}
	return strings.Join(longer, "/")
}

// openTwins warns of guarded paths whose origin ignores the app, and so gives the same media under an open name.
func (c *Config) openTwins() (warnings []string) {
	isGuarded := func(name string) bool { return c.For(name).GuardsWatching() }
	for _, rule := range c.Paths {
		twin := "any-app/" + rule.Match[strings.LastIndex(rule.Match, "/")+1:]
		if !rule.GuardsWatching() || isGuarded(twin) {
			continue
		}
		for _, origin := range rule.Origin {
			isTwin := func(other string) bool { return remoteOf(other, twin) == remoteOf(origin, rule.Match) }
			if slices.ContainsFunc(c.For(twin).Origin, isTwin) &&
				!slices.ContainsFunc(c.OwnNames(origin, twin), isGuarded) {
				warnings = append(warnings, fmt.Sprintf("the streams of %s can be watched under any other app, "+
					"since the general origin gives the same ones there; set origin only in that rule", rule.Match))
				break
			}
		}
	}
	return warnings
}

// openRenditions warns of renditions through which someone whom a ladder would refuse can put media on it.
// It is no error, since a rendition's encoder is checked by the rendition's rule alone, and may rely on that.
func (c *Config) openRenditions() (warnings []string) {
	suffixes := c.suffixes()
	slices.Sort(suffixes)
	suffixes = slices.Compact(suffixes)
	told := map[[2]*Rule]bool{}
	for _, ladder := range c.sampleLadders(suffixes) {
		for _, suffix := range suffixes {
			rendition := ladder + suffix
			rules := [2]*Rule{c.For(ladder), c.For(rendition)}
			if of, _, _ := c.Ladder(rendition); of != ladder || rules[0] == rules[1] || told[rules] {
				continue
			}
			if skipped := c.skippedGuards(ladder, rendition); len(skipped) > 0 {
				told[rules] = true
				warnings = append(warnings, fmt.Sprintf("whoever may publish %s feeds the ladder %s without passing "+
					"its %s; guard the rendition as well", rendition, ladder, strings.Join(skipped, " and ")))
			}
		}
	}
	return warnings
}

// sampleLadders returns the rules' patterns, and the ladders of those that are for renditions.
func (c *Config) sampleLadders(suffixes []string) (patterns []string) {
	for _, rule := range c.Paths {
		for _, suffix := range suffixes {
			endings := []string{"", suffix}
			for i := range len(suffix) {
				endings = append(endings, suffix[:i+1]+"*") // as in cam_*
			}
			for _, ending := range endings {
				if ladder, ok := strings.CutSuffix(rule.Match, ending); ok {
					patterns = append(patterns, ladder)
				}
			}
		}
	}
	slices.Sort(patterns)
	return withOverlaps(slices.Compact(patterns))
}

// skippedGuards names the publish guards of a ladder that its rendition lacks. It names none if a rule that is
// just for the rendition says who may publish, as that is a choice and no oversight.
func (c *Config) skippedGuards(ladder, rendition string) (names []string) {
	l := c.For(ladder)
	r := c.For(rendition)
	if i := c.first(rendition, (*PathRule).covers); i < len(c.Paths) && !matches(c.Paths[i].Match, ladder) &&
		r.addsPublishGuard(&c.Rule) && r.addsPublishGuard(l) {
		return nil
	}
	otherWayIn := !r.HasPublishCredential() || r.adds(l, publishers, credential)
	for _, g := range guards {
		if g.against != publishers || !g.isSet(l) {
			continue
		}
		if g.method == credential && otherWayIn || g.method != credential && !g.isAsStrict(r, l) {
			names = append(names, g.name)
		}
	}
	if !l.GuardsPublishing() && r.OpenPublish && !r.has(publishers, credential|backEnd) {
		names = append(names, "generated key")
	}
	slices.Sort(names)
	return names
}

func (r *Rule) addsPublishGuard(to *Rule) bool { return r.adds(to, publishers, anyMethod&^denyList) }
