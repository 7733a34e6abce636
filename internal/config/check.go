package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/mail"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// check applies the field's check tag. Errors quote no URL, which may hold a secret.
func (s setting) check() error {
	rule := s.tag.Get("check")
	switch value := s.value.Interface().(type) {
	case int:
		if value < 0 {
			return errors.New("it must not be negative")
		} else if rule == "uint16" && value > math.MaxUint16 {
			return fmt.Errorf("it must be at most %d", math.MaxUint16)
		}
	case Size:
		if rule == "memory" && value != 0 && value < 32e6 {
			return errors.New("it must be at least 32MB, with its unit")
		}
	case time.Duration:
		low, high, _ := strings.Cut(rule, "..")
		least, _ := time.ParseDuration(low) // the tags are constants
		most, _ := time.ParseDuration(high)
		if unset := value == 0 && s.tag.Get("default") == ""; !unset && (value < least || value > most) {
			return fmt.Errorf("it must be from %s to %s", low, high)
		}
	case string:
		if value != "" || s.tag.Get("default") != "" {
			return checkText(rule, value)
		}
	case Targets:
		for _, target := range value {
			if err := target.Check(); err != nil {
				return err
			}
		}
	case []string:
		for _, item := range value {
			if err := checkText(rule, item); err != nil {
				return err
			}
		}
	}
	return nil
}

var (
	word     = regexp.MustCompile(`^[\w.@~-]+$`)
	hostName = regexp.MustCompile(`^[\w.:%-]*$`)
)

func checkText(rule, text string) error {
	switch rule {
	case "":
	case "address":
		return checkAddress(text)
	case "host":
		if host, _, err := net.SplitHostPort(text); err == nil && host != "" {
			return checkAddress(text)
		} else if err == nil || !hostName.MatchString(text) {
			return errors.New("it must be a host, with or without a port")
		}
	case "domain":
		return checkDomain(text)
	case "email":
		if address, err := mail.ParseAddress(text); err != nil || address.Address != text {
			return errors.New("it must be an address such as you@example.com")
		}
	case "word", "suffix":
		if !word.MatchString(text) {
			return errors.New("it may hold only letters, digits and - _ . ~ @")
		}
	case "origin":
		if u, err := url.Parse(text); text != "*" && (err != nil || u.Scheme == "" || u.Host == "" || u.Path != "") {
			return fmt.Errorf("%q is not a scheme and a host, such as https://example.com", text)
		}
	case "source":
		return checkOrigin(text)
	case "passphrase":
		if len(text) < 10 || len(text) > 80 {
			return errors.New("it must have 10 to 80 characters")
		}
	case "site":
		if strings.ContainsAny(text, "?#@ ") {
			return errors.New("it must have no query and no user, as in https://example.com/video")
		}
		return CheckURL(text, "http", "https")
	case "alias":
		return checkAlias(text)
	case "redis":
		_, err := ParseRedis(text)
		return err
	default:
		list, isURL := strings.CutSuffix(rule, "://")
		if choices := strings.Split(list, "|"); isURL {
			return CheckURL(text, choices...)
		} else if !slices.Contains(choices, text) {
			return fmt.Errorf("it must be one of %s", strings.Join(choices, ", "))
		}
	}
	return nil
}

// CheckURL refuses a URL with no host, or with none of the schemes.
func CheckURL(text string, schemes ...string) error {
	if u, err := url.Parse(text); err != nil || u.Hostname() == "" || !slices.Contains(schemes, u.Scheme) {
		return fmt.Errorf("it must be a URL with a host, starting with %s://", strings.Join(schemes, ":// or "))
	}
	return nil
}

func checkAddress(text string) error {
	if text == Off {
		return nil
	}
	host, port, err := net.SplitHostPort(text)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || !hostName.MatchString(host) {
		return fmt.Errorf("%q is not an address such as 127.0.0.1:8080, :8080 or off", text)
	}
	return nil
}

