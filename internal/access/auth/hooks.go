package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"spillway/internal/access/clients"
	"spillway/internal/config"
)

const (
	hookTimeout = 5 * time.Second
	// maxHookCalls bounds the connections of one pool to a back end.
	maxHookCalls = 256
	// A form has no more of these headers than browsers send.
	maxAgent, maxReferer = 1 << 10, 4 << 10
)

// hookCall is the back ends for one kind of client.
type hookCall struct {
	name, ask, ownDone, anyDone, update string
	interval                            time.Duration // of updates
	srs                                 bool
}

func (c hookCall) isEmpty() bool { return c.ask == "" && !c.follows() }

// follows reports whether a back end hears of the client again.
func (c hookCall) follows() bool { return c.ownDone != "" || c.anyDone != "" || c.update != "" }

func callFor(kind clients.Kind, rule *config.Rule) hookCall {
	call := hookCall{"play", rule.OnPlay, rule.OnPlayDone, rule.OnDone, rule.OnUpdate, rule.UpdateInterval,
		rule.HookFormat == "srs"}
	if kind == clients.Publisher {
		call.name, call.ask, call.ownDone = "publish", rule.OnPublish, rule.OnPublishDone
	}
	return call
}

// hookPool is the connections and the queue of one kind of client's hooks.
type hookPool struct {
	// transport is used bare: a client would follow a Location, or refuse one that is not a URL.
	transport    *http.Transport
	notices      noticeQueue
	slashWarning rate.Sometimes
}

func newHookPool() *hookPool {
	return &hookPool{
		transport: &http.Transport{
			MaxConnsPerHost: maxHookCalls, MaxIdleConnsPerHost: 16, IdleConnTimeout: time.Second,
		},
		slashWarning: rate.Sometimes{Interval: time.Minute},
	}
}

// poolFor counts a finished recording as its publisher's.
func (g *Gate) poolFor(call hookCall) *hookPool {
	if call.name == "play" {
		return g.playHooks
	}
	return g.publishHooks
}

// hostOf returns the part of a hook's URL that is safe to log.
func hostOf(hook string) string {
	u, err := url.Parse(hook)
	if err != nil {
		return ""
	}
	return u.Scheme + "://" + u.Host
}

// addressText is empty for a source that has no address, such as the demo stream.
func addressText(address netip.Addr) string { return string(address.AppendTo(nil)) }

// newForm holds nginx-rtmp's fields, which the client's own arguments cannot replace.
func newForm(id uint64, r Request, call hookCall) url.Values {
	if call.srs {
		return newSRSForm(id, r, call)
	}
	app, name := path.Split(r.Path)
	form := url.Values{}
	maps.Copy(form, r.Query)
	maps.DeleteFunc(form, func(name string, _ []string) bool { return isDirective(name) || name == "call" })
	agent, referer := r.Agent[:min(len(r.Agent), maxAgent)], r.Site.Referer[:min(len(r.Site.Referer), maxReferer)]
	maps.Copy(form, url.Values{"flashver": {agent}, "swfurl": {""}, "tcurl": {""}, "pageurl": {referer}})
	if call.name == "play" {
		maps.Copy(form, url.Values{"start": {"0"}, "duration": {"0"}, "reset": {"0"}})
	}
	maps.Copy(form, r.Fields)
	if start, err := strconv.Atoi(form.Get("start")); err == nil && call.name == "play" {
		form.Set("start", fmt.Sprint(uint32(start))) // nginx-rtmp writes the negative ones unsigned
	}
	maps.Copy(form, url.Values{
		"app": {strings.TrimSuffix(app, "/")}, "name": {name}, "addr": {addressText(r.Address)},
		"clientid": {strconv.FormatUint(id, 10)},
	})
	return form
}

// reply is what a back end has said.
type reply struct {
	status   int
	location string
	body     []byte
}

