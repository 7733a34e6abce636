package config

import (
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
}

// Load reads the file anew. An error names the place and the cause.
func (s Source) Load() (*Config, error) {
	c, doc := Default(), &document{name: s.File}
	var top []entry
	if s.File != "" {
		var err error
		if top, err = doc.read(); err != nil {
			return nil, err
		}
	}
	var paths ast.Node
	if i := slices.IndexFunc(top, func(e entry) bool { return e.name == "paths" }); i >= 0 {
		paths, top = top[i].value, slices.Delete(top, i, i+1)
	}
	if err := doc.apply(top, settingsOf(c), "paths"); err != nil {
		return nil, err
	}
	given := settingsOf(&s.Given)
	for i, setting := range settingsOf(c) {
		if slices.Contains(s.Names, setting.name) {
			top = slices.DeleteFunc(top, func(e entry) bool { return e.name == setting.name })
			setting.value.Set(given[i].value)
			if err := setting.check(); err != nil {
				return nil, fmt.Errorf("--%s: %w", setting.name, err)
			}
		}
	}
	if fault := c.conflict(); fault != nil {
		return nil, doc.blame(fault, top, nil)
	}
	if err := doc.loadPaths(c, paths); err != nil {
		return nil, err
	}
	return c, nil
}

func (d *document) blame(fault *conflict, entries []entry, around ast.Node) error {
	if i := slices.IndexFunc(entries, func(e entry) bool { return e.name == fault.name }); i >= 0 {
		around = entries[i].key
	}
	if around == nil {
		return fmt.Errorf("--%s: %s", fault.name, fault.reason)
	}
	return d.errorAt(around, "%s: %s", fault.name, fault.reason)
}

func (d *document) loadPaths(c *Config, node ast.Node) error {
	if node = d.resolve(node); isEmpty(node) {
		return nil
	}
	list, ok := node.(*ast.SequenceNode)
	if !ok {
		return d.errorAt(node, `paths: it must be a list, whose items start with "- match:"`)
	}
	for _, item := range list.Values {
		entries, err := d.entries(item)
		if err != nil {
			return err
		}
		rule := struct {
			Match string `name:"match"`
			Rule
		}{Rule: c.Rule}
		if err := d.apply(entries, settingsOf(&rule)); err != nil {
			return err
		}
		p := PathRule(rule)
		fault := p.conflict()
		if err := checkMatch(p.Match); p.Match == "" {
			fault = &conflict{"match", "each of paths needs one"}
		} else if err != nil {
			fault = &conflict{"match", err.Error()}
		} else if i := slices.IndexFunc(c.Paths, p.hiddenBy); i >= 0 {
			fault = &conflict{"match", fmt.Sprintf("the rule for %s above always wins; put this one first", c.Paths[i].Match)}
		}
		if fault != nil {
			return d.blame(fault, entries, item)
		}
		c.Paths = append(c.Paths, p)
	}
	return nil
}

func (p PathRule) hiddenBy(earlier PathRule) bool {
	return earlier.Match == p.Match || !strings.HasSuffix(p.Match, "**") && matches(earlier.Match, p.Match)
}
