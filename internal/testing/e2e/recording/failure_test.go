package recording_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
	"spillway/remux/flv"
)

func TestAKillLosesAtMostASecond(t *testing.T) {
	t.Parallel()
	s := start(t)
	encoder, tags := rig.Connect(t, s.RTMP+"/live/cam"), rig.Tags(t, first.File(t))
	viewer := dial(t, s.RTMP, "live")
	viewer.command(1, "play", "cam", -1)
	encoder.Stream(tags)
	seen := viewer.untilTime(9, 3500).frames(9)
	s.Kill()

	files, _ := filepath.Glob(filepath.Join(s.dir, "live/cam/*/*.flv"))
	whole, err := os.ReadFile(files[0])
	testkit.Check(t, err)
	torn := flv.AppendTag(nil, flv.Tag{Type: flv.TagVideo, Body: make([]byte, 900)})[:500]
	testkit.Check(t, os.WriteFile(files[0], append(whole, torn...), 0o644))
	s.Server = s.Restart()
	s.AwaitLog("repaired a recording")

	got, all := rig.FrameHashes(t, files...), framesOf(t, first)
	if lost := int(seen[len(seen)-1].Timestamp)*30/1000 - len(got); lost > 30 {
		t.Errorf("%d frames were lost", lost)
	}
	const reordered = 4 // the last frames may lack those that are shown between them
	rig.Same(t, "the repaired file", got[:len(got)-reordered], all[:len(got)-reordered])
	rig.Same(t, "its playlist", rig.FrameHashes(t, s.Download(s.HTTP+s.list("")[0].url(".m3u8"))...), got)
}

func TestAFullDiskDisturbsNoViewer(t *testing.T) {
	t.Parallel()
	// The server gets a small disk that only it can see, with little room beside the ballast.
	const script = `mount -t tmpfs -o size=1m tmpfs "$0" && head -c 1004k /dev/zero > "$0/ballast" && exec "$@"`
	dir := t.TempDir()
	s := startBehind(t, []string{"unshare", "--map-root-user", "--mount", "sh", "-c", script, dir}, "--record-dir="+dir,
		"--grace=0s")
	s.dir = fmt.Sprintf("/proc/%d/root%s", s.PID(), dir)
	stopped := func() bool {
		return strings.Contains(rig.Do(t, http.MethodGet, s.Admin+"/api/v1/streams/live/cam", "").Body,
			"recording_stopped")
	}
	encoder, tags := rig.Connect(t, s.RTMP+"/live/cam"), rig.Tags(t, first.File(t))
	viewer := dial(t, s.RTMP, "live")
	viewer.command(1, "play", "cam", -1)
	viewer.sync()
	encoder.Stream(tags)
	testkit.Eventually(t, "health says that recording has stopped", stopped)
	body := rig.Do(t, http.MethodGet, s.Admin+"/api/v1/streams/live/cam", "").Body
	if !strings.Contains(body, "no space left") {
		t.Errorf("health does not say why: %s", body)
	}
	server, metrics := s.Get(s.Admin+"/api/v1/server").Body, s.Get(s.Admin+"/metrics").Body
	if !strings.Contains(server, "no space left") || !strings.Contains(metrics, "\nspillway_health 2\n") ||
		!strings.Contains(metrics, `spillway_health_findings{code="record`) {
		t.Errorf("the server's health does not show it: %s\n%s", server, metrics)
	}
	testkit.Check(t, os.Remove(filepath.Join(s.dir, "ballast")))
	s.AwaitLog("recording has resumed")
	all := framesOf(t, first)
	rig.Same(t, "the live stream", viewer.until("NetStream.Play.Stop").videoFrames(t), all)

	r := s.finished("live/cam", 8)
	last := rig.FrameHashes(t, s.files(r)[len(r.Files)-1])
	rig.Same(t, "after the failure", last, all[len(all)-len(last):])
	kept := rig.FrameHashes(t, s.files(r)...)
	rig.Same(t, "the playlist", rig.FrameHashes(t, s.Download(s.HTTP+r.url(".m3u8"))...), kept)
	rig.Same(t, "the MP4", rig.FrameHashes(t, s.save(r.url(".mp4"))), kept)
}

