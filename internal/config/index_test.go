package config

import (
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
)

// chance draws from so few words that rules often overlap.
type chance struct{ *rand.Rand }

func (c chance) pick(words ...string) string { return words[c.IntN(len(words))] }

func (c chance) path(segments ...string) string {
	parts := make([]string, 1+c.IntN(3))
	for i := range parts {
		parts[i] = c.pick(segments...)
	}
	return strings.Join(parts, "/")
}

func (c chance) name() string {
	return c.path("a", "b", "ab", "a_hi", "b_lo", "a_hi_lo", "_hi", "ahi", "")
}

func (c chance) rule() (r Rule) {
	for range c.IntN(3) {
		r.Variants = append(r.Variants, c.pick("_hi", "_lo", "hi", "_hi_lo", "b"))
	}
	r.PublishKey = c.pick("", "", "", "ab", "a_hi/b")
	r.PlaySecret = c.pick("", "", "", "", "b_lo", "ahi")
	r.PublishUser = c.pick("", "", "", "anna", "ben")
	r.PublishPassword = c.pick("one", "two")
	return r
}

func (c chance) settings() *Config {
	settings := &Config{Rule: c.rule()}
	for range c.IntN(12) {
		match := c.path("a", "b", "ab", "a_hi", "b_lo", "*", "a*", "*_hi", "a*o", "*_*") + c.pick("", "", "", "/**")
		if c.IntN(40) == 0 {
			match = "**"
		}
		isRepeated := slices.ContainsFunc(settings.Paths, func(p PathRule) bool { return p.Match == match })
		if !isRepeated { // which no file can be
			settings.Paths = append(settings.Paths, PathRule{match, c.rule()})
		}
	}
	settings.index = newIndex(settings.Paths)
	return settings
}

func TestTheIndexAnswersAsAScanOfAllRulesDoes(t *testing.T) {
	for seed := range uint64(2000) {
		random := chance{rand.New(rand.NewPCG(seed, 0))}
		c := random.settings()
		scan := func(test func(PathRule) bool) int {
			if i := slices.IndexFunc(c.Paths, test); i >= 0 {
				return i
			}
			return len(c.Paths)
		}
		anyRule := func(test func(*Rule) bool) bool { return slices.ContainsFunc(c.Rules(), test) }
		same := func(what, of string, got, want any) {
			if got != want {
				t.Fatalf("seed %d: %s of %q is %v, want %v", seed, what, of, got, want)
			}
		}
		for range 30 {
			name := random.name()
			same("the rule", name, slices.Index(c.Rules(), c.For(name)),
				scan(func(p PathRule) bool { return p.covers(name) }))
			same("Names", name, c.Names(name), scan(func(p PathRule) bool { return p.Match == name }) < len(c.Paths))
			same("HoldsSecret", name, c.HoldsSecret(name), anyRule(func(r *Rule) bool {
				occurs := func(s string) bool { return s != "" && strings.Contains(name, s) }
				return slices.ContainsFunc(r.secrets(), occurs)
			}))
			same("IsPlaySecret", name, c.IsPlaySecret(name),
				name != "" && anyRule(func(r *Rule) bool { return r.PlaySecret == name }))
			same("HasUserIn", name, c.HasUserIn(name), c.For(name+"/name").PublishUser != "" ||
				scan(func(p PathRule) bool {
					inApp, _ := path.Match(strings.Split(p.Match, "/")[0], strings.Split(name, "/")[0])
					return inApp && p.PublishUser != ""
				}) < len(c.Paths))
		}
		same("HasPlaySecret", "", c.HasPlaySecret(), anyRule(func(r *Rule) bool { return r.PlaySecret != "" }))
		isLogin := func(r *Rule) bool { return r.PublishUser == "anna" && r.PublishPassword == "two" }
		same("the login", "anna", slices.ContainsFunc(c.RulesOfUser("anna"), isLogin), anyRule(isLogin))
		for _, later := range random.settings().Paths {
			same("the rule that hides", later.Match, c.first(later.Match, (*PathRule).hides),
				scan(func(p PathRule) bool { return p.hides(later.Match) }))
		}
	}
}

func TestNoOverlapOfTwoPatternsIsMissed(t *testing.T) {
	for seed := range uint64(2000) {
		var patterns []string
		for _, rule := range (chance{rand.New(rand.NewPCG(seed, 1))}).settings().Paths {
			if !rule.Literal() {
				patterns = appendNew(patterns, rule.Match)
			}
		}
		want := slices.Clone(patterns)
		for i, a := range patterns {
			for _, b := range patterns[:i] {
				if both := overlap(a, b); matches(a, both) && matches(b, both) {
					want = append(want, both)
				}
			}
		}
		got := withOverlaps(patterns)
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Fatalf("seed %d: %q, want %q", seed, got, want)
		}
	}
}

func TestFindingARuleTriesFewOfMany(t *testing.T) {
	for _, form := range []string{"live/user%d", "user%d/**", "live/user%d-*", "*/user%d"} {
		c := &Config{}
		for i := range 5000 {
			c.Paths = append(c.Paths, PathRule{fmt.Sprintf(form, i), Rule{Variants: []string{"_hi"}}})
		}
		c.index = newIndex(c.Paths)
		name := strings.NewReplacer("**", "cam", "*", "cam").Replace(fmt.Sprintf(form, 4321)) + "_hi"
		tried := 0
		found := c.first(name, func(p *PathRule, name string) bool {
			tried++
			return p.covers(name)
		})
		if found != 4321 || tried > 2 {
			t.Errorf("%s: found rule %d after trying %d", name, found, tried)
		}
	}
}

func TestAGeneratedKeyCountsAsASecret(t *testing.T) {
	c := &Config{Rule: Rule{OpenPublish: true}, Paths: []PathRule{{Match: "live/cam"}}}
	c.index = newIndex(c.Paths)
	filled := c.Clone()
	filled.FillPublishKeys(func() string { return "generated" })
	if !filled.HoldsSecret("live/generated") || c.HoldsSecret("live/generated") || filled.PublishKey != "" {
		t.Error("the key must be known to the clone alone, and be given to no open rule")
	}
}
