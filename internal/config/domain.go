package config

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// domainListeners are the defaults of a server that has a domain.
var domainListeners = map[string]string{"rtmp": ":1935", "rtmps": ":1936", "http": ":80", "https": ":443"}

// privateEndings are those for which no public authority issues.
var privateEndings = []string{"example", "internal", "invalid", "lan", "local", "localhost", "test"}

var dnsName = regexp.MustCompile(`(?i)^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?(\.|$))+$`)

// UsesACME reports whether the server gets its own certificate.
func (c *Config) UsesACME() bool { return len(c.Domain) > 0 && c.TLSCert == "" }

func checkDomain(text string) error {
	const maxLength = 250 // so that it fits in a file's name
	_, addrErr := netip.ParseAddr(text)
	switch {
	case addrErr == nil:
		return errors.New("it must be a DNS name, not an IP address")
	case strings.Contains(text, "*"):
		return errors.New("it cannot be a wildcard; list each name")
	case strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII }):
		return errors.New("write an international name in its xn-- form")
	case !dnsName.MatchString(text) || len(text) > maxLength:
		return errors.New("it must be a DNS name such as live.example.com, with no scheme, port or path")
	}
	return nil
}

// adoptDomain gives the names one spelling, and opens the listeners that have not been set.
func (c *Config) adoptDomain(isSet func(name string) bool) {
	if len(c.Domain) == 0 {
		return
	}
	var names []string
	for _, name := range c.Domain {
		if name = strings.ToLower(strings.TrimSuffix(name, ".")); !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	c.Domain = names
	for _, s := range settingsOf(c) {
		if address, ok := domainListeners[s.name]; ok && !isSet(s.name) {
			s.value.SetString(address)
		}
	}
}

// Base64URL rewrites any form of base64 as the one that ACME uses, which is safe in URLs and has no padding.
func Base64URL(text string) string {
	return strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(text)
}

func (c *Config) domainConflict() *conflict {
	_, keyErr := base64.RawURLEncoding.DecodeString(Base64URL(c.ACMEEABSecret))
	switch {
	case c.ACMEEABKeyID != "" && c.ACMEEABSecret == "":
		return &conflict{"acme-eab-key-id", "it needs acme-eab-secret"}
	case c.ACMEEABSecret != "" && c.ACMEEABKeyID == "":
		return &conflict{"acme-eab-secret", "it needs acme-eab-key-id"}
	case keyErr != nil:
		return &conflict{"acme-eab-secret", "it must be in base64, as the authority gave it"}
	case !c.UsesACME():
		return nil
	}
	if c.HTTP == Off && c.HTTPS == Off {
		return &conflict{"domain", "it needs the http or the https listener, where the authority checks the name"}
	}
	for _, name := range c.Domain {
		dot := strings.LastIndex(name, ".")
		if c.ACMEDirectory == Default().ACMEDirectory && (dot < 0 || slices.Contains(privateEndings, name[dot+1:])) {
			return &conflict{"domain", fmt.Sprintf("Let's Encrypt does not issue for the private name %s; set "+
				"acme-directory, or tls-cert and tls-key", name)}
		}
	}
	return nil
}

// closedDoors warns of listeners that keep a public server on loopback.
func (c *Config) closedDoors() (warnings []string) {
	if len(c.Domain) == 0 {
		return nil
	}
	for _, s := range settingsOf(c) {
		if open, ok := domainListeners[s.name]; ok {
			host, _, _ := net.SplitHostPort(s.value.String())
			if host == "localhost" || net.ParseIP(host).IsLoopback() {
				warnings = append(warnings, fmt.Sprintf("domain is set, but %s listens only on loopback; leave %[1]s "+
					"out to listen on %s", s.name, open))
			}
		}
	}
	return warnings
}
