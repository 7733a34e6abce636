package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 4 << 20

// document is a YAML file. Errors quote none of its lines, which hold secrets.
type document struct {
	name    string
	text    []byte
	empty   bool // it holds no more than comments
	anchors map[string]ast.Node

	warnings []string
}

type entry struct {
	name       string
	key, value ast.Node
}

func (d *document) errorAt(node ast.Node, format string, args ...any) error {
	at := node.GetToken().Position
	return fmt.Errorf("%s:%d:%d: %s", d.name, at.Line, at.Column, fmt.Sprintf(format, args...))
}

// warn does nothing if there is no doubt.
func (d *document) warn(node ast.Node, doubt string) {
	if doubt != "" {
		d.warnings = append(d.warnings, d.errorAt(node, "%s", doubt).Error())
	}
}

// plainText undoes what editors add: a byte order mark, UTF-16, other line
// ends, and the end-of-file mark of DOS.
func plainText(data []byte) ([]byte, error) {
	fallback := unicode.UTF8
	if len(data) >= 2 && data[0] != 0 && data[1] == 0 {
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	} else if len(data) >= 2 && data[0] == 0 {
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(fallback.NewDecoder()), data)
	text := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\uFEFF", "").Replace(string(data))
	return []byte(strings.TrimRight(text, "\x1A")), err
}

