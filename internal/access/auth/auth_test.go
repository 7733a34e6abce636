package auth

import (
	"crypto/md5"
	"encoding/base64"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"spillway/internal/access/clients"
	"spillway/internal/config"
	"spillway/internal/media/stream"
	"spillway/internal/testing/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func newGate(c *config.Config) *Gate {
	settings := func() *config.Config { return c }
	log := slog.New(slog.DiscardHandler)
	media := Media{Hub: new(stream.Hub), IsLive: func(string) bool { return false }}
	return NewGate(settings, &clients.Registry{Config: settings, Log: log}, media, log)
}

// answer takes a challenge, and returns the query that an encoder then sends.
func answer(t *testing.T, g *Gate, user, password string) url.Values {
	t.Helper()
	query := url.Values{"authmod": {"adobe"}, "user": {user}}
	_, raw, _ := strings.Cut(g.Connect(netip.Addr{}, "live", query, true).Error(), "?")
	asked, err := url.ParseQuery(raw)
	testkit.Check(t, err)
	hash := func(s string) string { sum := md5.Sum([]byte(s)); return base64.StdEncoding.EncodeToString(sum[:]) }
	query["opaque"], query["challenge"] = asked["opaque"], []string{"nonce"}
	query.Set("response", hash(hash(user+asked.Get("salt")+password)+asked.Get("opaque")+"nonce"))
	return query
}

func TestChallenge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := &config.Config{Paths: []config.PathRule{
			{Match: "liv*/anna", Rule: config.Rule{PublishUser: "anna", PublishPassword: "one"}},
			{Match: "live/ben", Rule: config.Rule{PublishUser: "ben", PublishPassword: "two"}},
		}}
		g := newGate(c)
		if g.Connect(netip.Addr{}, "live", nil, true) == nil || g.Connect(netip.Addr{}, "live", nil, false) != nil ||
			g.Connect(netip.Addr{}, "other", nil, true) != nil {
			t.Error("just the encoders of an app with a user must be challenged")
		}
		good := answer(t, g, "anna", "one")
		testkit.Check(t, g.Connect(netip.Addr{}, "live", good, true))
		for path, want := range map[string]bool{"live/anna": true, "live/ben": false} {
			if err := g.MayPublish(t.Context(), Request{Path: path, Login: LoginOf(good)}); (err == nil) != want {
				t.Errorf("anna, publishing %s: %v", path, err)
			}
		}
		refuses := func(what string, query url.Values) {
			time.Sleep(time.Millisecond)
			if err := g.Connect(netip.Addr{}, "live", query, false); err == nil ||
				!strings.Contains(err.Error(), "authfailed") {
				t.Errorf("%s: %v", what, err)
			}
		}
		refuses("an answer that was used", good)
		refuses("another's password", answer(t, g, "anna", "two"))
		refuses("an unknown user", answer(t, g, "cleo", ""))
		refuses("another server's challenge", answer(t, newGate(c), "anna", "one"))
		late := answer(t, g, "anna", "one")
		time.Sleep(challengeLife)
		refuses("a late answer", late)
	})
}

func TestVisitsTakeAndFreePlaces(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate(&config.Config{Server: config.Server{MaxViewers: 1}})
		go g.Run(t.Context())
		fetch := func(address string) (*Viewer, error) {
			from := netip.MustParseAddr(address)
			return g.Play(t.Context(), Request{Path: "live/cam", Presence: Fetching, Address: from})
		}
		watches := func(address string) bool {
			viewer, err := fetch(address)
			return err == nil && viewer.count() == nil
		}
		const anna, ben = "192.0.2.1", "192.0.2.2"
		for range 10 {
			if !watches(anna) || watches(ben) {
				t.Fatal("the one place must stay with the first viewer")
			}
			time.Sleep(visitIdle / 2)
		}
		for range 2 { // her page stays open, but plays nothing
			_, err := fetch(anna)
			testkit.Check(t, err)
			time.Sleep(visitIdle / 2)
		}
		if !watches(ben) {
			t.Fatal("the place was not freed")
		}
		viewer, err := fetch(ben)
		testkit.Check(t, err)
		if !g.clients.Disconnect(viewer.id) || watches(ben) || g.clients.Len() != 0 {
			t.Error("a viewer who is disconnected must stay out")
		}
		time.Sleep(barredFor + 5*time.Second)
		synctest.Wait()
		if left := len(g.visits.all); left != 0 || !watches(ben) {
			t.Errorf("%d visits are left, or the viewer is still out", left)
		}
	})
}

func TestAKeyInPlaceOfTheNameIsNotLogged(t *testing.T) {
	g := newGate(&config.Config{
		Rule:  config.Rule{PublishKey: "general-key"},
		Paths: []config.PathRule{{Match: "live/main", Rule: config.Rule{PublishKey: "main-key"}}},
	})
	for path, logged := range map[string]bool{
		"live/cam": true, "live/general-key": false, "live/main-key": false, "live/cam/key=general-key": false,
	} {
		var log strings.Builder
		g.Log = slog.New(slog.NewTextHandler(&log, nil))
		if _, err := g.Publish(t.Context(), Request{Path: path}); err == nil ||
			strings.Contains(log.String(), path) != logged {
			t.Errorf("%s: %v, and the log says %s", path, err, log.String())
		}
	}
}

func TestTheNumberOfVisitsHasALimit(t *testing.T) {
	g := newGate(&config.Config{Server: config.Server{MaxViewers: 2 * maxVisits}})
	fetch := func(viewer int) error {
		v, err := g.Play(t.Context(), Request{Path: "live/cam", Presence: Fetching, Agent: strconv.Itoa(viewer)})
		if err != nil {
			return err
		}
		return v.count()
	}
	for viewer := range maxVisits {
		testkit.Check(t, fetch(viewer))
	}
	if denial, ok := errors.AsType[*Denial](fetch(maxVisits)); !ok || denial.Status != http.StatusTooManyRequests {
		t.Errorf("one more viewer got %v", denial)
	}
	testkit.Check(t, fetch(0))
}
