package sources_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

func TestACameraFollowsItsPasswordAndItsTransport(t *testing.T) {
	t.Parallel()
	address := rig.FreeAddress(t)
	clip := convert(t, rig.Clip{Seconds: 30, KeyEvery: 30}, "clip.mkv", "-c copy")
	camera(t, address, "digest", "", "", "main="+launch(clip, "rtph264pay", "rtpmp4gpay pt=97"))
	settings := func(password, query string) string {
		const rule = "paths:\n  - {match: cams/door, always-on: true, origin: 'rtsp://admin:%s@%s/main%s'}\n"
		return fmt.Sprintf(rule, password, address, query)
	}
	file := rig.WriteFile(t, "spillway.yaml", settings(password, ""))
	s := rig.Start(t, "--config", file, "--grace=1m")
	change := func(text string) { testkit.Check(t, os.WriteFile(file, []byte(text), 0o600)) }
	awaitConnections := func(count int) {
		t.Helper()
		testkit.Eventually(t, fmt.Sprint("the camera has been connected ", count, " times"), func() bool {
			return strings.Count(s.Stderr(), "source connected") == count
		})
		s.AwaitState("cams/door", "live")
	}
	awaitConnections(1)
	change(settings("wrong-one", ""))
	s.AwaitLog("the camera has refused the user or the password")
	s.AwaitState("cams/door", "waiting")
	change(settings(password, ""))
	awaitConnections(2)
	change(settings(password, "?spillway_transport=udp"))
	awaitConnections(3)
	if strings.Contains(s.Stderr(), "stream stopped") {
		t.Error("the stream did not outlive its connections")
	}
	change("{}")
	s.AwaitState("cams/door", "")
	noPassword(t, s)
}
