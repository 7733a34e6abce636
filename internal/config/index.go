package config

import (
	"path"
	"slices"
	"strings"
)

// index answers questions about the rules of Paths in a time that does not grow with their number. It holds their
// positions and no pointers to them, so a clone can share it.
type index struct {
	exact map[string]int
	// patterns holds the rules with a *, in order, by their text before the first * and after the last.
	patterns map[ends][]int
	shapes   []shape // of those keys

	suffixes    textSet // of all variants
	secrets     textSet
	playSecrets map[string]bool
	logins      map[string][]int // by user: the first rule with each password
	passwords   map[[2]string]bool
	// loginApps and loginAppPatterns are the first segments of the rules that have a user.
	loginApps        map[string]bool
	loginAppPatterns []string
	alwaysOn         []string
}

type ends struct{ head, tail string }

// shape is the lengths of a head and a tail.
type shape struct{ head, tail int }

func endsOf(pattern string) ends {
	return ends{pattern[:strings.Index(pattern, "*")], pattern[strings.LastIndex(pattern, "*")+1:]}
}

// textSet can be searched for within a text, with one lookup for each length that its members have.
type textSet struct {
	has     map[string]bool
	inOrder []string
	lengths []int
}

func (s *textSet) add(text string) {
	if text == "" || s.has[text] {
		return
	}
	if s.has == nil {
		s.has = map[string]bool{}
	}
	s.has[text] = true
	s.inOrder = append(s.inOrder, text)
	s.lengths = appendNew(s.lengths, len(text))
}

func (s *textSet) occursIn(text string) bool {
	for _, length := range s.lengths {
		for end := length; end <= len(text); end++ {
			if s.has[text[end-length:end]] {
				return true
			}
		}
	}
	return false
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

func newIndex(rules []PathRule) *index {
	x := &index{
		exact: map[string]int{}, patterns: map[ends][]int{}, playSecrets: map[string]bool{},
		logins: map[string][]int{}, passwords: map[[2]string]bool{}, loginApps: map[string]bool{},
	}
	for i := range rules {
		x.add(i, &rules[i])
	}
	return x
}

// add must be given the rules in order.
func (x *index) add(position int, rule *PathRule) {
	if !rule.Literal() {
		key := endsOf(rule.Match)
		x.patterns[key] = append(x.patterns[key], position)
		x.shapes = appendNew(x.shapes, shape{len(key.head), len(key.tail)})
	} else if _, taken := x.exact[rule.Match]; !taken {
		x.exact[rule.Match] = position
	}
	for _, suffix := range rule.Variants {
		x.suffixes.add(suffix)
	}
	for _, secret := range rule.secrets() {
		x.secrets.add(secret)
	}
	if rule.PlaySecret != "" {
		x.playSecrets[rule.PlaySecret] = true
	}
	if rule.PublishUser != "" {
		x.addLogin(position, rule)
	}
	if rule.AlwaysOn {
		x.alwaysOn = append(x.alwaysOn, rule.Match)
	}
}

func (x *index) addLogin(position int, rule *PathRule) {
	if login := [2]string{rule.PublishUser, rule.PublishPassword}; !x.passwords[login] {
		x.passwords[login] = true
		x.logins[rule.PublishUser] = append(x.logins[rule.PublishUser], position)
	}
	app, _, _ := strings.Cut(rule.Match, "/")
	if strings.Contains(app, "*") && !x.loginApps[app] {
		x.loginAppPatterns = append(x.loginAppPatterns, app)
	}
	x.loginApps[app] = true
}

var emptyIndex = newIndex(nil)

// indexed makes an index anew each time for settings that were not read, but put together by hand.
func (c *Config) indexed() *index {
	switch {
	case c.index != nil:
		return c.index
	case len(c.Paths) == 0:
		return emptyIndex
	}
	return newIndex(c.Paths)
}

// first returns the position of the first of Paths that passes a test, or len(c.Paths). The test may pass only a rule
// that covers the path, as no other is sure to be tried.
func (c *Config) first(streamPath string, test func(*PathRule, string) bool) int {
	x := c.indexed()
	best := len(c.Paths)
	try := func(name string) {
		if i, ok := x.exact[name]; ok && i < best && test(&c.Paths[i], streamPath) {
			best = i
		}
		for _, s := range x.shapes {
			if s.head+s.tail > len(name) {
				continue
			}
			for _, i := range x.patterns[ends{name[:s.head], name[len(name)-s.tail:]}] {
				if i >= best || test(&c.Paths[i], streamPath) {
					best = min(best, i)
					break
				}
			}
		}
	}
	try(streamPath)
	for _, length := range x.suffixes.lengths {
		if cut := len(streamPath) - length; cut > 0 && x.suffixes.has[streamPath[cut:]] {
			try(streamPath[:cut])
		}
	}
	return best
}

// For returns the rule of the first entry that matches the path.
func (c *Config) For(streamPath string) *Rule {
	if i := c.first(streamPath, (*PathRule).covers); i < len(c.Paths) {
		return &c.Paths[i].Rule
	}
	return &c.Rule
}

// Names reports whether there is a rule for just this path.
func (c *Config) Names(streamPath string) bool {
	_, ok := c.indexed().exact[streamPath]
	return ok
}

// AlwaysOnPaths returns those that are pulled while nobody watches. The list must not be changed.
func (c *Config) AlwaysOnPaths() []string { return c.indexed().alwaysOn }

// suffixes returns the variants of all rules. One may come twice.
func (c *Config) suffixes() []string { return slices.Concat(c.indexed().suffixes.inOrder, c.Variants) }

// HasPlaySecret reports whether any path needs a token.
func (c *Config) HasPlaySecret() bool { return c.PlaySecret != "" || len(c.indexed().playSecrets) > 0 }

// IsPlaySecret reports whether the viewers' tokens of any path are signed with a secret.
func (c *Config) IsPlaySecret(secret string) bool {
	return secret != "" && secret == c.PlaySecret || c.indexed().playSecrets[secret]
}

// HoldsSecret reports whether any key, password or secret of the settings occurs in a text.
func (c *Config) HoldsSecret(text string) bool {
	holds := func(secret string) bool { return secret != "" && strings.Contains(text, secret) }
	return holds(c.AdminToken) || holds(c.WebhookSecret) || holds(c.ACMEEABSecret) ||
		slices.ContainsFunc(c.secrets(), holds) || c.indexed().secrets.occursIn(text)
}

func (r *Rule) secrets() []string {
	return []string{r.PublishKey, r.PublishSecret, r.PublishPassword, r.PlaySecret, r.CDNSecret, r.SRTPassphrase}
}

// RulesOfUser returns a rule for each password that a publish-user has.
func (c *Config) RulesOfUser(user string) (rules []*Rule) {
	for _, i := range c.indexed().logins[user] {
		rules = append(rules, &c.Paths[i].Rule)
	}
	if user != "" && user == c.PublishUser {
		rules = append(rules, &c.Rule)
	}
	return rules
}

// HasUserIn reports whether a stream of an app may have a publish-user.
func (c *Config) HasUserIn(app string) bool {
	x := c.indexed()
	first, _, _ := strings.Cut(app, "/")
	covers := func(pattern string) bool {
		matched, _ := path.Match(pattern, first) // patterns are checked as they load
		return matched
	}
	return x.loginApps[first] || slices.ContainsFunc(x.loginAppPatterns, covers) ||
		c.For(app+"/name").PublishUser != ""
}
