package config

import (
	"net/netip"
	"slices"
)

// guards lists the settings with which a rule keeps someone out. All that this package says of guards follows from it.
var guards = []guard{
	textGuard("publish-key", publishers, credential, func(r *Rule) string { return r.PublishKey }),
	textGuard("publish-secret", publishers, credential, func(r *Rule) string { return r.PublishSecret }),
	{
		name: "publish-user", companion: "publish-password", against: publishers, method: credential,
		isSet: func(r *Rule) bool { return r.PublishUser != "" },
		same: func(a, b *Rule) bool {
			return a.PublishUser == b.PublishUser && a.PublishPassword == b.PublishPassword
		},
	},
	textGuard("on-publish", publishers, backEnd, func(r *Rule) string { return r.OnPublish }),
	networkGuard("publish-allow", publishers, allowList, func(r *Rule) Networks { return r.PublishAllow }),
	networkGuard("publish-deny", publishers, denyList, func(r *Rule) Networks { return r.PublishDeny }),

	textGuard("play-secret", viewers, credential, func(r *Rule) string { return r.PlaySecret }),
	textGuard("on-play", viewers, backEnd, func(r *Rule) string { return r.OnPlay }),
	networkGuard("play-allow", viewers, allowList, func(r *Rule) Networks { return r.PlayAllow }),
	networkGuard("play-deny", viewers, denyList, func(r *Rule) Networks { return r.PlayDeny }),
	{
		name: "allowed-origins", against: viewers, method: allowList, isSet: (*Rule).LimitsSites,
		same: func(a, b *Rule) bool { return slices.Equal(a.AllowedOrigins, b.AllowedOrigins) },
	},

	// These do not decide who is admitted to a live stream, so they count only when a reload removes them.
	{name: "end-with-token", isSet: func(r *Rule) bool { return r.EndWithToken }},
	{name: "on-update", isSet: func(r *Rule) bool { return r.OnUpdate != "" }},
	{name: "hls-key-segments", isSet: func(r *Rule) bool { return r.HLSKeySegments > 0 }},
	{name: "recordings-public: false", isSet: func(r *Rule) bool { return !r.RecordingsPublic }},
	{name: "open-publish: false", isSet: func(r *Rule) bool { return !r.OpenPublish }},
	{name: "srt-passphrase", isSet: func(r *Rule) bool { return r.SRTPassphrase != "" }},
}

// serverGuards are those that no rule can have.
var serverGuards = map[string]func(*Server) bool{
	"admin-token":                 func(s *Server) bool { return s.AdminToken != "" },
	"max-connections":             func(s *Server) bool { return s.MaxConnections > 0 },
	"max-connections-per-address": func(s *Server) bool { return s.MaxConnectionsPerAddress > 0 },
	"max-viewers":                 func(s *Server) bool { return s.MaxViewers > 0 },
	"max-viewers-per-address":     func(s *Server) bool { return s.MaxViewersPerAddress > 0 },
	"max-publishers":              func(s *Server) bool { return s.MaxPublishers > 0 },
	"max-publishers-per-address":  func(s *Server) bool { return s.MaxPublishersPerAddress > 0 },
}

type guard struct {
	name string
	// companion is a second setting that is a part of the guard, or empty.
	companion string
	against   party
	method    method
	isSet     func(*Rule) bool
	// same reports whether two rules have one value for it. A guard that is against a party needs it.
	same func(a, b *Rule) bool
	// narrows, if set, reports whether a lets in no one whom b keeps out, though their values differ.
	narrows func(a, b *Rule) bool
}

type party uint8

const (
	publishers party = iota + 1
	viewers
)

// method is how a guard decides. Several make a set.
type method uint8

const (
	// credential is one of a publisher's ways in, of which any is enough. A CDN's secret stands in for a viewer's.
	credential method = 1 << iota
	// backEnd is asked about each name, but not about a CDN that has its secret.
	backEnd
	allowList
	denyList

	anyMethod = credential | backEnd | allowList | denyList
)

func textGuard(name string, against party, m method, value func(*Rule) string) guard {
	return guard{
		name: name, against: against, method: m,
		isSet: func(r *Rule) bool { return value(r) != "" },
		same:  func(a, b *Rule) bool { return value(a) == value(b) },
	}
}

func networkGuard(name string, against party, m method, value func(*Rule) Networks) guard {
	return guard{
		name: name, against: against, method: m,
		isSet: func(r *Rule) bool { return len(value(r)) > 0 },
		same:  func(a, b *Rule) bool { return slices.Equal(value(a), value(b)) },
		narrows: func(a, b *Rule) bool {
			if m == denyList {
				return within(value(b), value(a))
			}
			return len(value(a)) > 0 && within(value(a), value(b))
		},
	}
}

func within(inner, outer Networks) bool {
	return !slices.ContainsFunc(inner, func(in netip.Prefix) bool {
		holds := func(out netip.Prefix) bool { return out.Bits() <= in.Bits() && out.Contains(in.Addr()) }
		return !slices.ContainsFunc(outer, holds)
	})
}

func (g guard) isAsStrict(r, as *Rule) bool {
	return g.same(r, as) || g.narrows != nil && g.narrows(r, as)
}

func anyGuard(against party, methods method, test func(*guard) bool) bool {
	for i := range guards {
		if g := &guards[i]; g.against == against && g.method&methods != 0 && test(g) {
			return true
		}
	}
	return false
}

func (r *Rule) has(against party, methods method) bool {
	return anyGuard(against, methods, func(g *guard) bool { return g.isSet(r) })
}

// adds reports whether the rule has a guard that another lacks, or has with another value.
func (r *Rule) adds(to *Rule, against party, methods method) bool {
	return anyGuard(against, methods, func(g *guard) bool { return g.isSet(r) && !g.same(r, to) })
}

// GuardsPublishing reports whether the rule says who may publish.
func (r *Rule) GuardsPublishing() bool { return r.OpenPublish || r.has(publishers, credential|backEnd) }

// HasPublishCredential reports whether a publisher needs a key, a token or a password. Any one of them is enough.
func (r *Rule) HasPublishCredential() bool { return r.has(publishers, credential) }

// GuardsWatching reports whether the rule could refuse a viewer.
func (r *Rule) GuardsWatching() bool { return r.has(viewers, anyMethod) }

// AdmitsSameViewers reports whether two rules ask the same of a viewer.
func (r *Rule) AdmitsSameViewers(other *Rule) bool {
	return !r.adds(other, viewers, anyMethod) && !other.adds(r, viewers, anyMethod) &&
		(r.CDNSecret == other.CDNSecret || !r.has(viewers, credential|backEnd))
}

// AddsGuards reports whether a viewer who was admitted to a stream could be refused the media of another name.
func (c *Config) AddsGuards(streamPath, name string) bool {
	passed := c.For(streamPath)
	other := c.For(name)
	otherCDN := passed.CDNSecret != "" && passed.CDNSecret != other.CDNSecret
	return other.adds(passed, viewers, anyMethod) ||
		otherCDN && other.has(viewers, credential|backEnd) ||
		other.has(viewers, backEnd) && !c.IsRendition(name, streamPath)
}

// dropCredentials clears those of a publisher's credentials that are chosen by their names.
func (r *Rule) dropCredentials(chosen func(name string) bool) {
	for _, s := range settingsOf(r) {
		isChosen := func(g *guard) bool { return (g.name == s.name || g.companion == s.name) && chosen(g.name) }
		if anyGuard(publishers, credential, isChosen) {
			s.value.SetZero()
		}
	}
}
