package auth

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"spillway/internal/config"
	"spillway/internal/testing/testkit"
)

func hookedGate(t *testing.T, backEnd http.HandlerFunc) *Gate {
	server := httptest.NewServer(backEnd)
	t.Cleanup(server.Close)
	return newGate(&config.Config{Rule: config.Rule{OnPlay: server.URL, OnPublish: server.URL}})
}

func TestViewersWhoWaitForTheBackEndKeepNoPublisherOut(t *testing.T) {
	var held atomic.Int64
	g := hookedGate(t, func(_ http.ResponseWriter, r *http.Request) {
		if r.FormValue("call") == "play" {
			held.Add(1)
			defer held.Add(-1)
			<-r.Context().Done()
		}
	})
	ctx, cancel := context.WithCancel(t.Context())
	var crowd sync.WaitGroup
	defer crowd.Wait()
	defer cancel()
	for range maxHookCalls {
		crowd.Go(func() { _, _ = g.Play(ctx, Request{Path: "live/cam"}) })
	}
	testkit.Eventually(t, "viewers hold all their connections", func() bool { return held.Load() == maxHookCalls })
	testkit.Check(t, g.MayPublish(t.Context(), Request{Path: "live/cam"}))
	if held.Load() != maxHookCalls {
		t.Error("the publisher was admitted only once a viewer had timed out")
	}
}

func TestAFailingHookIsAnOutageUntilItAnswersAndARefusalIsNone(t *testing.T) {
	g := hookedGate(t, func(w http.ResponseWriter, r *http.Request) {
		status, err := strconv.Atoi(r.FormValue("name"))
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(status)
	})
	for _, step := range [][2]string{{"502", "status 502"}, {"403", ""}, {"hang-up", "EOF"}, {"200", ""}} {
		_ = g.MayPublish(t.Context(), Request{Path: "live/" + step[0]})
		var got string
		for _, outage := range g.HookOutages() {
			got += outage.Cause.Error()
		}
		if got != step[1] {
			t.Errorf("after %s, the outages are %q", step[0], got)
		}
	}
}

func TestLocationsThatRename(t *testing.T) {
	for location, want := range map[string]string{
		"anna": "live/anna", "/anna": "live/anna", "team/anna": "live/team/anna", "/anna?user=7": "live/anna",
		"login": "live/login", "sign-in": "live/sign-in", "auth": "live/auth", "anna?next=2": "live/anna",
		"/loginov": "live/loginov", "/design-in": "live/design-in", "/author": "live/author",
		"/session": "live/session", "/auth-talk": "live/auth-talk", "/J%C3%BCrgen": "live/Jürgen",
		"rtmp://127.0.0.1/shows/login?next=/": "shows/login", "rtmp://localhost:1935/shows/anna": "shows/anna",
	} {
		if got, err := rename("live/key", location); err != nil || got != want {
			t.Errorf("%s gives %q, %v", location, got, err)
		}
	}
}

func TestLoginPagesRenameNothing(t *testing.T) {
	for from, locations := range map[string][]string{
		"Django":       {"/accounts/login/?next=/hook", "/admin/login", "/enter?next=/hook"},
		"Rails":        {"/users/sign_in", "/session/new", "/sessions/new", "/sign-in"},
		"Laravel":      {"/login", "https://app.test/login"},
		"Spring":       {"/login;jsessionid=1", "/oauth2/authorization/google", "/saml2/authenticate/okta"},
		"WordPress":    {"/wp-login.php", "wp-login.php?redirect_to=https%3A%2F%2Fapp.test%2Fhook&reauth=1"},
		"ASP.NET":      {"/Identity/Account/Login", "/Account/LogOn", "/Account/AccessDenied", "/in?ReturnUrl=%2Fhook"},
		"oauth2-proxy": {"/oauth2/start?rd=%2Fhook", "/oauth2/sign_in"},
		"Auth.js":      {"/api/auth/signin", "/welcome?callbackUrl=hook"},
		"relative":     {"login.php", "users/sign_in", "../login", "./login", "login?next=/hook", "//app.test/in"},
		"others":       {"/", "/auth", "/sso", "/%6Cogin", "/user_login", "/#/login", "/anmelden?ziel=%2Fhook"},
	} {
		for _, location := range locations {
			if got, err := rename("live/key", location); err == nil {
				t.Errorf("%s: %s gives %s", from, location, got)
			}
		}
	}
}

func TestAnUpdateThatRedirectsToALoginPageDisconnects(t *testing.T) {
	for _, location := range []string{"/users/sign_in", "https://app.test/?next=/hook"} {
		var updates atomic.Int64
		backEnd := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", []string{"/anna", "https://app.test/ok", location}[min(updates.Add(1), 3)-1])
			w.WriteHeader(http.StatusFound)
		}))
		g := newGate(&config.Config{Rule: config.Rule{OnUpdate: backEnd.URL, UpdateInterval: time.Millisecond}})
		disconnected := make(chan struct{})
		viewer, err := g.Play(t.Context(), Request{Path: "live/cam", Disconnect: func() { close(disconnected) }})
		testkit.Check(t, err)
		if <-disconnected; updates.Load() != 3 {
			t.Errorf("with %s, the viewer was disconnected at update %d", location, updates.Load())
		}
		viewer.Close()
		backEnd.Close()
	}
}

func TestTheLogExplainsALocationAndDoesNotShowIt(t *testing.T) {
	for location, want := range map[string]struct {
		admitted bool
		log      string
	}{
		"s3cret":                       {true, ""},
		"/s3cret":                      {true, "send the name without the slash"},
		"/s3cret/login":                {false, "a login page, by its name"},
		"/enter?next=/hook/s3cret":     {false, "a login page, by the return address"},
		"https://app.test/in?s=s3cret": {false, "if it is a login page"},
	} {
		g := hookedGate(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Location", r.FormValue("to"))
			w.WriteHeader(http.StatusFound)
		})
		r := Request{Path: "live/cam", Query: url.Values{"to": {location}}}
		for kind, admit := range map[string]func() error{
			"publisher": func() error { return g.MayPublish(t.Context(), r) },
			"viewer": func() error {
				_, err := g.Play(t.Context(), r)
				return err
			},
		} {
			var log strings.Builder
			g.Log = slog.New(slog.NewTextHandler(&log, nil))
			err := admit()
			if said := log.String(); (err == nil) != want.admitted || !strings.Contains(said, want.log) ||
				want.log == "" && said != "" || strings.Contains(said, "s3cret") {
				t.Errorf("a %s sent to %s gets %v, and the log says %q", kind, location, err, said)
			}
		}
	}
}
