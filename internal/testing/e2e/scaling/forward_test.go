package scaling_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

func TestAForwardedPublisherKeepsItsQueryAndShowsItToNobody(t *testing.T) {
	t.Parallel()
	const key = "pub1ish-k3y"
	users := make(chan string, 16)
	backEnd := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		users <- r.FormValue("user")
	}))
	t.Cleanup(backEnd.Close)
	s := newRedis(t)
	address := rig.FreeAddress(t)
	toOwner := newTap(t, func() string { return address })
	s.a = s.startNode("--http="+address, "--advertise="+toOwner.address, "--publish-key="+key, "--log-level=debug",
		"--record-dir="+t.TempDir(), "--on-record-done="+backEnd.URL, "--grace=30s")
	s.b = s.startNode("--publish-key="+key, "--log-level=debug")
	for _, visit := range []struct {
		node *rig.Server
		user string
	}{{s.a, "direct"}, {s.b, "forwarded"}} {
		encoder := publish(t, visit.node.RTMP+"/live/cam?key="+key+"&user="+visit.user)
		s.a.AwaitState("live/cam", "live")
		newStopwatch(t, s.a.HTTP+"/live/cam.flv?start=next")
		testkit.Check(t, encoder.Close())
		testkit.Eventually(t, "on-record-done is called", func() bool { return len(users) > 0 })
		if got := <-users; got != visit.user {
			t.Errorf("on-record-done has the user %q, not %q", got, visit.user)
		}
	}
	if toOwner.count("GET /_spillway/cluster/") == 0 || toOwner.count(key) > 0 {
		t.Error("the nodes did not talk, or the key was in the clear")
	}
	if strings.Contains(s.a.Stderr()+s.b.Stderr(), key) {
		t.Error("the key is in a log")
	}
}

func TestTheDemosOfTwoNodesLeaveEachOtherAloneAndGiveWay(t *testing.T) {
	t.Parallel()
	s := newRedis(t)
	address := rig.FreeAddress(t)
	toOwner := newTap(t, func() string { return address })
	s.a = s.startNode("--demo", "--http="+address, "--advertise="+toOwner.address)
	s.a.AwaitState("live/demo", "live")
	s.b = s.startNode("--demo")
	testkit.Eventually(t, "the second demo has been offered thrice", func() bool {
		return toOwner.count("protocol=demo") >= 3
	})
	if strings.Contains(s.a.Stderr(), "source left") {
		t.Error("one demo has replaced the other")
	}
	publish(t, s.b.RTMP+"/live/demo")
	s.a.AwaitLog("replaced by a new publisher")
}
