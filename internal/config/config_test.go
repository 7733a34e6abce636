package config_test

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"spillway/internal/config"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func load(t *testing.T, text string) (*config.Config, error) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "s.yaml")
	testkit.Check(t, os.WriteFile(file, []byte(text), 0o600))
	return config.Source{File: file}.Load()
}

const sample = `# Café
publish-key: 007
publish-password: |
  pässword
publish-user: no
record-roll-size: 1.5GiB
paths:
  - match: live/paid # a comment
    play-secret: "a # b"
    variants: [_720, _360]
  - match: live/open*
    open-publish: yes
  - match: deep/**
    grace: 1m
    play-deny: &office
      - 10.0.0.0/8
      - ::1
  - {match: "*/cam", publish-key: own, publish-deny: *office}
grace: 5s
`

func TestRules(t *testing.T) {
	c, err := load(t, sample)
	testkit.Check(t, err)
	if c.PublishKey != "007" || c.PublishUser != "no" || c.PublishPassword != "pässword" || c.RecordRollSize != 3<<29 {
		t.Errorf("values were not read as they are written: %+v", c.Rule)
	}
	for path, want := range map[string]int{
		"live/paid": 0, "live/paid_360": 0, "live/opening": 1, "deep/a": 2, "deep/a/b/c": 2, "deep/cam": 2,
		"live/cam":   3,
		"live/paid2": 4, "deep": 4, "a/b/cam": 4, "live/open/x": 4,
	} {
		if c.For(path) != c.Rules()[want] {
			t.Errorf("%s does not get rule %d", path, want)
		}
	}
	if paid := c.For("live/paid"); paid.PublishKey != "007" || paid.Grace != 5*time.Second ||
		paid.PlaySecret != "a # b" {
		t.Errorf("a rule does not inherit: %+v", paid)
	}
	if open := c.For("live/open"); open.PublishKey != "" || open.PublishUser != "" {
		t.Errorf("an open rule inherits credentials: %+v", open)
	}
	if ladder, rendition, ok := c.Ladder("live/paid_360"); ladder != "live/paid" || rendition != 1 || !ok {
		t.Errorf("the ladder is %q, rendition %d", ladder, rendition)
	}
	if len(c.For("live/cam").PublishDeny) != 2 {
		t.Error("an alias was not followed")
	}
}

func TestAsWindowsSavesIt(t *testing.T) {
	want, err := load(t, sample)
	testkit.Check(t, err)
	crlf := strings.ReplaceAll(sample, "\n", "\r\n")
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, err := unicode.UTF16(order, bom).NewEncoder().String(crlf)
		testkit.Check(t, err)
		return text
	}
	for name, text := range map[string]string{
		"BOM": "\uFEFF" + sample, "CRLF": crlf, "both, with no last line end": "\uFEFF" + strings.TrimSpace(crlf),
		"Ctrl-Z":               crlf + "\x1A",
		"UTF-16 LE":            utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16 LE, bare":      utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16 BE":            utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 BE, bare":      utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"a comment in Latin-1": strings.Replace(sample, "é", "\xE9", 1),
	} {
		if got, err := load(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s reads differently: %v", name, err)
		}
	}
}

func TestNothingMeansTheDefaults(t *testing.T) {
	for _, text := range []string{"", "\uFEFF", "# only this\n", "---\n", "paths:\n", "paths: []\n", "{}"} {
		if got, err := load(t, text); err != nil || !reflect.DeepEqual(got, config.Default()) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestErrorsGiveThePlaceAndTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"grace: 1s\npublish_key: s3cret": `:2:1: there is no setting "publish_key" here; did you ` +
			`mean "publish-key"?`,
		"\uFEFFgrace: 1s\r\n\r\nPath: []":     `:3:1: there is no setting "Path" here; did you mean "paths"?`,
		"paths:\n  - match: a\n    grase: 1s": `:3:5: there is no setting "grase" here; did you mean "grace"?`,
		"paths:\n  - match: a\n    http: off": `:3:5: there is no setting "http" here; it holds for the ` +
			`whole server`,
		"grace: 15":                             `:1:8: grace: "15" is not a time`,
		"hls-segment: 1h":                       `:1:14: hls-segment: it must be from 1s to 20s`,
		"max-viewers: -1":                       `:1:14: max-viewers: it must not be negative`,
		"max-viewers: many":                     `:1:14: max-viewers: "many" is not a whole number`,
		"demo: maybe":                           `:1:7: demo: it must be true or false`,
		"http: 8080":                            `:1:7: http: "8080" is not an address`,
		"record-max-size: 5 parsecs":            `:1:18: record-max-size: "5 parsecs" is not a size`,
		"play-allow:\n  - 10.0.0.1\n  - office": `:3:5: play-allow: "office" is not an address or a network`,
		"allowed-origins: example.com": `:1:18: allowed-origins: "example.com" is not a scheme ` +
			`and a host`,
		"on-play: ftp://host/s3cret":                 `:1:10: on-play: it must be a URL`,
		"play-secret:\ngrace: 1s":                    `play-secret: it has no value`,
		"play-secret: [s3cret]":                      `:1:14: play-secret: it must be one value`,
		"push: [rtmp://a/b/{name}]":                  `put a value that holds { in quotes`,
		"publish-key: {{ s3cret }}":                  `put a value that holds { in quotes`,
		"push:\n- server: rtmp://a/b\n  key: {name}": `:3:8: key: it must be one value; put a value that holds {`,
		"play-secret: *s3cret": `:1:14: play-secret: put a value that starts with * or ! ` +
			`in quotes`,
		"play-secret: “s3cret”":                      `:1:14: U+201C is a curly quote`,
		"play-secret: \"s3cret":                      `:1:14: `,
		"play-secret: s3cret\nplay-secret: s3cret2":  `:2:1: `,
		"paths:\n\t- match: a":                       `:2:`,
		"just words":                                 `:1:1: settings are expected here`,
		"grace: 1s\n---\ngrace: 2s":                  `only one YAML document`,
		"grace: 1s\nhttps: :443":                     `:2:1: https: it needs tls-cert and tls-key`,
		"webhook: http://host/s3cret":                `:1:1: webhook: it needs webhook-secret`,
		"paths:\n  live/cam: {}":                     `paths: it must be a list`,
		"paths:\n  - grace: 1s":                      `match: each of paths needs one`,
		"paths:\n  - match: /live":                   `:2:5: match: "/live" is not a path`,
		"paths:\n  - match: a/*\n  - match: a/b":     `:3:5: match: the rule for a/* above always wins`,
		"paths:\n  - match: a/**\n  - match: a/b/**": `:3:5: match: the rule for a/** above always wins`,
	} {
		_, err := load(t, text)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "s.yaml:") {
			t.Errorf("%q: %v, want %s", text, err, want)
		} else if strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: the error quotes a secret: %v", text, err)
		}
	}
}
