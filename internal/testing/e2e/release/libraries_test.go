package release_test

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/gorilla/websocket"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

func TestTheSmallServerBuildsInAnotherModuleAndPlays(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testkit.Check(t, os.Symlink(testkit.Path(), filepath.Join(dir, "spillway")))
	steps := regexp.MustCompile("(?s)```sh\n(.*?)```").FindSubmatch(testkit.ReadFile(t, "docs", "libraries.md"))[1]
	rig.Output(t, "sh", "-ec", `cd "$0"`+"\n"+string(steps), dir)
	rtmp, web := rig.FreeAddress(t), rig.FreeAddress(t)
	rig.Run(t, filepath.Join(dir, "miniserver", "miniserver"), "-rtmp", rtmp, "-http", web)
	rig.AwaitListener(t, web)

	file, url := rig.Clip{Size: "160x90"}.File(t), "http://"+web+"/live/cam/"
	encoder := rig.Connect(t, "rtmp://"+rtmp+"/live/cam")
	viewer, _, err := websocket.DefaultDialer.Dial(strings.Replace(url, "http", "ws", 1)+"live.flv", nil)
	testkit.Check(t, err)
	defer viewer.Close()
	encoder.Send(rig.Tags(t, file)...)
	testkit.Eventually(t, "there is a playlist", func() bool {
		return rig.Do(t, http.MethodGet, url+"index.m3u8", "").Status == http.StatusOK
	})
	sent, overHLS := rig.FrameHashes(t, file), rig.Decode(t, url+"index.m3u8", "-an", "-live_start_index", "0")
	const frames = 90
	testkit.Eventually(t, "HLS plays", func() bool { return len(overHLS.Hashes("video")) >= frames })
	rig.Same(t, "HLS", overHLS.Hashes("video")[:frames], sent[:frames])

	testkit.Check(t, encoder.Close())
	var got bytes.Buffer
	for _, message, err := viewer.ReadMessage(); err == nil; _, message, err = viewer.ReadMessage() {
		got.Write(message)
	}
	rig.Same(t, "WebSocket-FLV", rig.FrameHashes(t, rig.WriteFile(t, "got.flv", got.String())), sent)
}
