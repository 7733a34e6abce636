package auth

import (
	"cmp"
	"context"
	"net/url"
	"slices"
	"time"

	"spillway/internal/access/clients"
	"spillway/internal/config"
)

// admission is what the guards have found of one client so far.
type admission struct {
	request Request
	path    string // the stream to use, which a hook may have changed
	id      uint64 // of a client that is listed, or that a hook was told of

	tokens  []string  // that proved something
	subject string    // of the first that has one
	ends    time.Time // when the first expires whose rule has end-with-token

	// The rest is a viewer's.
	passed   []string // the names whose guards it has passed, besides the request's
	hooked   bool     // a back end reads the query
	query    string   // what its next requests must carry
	audience Audience
	visits   []*visit // of one that is not connected, for each name with hooks; the first counts against the limits
}

func (a *admission) client(r Request, kind clients.Kind, streamPath string) clients.Client {
	return clients.Client{
		ID: a.id, Subject: a.subject, Kind: kind, Protocol: r.Protocol, Path: streamPath, Address: r.Address,
		Agent: clients.ShortAgent(r.Agent), Disconnect: r.Disconnect,
	}
}

// Audience says who else may be given the answer to a request.
type Audience struct {
	// Private means that it was allowed because of who asked, so no cache may share it.
	Private bool
	// Sites is what allowed-origins made of the page that asks.
	Sites Verdict
}

// admit checks the path that was asked for, and the one that a hook gives in its place.
func (v *Viewer) admit(ctx context.Context) error {
	settings := v.gate.Config()
	r := &v.request
	rule := settings.For(r.Path)
	err := checkRequest(*r)
	if err == nil {
		err = v.check(settings, rule, r.Path)
	}
	if err != nil || fromCDN(rule, r) {
		return err
	}
	call := callFor(clients.Viewer, rule)
	if call.isEmpty() && settings.MaxViewers == 0 && settings.MaxViewersPerAddress == 0 {
		return nil
	}
	renamed, err := v.askAbout(ctx, r.Path, call)
	if err != nil {
		return err
	}
	v.path = renamed
	return v.pass(ctx, settings, renamed)
}

// passAll has a viewer pass the guards of the other names that the media has.
func (v *Viewer) passAll(ctx context.Context, names []string) error {
	for _, name := range names {
		if err := v.pass(ctx, v.gate.Config(), name); err != nil {
			return v.refuse(err)
		}
	}
	return nil
}

// passPulled is passAll for a stream that would have to be pulled, so that a refused viewer starts no pull.
func (v *Viewer) passPulled(ctx context.Context) error {
	settings := v.gate.Config()
	if len(settings.For(v.path).Origin) == 0 || v.gate.media.IsLive(v.path) {
		return nil
	}
	return v.passAll(ctx, settings.PulledNames(v.path))
}

func (v *Viewer) pass(ctx context.Context, settings *config.Config, name string) error {
	if name == v.request.Path || slices.Contains(v.passed, name) {
		return nil
	}
	rule := settings.For(name)
	if err := v.check(settings, rule, name); err != nil {
		return err
	}
	if rule.OnPlay != "" && !fromCDN(rule, &v.request) && !v.vouchedFor(settings, name) {
		if allowed, err := v.askAbout(ctx, name, callFor(clients.Viewer, rule)); err != nil {
			return err
		} else if allowed != name {
			return forbidden("the back end sends viewers of this stream to another")
		}
	}
	v.passed = append(v.passed, name)
	if v.connection != nil {
		v.endWithToken(&v.admission)
	}
	return nil
}

// vouchedFor reports whether a name's back end has in effect allowed it already:
// it chose that name itself, or allowed the ladder that the name is a rendition of.
func (v *Viewer) vouchedFor(settings *config.Config, name string) bool {
	asked := func(earlier string) bool {
		rule := settings.For(earlier)
		return rule.OnPlay == settings.For(name).OnPlay && !fromCDN(rule, &v.request)
	}
	isAskedLadder := func(earlier string) bool { return settings.IsRendition(name, earlier) && asked(earlier) }
	return name == v.path && asked(v.request.Path) ||
		isAskedLadder(v.request.Path) || slices.ContainsFunc(v.passed, isAskedLadder)
}

// askAbout puts one name to its hooks, and returns the path that they allow.
func (v *Viewer) askAbout(ctx context.Context, name string, call hookCall) (string, error) {
	r := v.request
	r.Path = name
	if v.connection != nil {
		return v.gate.consult(ctx, &v.session, v.id, r, call)
	}
	visit, err := v.gate.visit(ctx, &v.admission, r, call)
	if err != nil {
		return "", err
	}
	v.visits = append(v.visits, visit)
	v.id = visit.client.ID
	return visit.allowed, nil
}

// check applies those of a name's guards that need no back end.
func (v *Viewer) check(settings *config.Config, rule *config.Rule, name string) error {
	r := &v.request
	audience := &v.audience
	if rule.LimitsSites() {
		audience.Sites = max(audience.Sites, r.Site.judge(rule.AllowedOrigins, r.Path))
		if audience.Sites == Refused {
			return forbidden("pages of this site may not play the stream")
		}
		audience.Private = audience.Private || audience.Sites == Personal
	}
	if err := checkAddress(r.Address, rule.PlayAllow, rule.PlayDeny); err != nil {
		return err
	}
	cdn := fromCDN(rule, r)
	// A list that has judged the CDN's own address says nothing of any one viewer.
	if len(rule.PlayAllow)+len(rule.PlayDeny) > 0 && (!cdn || r.Forwarded) {
		audience.Private = true
	}
	if cdn {
		return nil
	}
	if rule.PlaySecret != "" {
		token, err := findToken(r.Query["token"], rule.PlaySecret, func(granted string) bool {
			return granted == name || granted == r.Path || granted == v.path || settings.IsRendition(name, granted) &&
				slices.Contains(v.passed, granted)
		})
		if err != nil {
			return err
		}
		v.carry(token.text)
		v.note(token, rule)
	} else if token := r.Query.Get("token"); token != "" && len(rule.Variants) > 0 && settings.HasPlaySecret() {
		v.carry(token) // a rendition that needs it may join later
	}
	v.hooked = v.hooked || rule.OnPlay != ""
	if v.hooked || len(v.tokens) > 0 {
		audience.Private = true
		if v.connection == nil {
			v.query = v.carriedQuery()
		}
	}
	return nil
}

func (a *admission) note(token Token, rule *config.Rule) {
	a.subject = cmp.Or(a.subject, token.Subject)
	if rule.EndWithToken && (a.ends.IsZero() || token.Expires.Before(a.ends)) {
		a.ends = token.Expires
	}
}

func (v *Viewer) carry(token string) {
	if !slices.Contains(v.tokens, token) {
		v.tokens = append(v.tokens, token)
	}
}

// carriedQuery holds no more than the guards need.
func (v *Viewer) carriedQuery() string {
	carried := url.Values{}
	for name, values := range v.request.Query {
		if v.hooked && !isDirective(name) {
			carried[name] = values
		}
	}
	if !v.hooked {
		carried["token"] = v.tokens
	}
	return carried.Encode()
}
