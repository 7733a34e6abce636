package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/goccy/go-yaml/ast"
)

// Source is where settings come from. Flags win over the environment, which
// wins over the file.
type Source struct {
	// File may be empty.
	File string
	// Given holds what the flags and the environment set, which Names lists.
	Given Config
	Names []string
	// Defaults replaces the built-in ones, by the setting's name. See [DefaultsFrom].
	Defaults map[string]string
	// Environment is searched for misspelt variables.
	Environment []string
}

// DefaultsFrom reads variables such as SPILLWAY_DEFAULT_HTTP. They are for an
// image or a package, whose own values must give way to the user's file.
func DefaultsFrom(getenv func(string) string) map[string]string {
	defaults := map[string]string{}
	for _, s := range settingsOf(&Config{}) {
		if text := getenv(defaultVariable(s.name)); text != "" {
			defaults[s.name] = text
		}
	}
	return defaults
}

func defaultVariable(name string) string {
	return variable("default-" + name)
}

// Reading is the settings as they were read once.
type Reading struct {
	*Config
	// Warnings tell of what is valid, but may not do what was meant.
	Warnings []string

	text  []byte // of the file
	empty bool
}

// Load is Read for a caller that wants only the settings.
func (s Source) Load() (*Config, error) {
	r, err := s.Read()
	if err != nil {
		return nil, err
	}
	return r.Config, nil
}

func (s Source) defaults() (*Config, error) {
	c := Default()
	for _, setting := range settingsOf(c) {
		if text, ok := s.Defaults[setting.name]; ok {
			if err := cmp.Or(setting.set(text), setting.check()); err != nil {
				return nil, fmt.Errorf("%s: %w", defaultVariable(setting.name), err)
			}
		}
	}
	return c, nil
}

// Read reads the file anew. An error names the place and the cause.
func (s Source) Read() (*Reading, error) {
	c, err := s.defaults()
	if err != nil {
		return nil, err
	}
	doc := &document{name: s.File}
	var top []entry
	if s.File != "" {
		if top, err = doc.read(); err != nil {
			return nil, err
		}
	}
	r := &Reading{Config: c, text: doc.text, empty: doc.empty}
	if r.empty {
		r.Warnings = append(r.Warnings, s.File+" holds no settings")
	}
	var paths ast.Node
	if i := indexOf(top, "paths"); i >= 0 {
		paths = top[i].value
		top = slices.Delete(top, i, i+1)
	}
	if err := doc.apply(top, settingsOf(c), "paths"); err != nil {
		return nil, err
	}
	s.Given.Origin = rejoin(s.Given.Origin)
	given := settingsOf(&s.Given)
	for i, setting := range settingsOf(c) {
		if slices.Contains(s.Names, setting.name) {
			if at := indexOf(top, setting.name); at >= 0 && !setting.equals(given[i]) {
				const overridden = "%s has no effect here, since a flag or an environment variable sets it too"
				r.Warnings = append(r.Warnings, doc.errorAt(top[at].key, overridden, setting.name).Error())
			}
			top = slices.DeleteFunc(top, func(e entry) bool { return e.name == setting.name })
			setting.value.Set(given[i].value)
			if err := setting.check(); err != nil {
				return nil, fmt.Errorf("--%s: %w", setting.name, err)
			}
			if doubt := setting.doubt(); doubt != "" {
				r.Warnings = append(r.Warnings, "--"+doubt)
			}
		}
	}
	c.adoptDomain(func(name string) bool { return slices.Contains(s.Names, name) || indexOf(top, name) >= 0 })
	if fault := c.conflict(); fault != nil {
		return nil, doc.blame(fault, top, nil)
	}
	if err := doc.loadPaths(c, paths); err != nil {
		return nil, err
	}
	r.Warnings = slices.Concat(r.Warnings, doc.warnings, strayVariables(s.Environment),
		c.closedDoors(), c.openTwins(), c.openRenditions())
	return r, nil
}

func (d *document) blame(fault *conflict, entries []entry, around ast.Node) error {
	if i := indexOf(entries, fault.name); i >= 0 {
		around = entries[i].key
	}
	if around == nil {
		return fmt.Errorf("--%s: %s", fault.name, fault.reason)
	}
	return d.errorAt(around, "%s: %s", fault.name, fault.reason)
}

func (d *document) loadPaths(c *Config, node ast.Node) error {
	node = d.resolve(node)
	if isEmpty(node) {
		return nil
	}
	list, ok := node.(*ast.SequenceNode)
	if !ok {
		return d.errorAt(node, `paths: it must be a list, whose items start with "- match:"`)
	}
	if len(list.Values) > 0 {
		c.index = newIndex(nil)
	}
	for _, item := range list.Values {
		rule, err := d.loadRule(c, item)
		if err != nil {
			return err
		}
		c.index.add(len(c.Paths), &rule)
		c.Paths = append(c.Paths, rule)
	}
	return nil
}

func (d *document) loadRule(c *Config, node ast.Node) (PathRule, error) {
	entries, err := d.entries(node)
	if err != nil {
		return PathRule{}, err
	}
	read := struct {
		Match string `name:"match"`
		Rule
	}{Rule: c.Rule}
	if err := d.apply(entries, settingsOf(&read)); err != nil {
		return PathRule{}, err
	}
	// A rule that opens its paths inherits no credential, but keeps any of its own.
	if read.OpenPublish && indexOf(entries, "open-publish") >= 0 {
		read.dropCredentials(func(name string) bool { return indexOf(entries, name) < 0 })
	}
	rule := PathRule(read)
	if fault := cmp.Or(rule.badMatch(c), rule.conflict()); fault != nil {
		return PathRule{}, d.blame(fault, entries, node)
	}
	d.warn(entries[indexOf(entries, "match")].key, c.doubtMatch(rule.Match))
	return rule, nil
}

func (p *PathRule) badMatch(above *Config) *conflict {
	if p.Match == "" {
		return &conflict{"match", "each of paths needs one"}
	}
	if err := checkMatch(p.Match); err != nil {
		return &conflict{"match", err.Error()}
	}
	if i := above.first(p.Match, (*PathRule).hides); i < len(above.Paths) {
		const reason = "the rule for %s above always wins; put this one first"
		return &conflict{"match", fmt.Sprintf(reason, above.Paths[i].Match)}
	}
	return nil
}

// hides reports whether the rule covers all that a later pattern would.
func (p *PathRule) hides(pattern string) bool {
	if strings.HasSuffix(pattern, "**") && !strings.HasSuffix(p.Match, "**") {
		return false
	}
	return p.covers(pattern)
}

func indexOf(entries []entry, name string) int {
	return slices.IndexFunc(entries, func(e entry) bool { return e.name == name })
}