// post tells of an event, by nginx-rtmp's name for it.
func (g *Gate) post(ctx context.Context, target string, call hookCall, event, form string) (reply, error) {
	const maxBody = 64 << 10
	contentType, body := "application/x-www-form-urlencoded", "call="+event+"&"+form
	if call.srs {
		contentType, body = "application/json", srsBody(call, event, form)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, target, strings.NewReader(body))
	if err != nil {
		return reply{}, errors.New("its URL is not valid") // the error would show it
	}
	request.Header.Set("Content-Type", contentType)
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	if user := request.URL.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	response, err := g.poolFor(call).transport.RoundTrip(request.WithContext(ctx))
	if err != nil {
		g.outages.note(target, 0, err)
		return reply{}, err
	}
	defer response.Body.Close()
	g.outages.note(target, response.StatusCode, nil)
	said, _ := io.ReadAll(io.LimitReader(response.Body, maxBody)) // where the body counts, a part of it refuses
	return reply{response.StatusCode, response.Header.Get("Location"), said}, nil
}

// refusal returns nil for a yes, and for a redirect.
func (g *Gate) refusal(a reply, target string, call hookCall) error {
	code, hasCode := srsCode(a.body)
	switch {
	case call.srs && a.status != http.StatusOK && a.status != http.StatusCreated, a.status/100 != 2 &&
		a.status/100 != 3:
		return forbidden(fmt.Sprintf("the back end refused, with status %d", a.status))
	case call.srs && !hasCode:
		return forbidden(`the back end's answer is neither 0 nor like {"code":0}`)
	case call.srs && code != 0:
		return forbidden(fmt.Sprintf("the back end refused, with code %d", code))
	case a.status/100 == 2 && hasCode && code != 0 && code != int64(a.status):
		g.Log.Warn("a hook's answer looks like a refusal for SRS, but its status allows; to heed it, set "+
			"hook-format: srs",
			"hook", hostOf(target), "code", code)
	}
	return nil
}

// consult asks a call's back end about a client, and returns the path to use.
// If that allows, the done hooks are told when the session ends.
func (g *Gate) consult(ctx context.Context, s *session, id uint64, r Request, call hookCall) (string, error) {
	if call.isEmpty() {
		return r.Path, nil
	}
	form := newForm(id, r, call)
	if call.name == "play" && g.notices.areTooMany() {
		return "", noRoom("there are too many viewers with long queries to keep track of")
	}
	allowed, err := g.ask(ctx, call, form, r.Path)
	if err == nil {
		g.promise(s, call, form, r.Disconnect)
	}
	return allowed, err
}

// ask returns the path to use. Only a clear yes allows.
func (g *Gate) ask(ctx context.Context, call hookCall, form url.Values, streamPath string) (string, error) {
	if call.ask == "" {
		return streamPath, nil
	}
	a, err := g.post(ctx, call.ask, call, call.name, form.Encode())
	if err != nil {
		if !errors.Is(err, context.Canceled) {
			g.Log.Error("the on-"+call.name+" hook failed", "hook", hostOf(call.ask),
				"client", clientIn(form), "cause", err)
		}
		return "", forbidden("the back end gave no answer")
	}
	if err := g.refusal(a, call.ask, call); err != nil || a.status/100 == 2 {
		return streamPath, err
	} else if a.location == "" {
		return "", forbidden(fmt.Sprintf("the back end refused, with status %d", a.status))
	}
	renamed, err := rename(streamPath, a.location)
	if err != nil {
		return "", forbidden("the back end's Location is not a stream's name: " + err.Error())
	}
	if strings.HasPrefix(a.location, "/") {
		g.poolFor(call).slashWarning.Do(func() {
			g.Log.Warn("the on-"+call.name+" hook's Location starts with a slash, as a redirect to a login page does; "+
				"send the name without the slash, and refuse with 403", "hook", hostOf(call.ask))
		})
	}
	return renamed, nil
}

func clientIn(form url.Values) string { return cmp.Or(form.Get("clientid"), form.Get("client_id")) }
