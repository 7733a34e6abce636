package config_test

import (
	"fmt"
	"strings"
	"testing"

	"spillway/internal/config"
	"spillway/internal/testing/testkit"
)

func TestADomainOpensTheListenersThatAreNotSet(t *testing.T) {
	for text, want := range map[string]string{
		"domain: A.example.com.":                           "[a.example.com] :1935 :1936 :80 :443 127.0.0.1:8081",
		"{domain: [a.io, b.io, A.io], rtmp: off}":          "[a.io b.io] off :1936 :80 :443 127.0.0.1:8081",
		"{domain: a.io, http: '127.0.0.1:8080'}":           "[a.io] :1935 :1936 127.0.0.1:8080 :443 127.0.0.1:8081",
		"{domain: a.local, tls-cert: c, tls-key: k}":       "[a.local] :1935 :1936 :80 :443 127.0.0.1:8081",
		"{domain: box, acme-directory: 'https://ca.test'}": "[box] :1935 :1936 :80 :443 127.0.0.1:8081",
		"domain: []": "[] 127.0.0.1:1935 off 127.0.0.1:8080 off 127.0.0.1:8081",
	} {
		c, err := load(t, text)
		testkit.Check(t, err)
		if got := fmt.Sprintln(c.Domain, c.RTMP, c.RTMPS, c.HTTP, c.HTTPS, c.Admin); got != want+"\n" {
			t.Errorf("%s gave %s", text, got)
		}
	}
	source := config.Source{Names: []string{"domain", "rtmp"}, Defaults: map[string]string{"http": ":8080"}}
	source.Given.Domain, source.Given.RTMP = []string{"a.io"}, "127.0.0.1:1935"
	r, err := source.Read()
	testkit.Check(t, err)
	if r.HTTP != ":80" || len(r.Warnings) != 1 || !strings.Contains(r.Warnings[0], "rtmp listens only on loopback") {
		t.Errorf("in the image, http is %s, with the warnings %q", r.HTTP, r.Warnings)
	}
}

func TestBadDomains(t *testing.T) {
	for text, want := range map[string]string{
		"domain: https://a.io":                       "no scheme, port or path",
		"domain: a.io:443":                           "no scheme, port or path",
		"domain: a..io":                              "a DNS name",
		"domain: ../a":                               "a DNS name",
		"domain: a_b.io":                             "a DNS name",
		"domain: " + strings.Repeat("a", 64):         "a DNS name",
		"domain: 192.0.2.1":                          "not an IP address",
		"domain: '*.a.io'":                           "wildcard",
		"domain: bücher.de":                          "xn--",
		"domain: localhost":                          "private name",
		"domain: [a.io, live.test]":                  "private name live.test",
		"{domain: a.io, http: off, https: off}":      "it needs the http or the https listener",
		"{domain: a.io, rtmps: ':443'}":              "the same address",
		"acme-directory: http://ca.test":             "starting with https://",
		"acme-email: Me <me@a.io>":                   "you@example.com",
		"acme-eab-key-id: a":                         "it needs acme-eab-secret",
		"acme-eab-secret: YQ==":                      "it needs acme-eab-key-id",
		"{acme-eab-key-id: a, acme-eab-secret: '?'}": "base64",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v", text, err)
		}
	}
}