func checkMatch(pattern string) error {
	_, err := path.Match(pattern, "")
	head, _ := strings.CutSuffix("/"+pattern, "/**")
	hasEmptySegment := slices.Contains(strings.Split(pattern, "/"), "")
	if err != nil || hasEmptySegment || strings.Contains(head, "**") || strings.ContainsAny(pattern, "?[\\ ") {
		return fmt.Errorf("%q is not a path such as live/cam, live/* or live/**", pattern)
	}
	return nil
}

// conflict is a fault that takes two settings to see. It is reported at the one that it names.
type conflict struct{ name, reason string }

func (c *Config) conflict() *conflict {
	switch {
	case c.TLSCert != "" && c.TLSKey == "":
		return &conflict{"tls-cert", "it needs tls-key"}
	case c.TLSKey != "" && c.TLSCert == "":
		return &conflict{"tls-key", "it needs tls-cert"}
	case c.RTMPS != Off && c.TLSCert == "" && !c.UsesACME():
		return &conflict{"rtmps", "it needs tls-cert and tls-key, or domain"}
	case c.HTTPS != Off && c.TLSCert == "" && !c.UsesACME():
		return &conflict{"https", "it needs tls-cert and tls-key, or domain"}
	case c.ProxyProtocol && len(c.TrustedProxies) == 0:
		return &conflict{"proxy-protocol", "it needs trusted-proxies"}
	case c.Webhook != "" && c.WebhookSecret == "":
		return &conflict{"webhook", "it needs webhook-secret"}
	case c.Redis != "" && c.HTTP == Off:
		return &conflict{"redis", "it needs the http listener, over which nodes talk"}
	case c.Redis != "" && c.Advertise == "" && everywhere(c.HTTP):
		return &conflict{"redis", "it needs --advertise, as the http listener has no specific address for other " +
			"nodes to use"}
	case c.ClusterTLS && c.Redis == "":
		return &conflict{"cluster-tls", "it needs redis; an edge gets TLS from an rtmps:// or https:// origin"}
	case c.sharedListener() != "":
		return &conflict{c.sharedListener(), "another listener has the same address"}
	case c.AlwaysOn:
		return &conflict{"always-on", "it belongs in a rule for one path"}
	}
	return cmp.Or(c.domainConflict(), c.Rule.conflict())
}

func everywhere(address string) bool {
	host, _, _ := net.SplitHostPort(address) // it has been checked
	return host == "" || net.ParseIP(host).IsUnspecified()
}

func (c *Config) sharedListener() (name string) {
	addresses := []string{c.RTMP, c.HTTP, c.Admin, c.RTMPS, c.HTTPS}
	for i, address := range addresses {
		if address != Off && !strings.HasSuffix(address, ":0") && slices.Index(addresses, address) < i {
			return []string{"rtmp", "http", "admin", "rtmps", "https"}[i]
		}
	}
	return ""
}

func (r *Rule) conflict() *conflict {
	const maxVariants = 16
	switch {
	case r.PublishUser != "" && r.PublishPassword == "":
		return &conflict{"publish-user", "it needs publish-password"}
	case r.PublishPassword != "" && r.PublishUser == "":
		return &conflict{"publish-password", "it needs publish-user"}
	case r.HLSTargetDuration != 0 && (r.HLSTargetDuration < r.HLSSegment.Round(time.Second) ||
		r.HLSTargetDuration%time.Second != 0):
		return &conflict{"hls-target-duration", "it must be whole seconds, and no less than hls-segment"}
	case len(r.Variants) > maxVariants:
		return &conflict{"variants", fmt.Sprintf("there may be at most %d", maxVariants)}
	}
	return nil
}

func (p *PathRule) conflict() *conflict {
	if p.AlwaysOn && (!p.Literal() || len(p.Origin) == 0) {
		return &conflict{"always-on", "it needs an origin, and a match with no *"}
	}
	return p.Rule.conflict()
}