func (d *document) read() ([]entry, error) {
	file, err := os.Open(d.name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if len(data) > maxFileSize {
		err = errors.New("it is larger than 4 MiB")
	} else if err == nil {
		data, err = plainText(data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", d.name, err)
	}
	if err := d.checkCharacters(data); err != nil {
		return nil, err
	}
	d.text = data
	parsed, err := parser.ParseBytes(data, 0)
	if syntax, ok := errors.AsType[yaml.Error](err); ok && syntax.GetToken() != nil {
		at := syntax.GetToken().Position
		return nil, fmt.Errorf("%s:%d:%d: %s%s", d.name, at.Line, at.Column, syntax.GetMessage(), d.braceHint(at.Line))
	} else if err != nil {
		return nil, fmt.Errorf("%s: it is not YAML", d.name)
	}
	docs := slices.DeleteFunc(parsed.Docs, func(doc *ast.DocumentNode) bool { return isEmpty(doc.Body) })
	if d.empty = len(docs) == 0; d.empty {
		return nil, nil
	}
	if len(docs) > 1 {
		return nil, d.errorAt(docs[1].Body, "only one YAML document is read; remove the ---")
	}
	d.anchors = map[string]ast.Node{}
	for _, node := range ast.Filter(ast.AnchorType, docs[0].Body) {
		if anchor, ok := node.(*ast.AnchorNode); ok {
			d.anchors[anchor.Name.GetToken().Value] = anchor.Value
		}
	}
	return d.entries(docs[0].Body)
}

// bracedWord is what YAML takes for a mapping, where {name} or a template's {{ key }} was meant as text.
var bracedWord = regexp.MustCompile(`\{ *[\w.]+ *\}`)

// braceHint gives the cure for an error on a line, if braces are its likely cause.
func (d *document) braceHint(line int) string {
	if lines := bytes.Split(d.text, []byte("\n")); line > 0 && line <= len(lines) && bracedWord.Match(lines[line-1]) {
		return "; put a value that holds { in quotes"
	}
	return ""
}

// checkCharacters refuses those that would make a value differ from how it looks.
func (d *document) checkCharacters(data []byte) error {
	for number, line := range bytes.Split(data, []byte("\n")) {
		line, _, _ = bytes.Cut(append([]byte{' '}, line...), []byte(" #"))
		for column, r := range []rune(string(line)) {
			if strings.ContainsRune("\uFFFD\u00A0\u200B\u202F\u2018\u2019\u201C\u201D\x00", r) {
				return fmt.Errorf("%s:%d:%d: %U is a curly quote, an odd space or not UTF-8; type it again, or "+
					"escape it inside double quotes",
					d.name, number+1, column, r)
			}
		}
	}
	return nil
}

func isEmpty(node ast.Node) bool {
	return node == nil || node.Type() == ast.NullType || node.Type() == ast.CommentType
}

func (d *document) resolve(node ast.Node) ast.Node {
	switch n := node.(type) {
	case *ast.AnchorNode:
		return n.Value
	case *ast.AliasNode:
		if value := d.anchors[n.Value.GetToken().Value]; value != nil {
			return value
		}
	}
	return node
}

func (d *document) entries(node ast.Node) (entries []entry, _ error) {
	mapping, ok := d.resolve(node).(ast.MapNode)
	if !ok {
		return nil, d.errorAt(node, `settings are expected here, each like "name: value"`)
	}
	for pairs := mapping.MapRange(); pairs.Next(); {
		entries = append(entries, entry{pairs.Key().GetToken().Value, pairs.Key(), pairs.Value()})
	}
	return entries, nil
}

func (d *document) apply(entries []entry, settings []setting, otherNames ...string) error {
	for _, e := range entries {
		i := slices.IndexFunc(settings, func(s setting) bool { return s.name == e.name })
		if i < 0 {
			return d.errorAt(e.key, "there is no setting %.40q here%s", e.name,
				suggestion(e.name, settings, otherNames))
		}
		s, items := settings[i], []ast.Node{d.resolve(e.value)}
		if list, ok := items[0].(*ast.SequenceNode); ok && s.isList() {
			items = list.Values
		}
		s.value.SetZero()
		for _, item := range items {
			if err := d.readItem(item, s); err != nil {
				return err
			}
		}
		d.warn(e.key, s.doubt())
	}
	return nil
}

// readItem sets a setting, or adds to a list.
func (d *document) readItem(item ast.Node, s setting) error {
	var err error
	if _, isMapping := d.resolve(item).(ast.MapNode); isMapping {
		if done, err := d.readMapping(item, s); err != nil {
			return err
		} else if !done {
			return d.errorAt(item, "%s: it must be one value%s", s.name, d.braceHint(item.GetToken().Position.Line))
		}
	} else if text, notScalar := scalar(d.resolve(item)); notScalar != nil {
		err = notScalar
	} else {
		err = s.set(text)
	}
	if err == nil {
		err = s.check()
	}
	if err != nil {
		return d.errorAt(item, "%s: %v", s.name, err)
	}
	return nil
}

// readMapping reports whether the setting takes one.
func (d *document) readMapping(item ast.Node, s setting) (bool, error) {
	entries, err := d.entries(item)
	if targets, ok := s.value.Addr().Interface().(*Targets); ok && err == nil {
		var target Target
		err = d.apply(entries, settingsOf(&target))
		*targets = append(*targets, target)
		return true, err
	}
	if s.tag.Get("check") != "alias" || err != nil {
		return false, err
	}
	for _, e := range entries {
		app, _ := scalar(d.resolve(e.value)) // the check refuses an empty one
		err = cmp.Or(err, s.set(e.name+"="+app))
	}
	return true, err
}

func scalar(node ast.Node) (string, error) {
	switch n := node.(type) {
	case *ast.NullNode:
		// A lost secret must not let everyone in.
		return "", errors.New(`it has no value; write "" or [] if that is meant`)
	case *ast.LiteralNode:
		return strings.TrimSuffix(n.Value.Value, "\n"), nil
	case *ast.AliasNode, *ast.TagNode:
		return "", errors.New("put a value that starts with * or ! in quotes")
	case ast.ScalarNode:
		return n.GetToken().Value, nil
	}
	return "", errors.New("it must be one value")
}

func suggestion(name string, settings []setting, names []string) string {
	for _, s := range settings {
		names = append(names, s.name)
	}
	if slices.Contains(names, "match") && isGeneral(name) {
		return "; it holds for the whole server, so move it out of paths"
	}
	if best := closest(strings.ToLower(name), names); best != "" {
		return fmt.Sprintf("; did you mean %q?", best)
	}
	return ""
}

// isGeneral reports whether a setting can be given for the whole server.
func isGeneral(name string) bool {
	return slices.ContainsFunc(settingsOf(&Config{}), func(s setting) bool { return s.name == name })
}

// closest returns the name that another is probably a misspelling of, if any.
func closest(name string, names []string) string {
	distance := func(to string) int { return levenshtein.ComputeDistance(name[:min(len(name), 64)], to) }
	best := slices.MinFunc(names, func(a, b string) int { return distance(a) - distance(b) })
	if distance(best) > max(2, len(strings.TrimPrefix(best, "SPILLWAY_"))/3) {
		return ""
	}
	return best
}