func TestRetention(t *testing.T) {
	t.Parallel()
	s := start(t, "--record-max-age=2s")
	notes := filepath.Join(s.dir, "notes.txt")
	testkit.Check(t, os.WriteFile(notes, nil, 0o644))
	s.publish("live/cam", second)
	s.AwaitLog("deleted an old recorded file")
	testkit.Eventually(t, "only the notes are left", func() bool {
		left, _ := filepath.Glob(filepath.Join(s.dir, "*"))
		return slices.Equal(left, []string{notes})
	})
}

func peakMemory(t *testing.T, pid int) (kilobytes int) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	testkit.Check(t, err)
	kilobytes, _ = strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	return kilobytes
}

// twoHours is one keyframe a second, padded so that the whole is far more than a server should hold.
func twoHours(t *testing.T) (tags []flv.Tag) {
	tags = rig.Tags(t, rig.Clip{Seconds: 1, FrameRate: 1, Size: "32x32", NoAudio: true, Options: "-bf 0"}.File(t))[:3]
	const seiUserData, headSize, runs = "\x06\x05", 5, 64
	padding := slices.Concat([]byte(seiUserData), bytes.Repeat([]byte{0xFF}, runs), []byte{0},
		bytes.Repeat([]byte{'x'}, 255*runs), []byte{0x80})
	key := slices.Concat(tags[2].Body[:headSize], binary.BigEndian.AppendUint32(nil, uint32(len(padding))), padding,
		tags[2].Body[headSize:])
	tags = tags[:2]
	for i := range uint32(7200) {
		tags = append(tags, flv.Tag{Type: flv.TagVideo, Timestamp: 1000 * i, Body: key})
	}
	return tags
}

func TestTwoHours(t *testing.T) {
	t.Parallel()
	s := start(t, "--rewind=1h")
	encoder := rig.Connect(t, s.RTMP+"/live/cam")
	for tags := range slices.Chunk(twoHours(t), 1800) { // in steps, so that a busy disk keeps up
		encoder.Send(tags...)
		reached := (time.Duration(tags[len(tags)-1].Timestamp) * time.Millisecond).Seconds()
		s.await("live/cam", "keeps up", func(r recording) bool { return r.Duration > reached-5 })
	}
	if window := s.Playlist("/live/cam/_recordings/rewind.m3u8"); len(window.Segments) != 1800 || window.Ended {
		t.Errorf("an hour's window has %d segments", len(window.Segments))
	}
	testkit.Check(t, encoder.Close())
	r := s.finished("live/cam", 7200)
	s.Kill()
	s.Server = s.Restart()

	before := peakMemory(t, s.PID())
	playlist := s.Playlist(r.url(".m3u8"))
	if len(r.Files) != 4 || len(playlist.Segments) != 3600 {
		t.Fatalf("%d files, %d segments", len(r.Files), len(playlist.Segments))
	}
	got := rig.FrameHashes(t, s.save(rig.Resolve(s.HTTP+r.url(".m3u8"), playlist.Segments[3000].URI)))
	if len(got) != 2 {
		t.Errorf("a late segment has %d frames", len(got))
	}
	response, err := rig.Client.Get(s.HTTP + r.url(".mp4"))
	testkit.Check(t, err)
	defer response.Body.Close()
	size, err := io.Copy(io.Discard, response.Body)
	testkit.Check(t, err)
	grown := peakMemory(t, s.PID()) - before
	t.Logf("serving %d MB raised the peak of memory by %d MB", size>>20, grown>>10)
	if size < 110<<20 || grown > 40<<10 {
		t.Error("that is too little served, or too much memory")
	}
}
