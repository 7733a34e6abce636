package scaling_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"spillway/internal/access/auth"
	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
	"spillway/rtmp"
)

// checkRefused wants a second publisher turned away. An owner that is slow to
// answer has it let in, and closed a moment later.
func checkRefused(t *testing.T, node *rig.Server) {
	t.Helper()
	client, err := new(rtmp.Dialer).Publish(t.Context(), node.RTMP+"/live/cam")
	if err == nil {
		defer client.Close()
		node.AwaitLog("already being published")
	} else if !strings.Contains(err.Error(), "already being published") {
		t.Errorf("a second publisher was refused with: %v", err)
	}
}

func TestPublishToAnyNodeAndWatchFromAny(t *testing.T) {
	t.Parallel()
	target := rig.Start(t)
	s := newSite(t, "--push="+target.RTMP)
	if got := s.b.Get("/live/cam.flv").Status; got != http.StatusNotFound {
		t.Errorf("status %d before anyone has published", got)
	}
	rig.Publish(t, clip.File(t), s.a.RTMP+"/live/cam")
	s.a.AwaitState("live/cam", "live")
	viewers := map[string]rig.Decoder{
		"FLV of b": rig.Decode(t, s.b.HTTP+"/live/cam.flv"), "RTMP of b": rig.Decode(t, s.b.RTMP+"/live/cam"),
		"RTMP of c": rig.Decode(t, s.c.RTMP+"/live/cam"), "balanced FLV": rig.Decode(t, s.balancer+"/live/cam.flv"),
		"balanced HLS": rig.Decode(t, s.balancer+"/live/cam.m3u8"),
	}
	publish(t, s.c.RTMP+"/live/übung@2")
	awaitOwner(t, s.a, s.nodes()...)
	checkRefused(t, s.b)
	for what, viewer := range viewers {
		checkUnbroken(t, what, viewer)
	}
	newStopwatch(t, s.a.HTTP+"/live/übung@2.flv")
	s.b.Playlist(s.b.MediaURL("/live/übung@2.m3u8"))

	target.AwaitState("live/cam", "live")
	if got := pushes(s.b); len(got) > 0 {
		t.Errorf("a node that owns nothing pushes: %v", got)
	}
	addPush(s.b, "live/cam", target.RTMP+"/copy")
	target.AwaitState("copy/cam", "live")
}

func TestEveryNodeServesTheSameHLS(t *testing.T) {
	t.Parallel()
	s, ownerAddress := newRedis(t), rig.FreeAddress(t)
	toOwner := newTap(t, func() string { return ownerAddress })
	s.a, s.b, s.c = s.startNode("--http="+ownerAddress, "--advertise="+toOwner.address,
		"--grace=0s"), s.startNode(), s.startNode()
	s.balance()
	file := rig.Clip{Size: "160x90"}.File(t)
	encoder, tags := rig.Connect(t, s.a.RTMP+"/live/cam"), rig.Tags(t, file)
	var viewers []rig.Decoder
	for range 3 {
		viewers = append(viewers, rig.Decode(t, s.b.HTTP+"/live/cam.flv"))
	}
	s.b.AwaitViewers("live/cam", 3)
	encoder.Send(tags...)
	testkit.Check(t, encoder.Close())
	s.a.AwaitState("live/cam", "")

	same := func(path string, headers ...string) {
		want := s.a.Get(path, headers...)
		var crowd sync.WaitGroup
		for _, base := range []string{s.b.HTTP, s.b.HTTP, s.c.HTTP, s.c.HTTP, s.balancer} {
			crowd.Go(func() {
				got := s.a.Get(base+path, headers...)
				if got.Status != want.Status || got.Body != want.Body {
					t.Errorf("%s%s: status %d and %d bytes, against %d and %d", base, path,
						got.Status, len(got.Body), want.Status, len(want.Body))
				}
				for _, name := range []string{"Etag", "Cache-Control", "Content-Type", "Content-Encoding", "Vary"} {
					if got.Header.Get(name) != want.Header.Get(name) {
						t.Errorf("%s%s: %s is %q, against %q", base, path, name, got.Header.Get(name),
							want.Header.Get(name))
					}
				}
			})
		}
		crowd.Wait()
	}
	same("/live/cam/_hls/none/1.ts")
	for _, entry := range []string{"/live/cam.m3u8", "/live/cam/index.m3u8", "/live/cam/ll.m3u8"} {
		media := strings.TrimPrefix(s.a.MediaURL(entry), s.a.HTTP)
		same(entry)
		same(media, "Accept-Encoding", "identity")
		same(media, "Accept-Encoding", "gzip")
		for _, segment := range s.a.Playlist(media).Segments {
			path := rig.Resolve(media, segment.URI)
			same(path)
			same(path, "If-Match", `"other"`)
			same(path, "Range", "bytes=100-199")
			if got := toOwner.count("name=" + url.QueryEscape(strings.TrimPrefix(path, "/live/cam/"))); got != 2 {
				t.Errorf("two nodes fetched %s %d times", path, got)
			}
		}
	}
	want := rig.FrameHashes(t, file)
	rig.Same(t, "balanced HLS", rig.FrameHashes(t, s.balancer+"/live/cam.m3u8"), want)
	if got := toOwner.count("GET /_spillway/cluster/flv/"); got < 1 ||
		strings.Count(s.b.Stderr(), "source connected") != 1 {
		t.Errorf("three viewers of one node took %d pulls", got)
	}
	awaitFrames(t, "FLV", viewers[0], max(0, groupSize-len(viewers[0].Hashes("video"))))
	checkNodeRoutes(t, s, toOwner)
}

// checkNodeRoutes tries a node's real signature where it was not meant for, and none at all.
func checkNodeRoutes(t *testing.T, s *site, toOwner *tap) {
	toOwner.mu.Lock()
	_, signature, _ := strings.Cut(toOwner.heard.String(), "Spillway-Node: ")
	toOwner.mu.Unlock()
	signature, _, _ = strings.Cut(signature, "\r")
	for _, route := range []string{
		"owner?name=live/cam", "flv/live/cam.flv", "hls/cam.m3u8?path=live/cam", "publish?path=live/cam",
	} {
		for _, header := range []string{"", signature, fmt.Sprintf("stranger %d AAAA", time.Now().UnixNano())} {
			got := s.a.Get("/_spillway/cluster/"+route, "Spillway-Node", header)
			if got.Status != http.StatusForbidden {
				t.Errorf("%s with %q: status %d", route, header, got.Status)
			}
		}
	}
}

func TestAPlayTokenWorksOnEveryNode(t *testing.T) {
	t.Parallel()
	const secret = "0123456789abcdef0123456789abcdef"
	s := newSite(t, "--play-secret="+secret, "--hls-key-segments=2")
	publish(t, s.a.RTMP+"/live/cam")
	token, err := auth.Token{Path: "live/cam", Expires: time.Now().Add(time.Hour)}.Sign(secret)
	testkit.Check(t, err)
	query := "?token=" + token
	hls, flv := rig.Decode(t, s.balancer+"/live/cam.m3u8"+query), rig.Decode(t, s.b.HTTP+"/live/cam.flv"+query)
	media := s.b.MediaURL("/live/cam.m3u8" + query)
	segment := strings.TrimPrefix(rig.Resolve(media, s.b.Playlist(media).Segments[0].URI), s.b.HTTP)
	for _, node := range s.nodes() {
		if got := node.Get(segment); got.Status != http.StatusOK ||
			!strings.HasPrefix(got.Header.Get("Cache-Control"), "private") {
			t.Errorf("%s: status %d, %v", segment, got.Status, got.Header)
		}
		bare, _, _ := strings.Cut(segment, "?")
		for _, path := range []string{bare, "/live/cam.m3u8", "/live/cam.flv"} {
			if got := node.Get(path).Status; got != http.StatusUnauthorized && got != http.StatusForbidden {
				t.Errorf("%s with no token: status %d", path, got)
			}
		}
	}
	checkUnbroken(t, "HLS", hls)
	checkUnbroken(t, "FLV", flv)
}

func TestAClusterPullsFromAnOriginOnce(t *testing.T) {
	t.Parallel()
	origin := rig.Start(t)
	toOrigin := tapURL(t, origin.RTMP)
	s := newSite(t, "--origin=rtmp://"+toOrigin.address)
	publish(t, origin.RTMP+"/live/cam")
	media := s.a.MediaURL("/live/cam/ll.m3u8")
	s.b.Playlist(strings.TrimPrefix(media, s.a.HTTP))
	watch := newStopwatch(t, s.c.HTTP+"/live/cam.flv")
	if got := toOrigin.opened.Load(); got != 1 {
		t.Errorf("the origin was dialled %d times", got)
	}
	s.a.Kill()
	awaitOwner(t, s.c, s.b, s.c)
	watch.resumed(t, time.Now())
}

func TestALadderIsJoinedFromAnyNodes(t *testing.T) {
	t.Parallel()
	s := newSite(t, "--variants=_hi", "--variants=_lo")
	publish(t, s.a.RTMP+"/live/cam_hi")
	publish(t, s.b.RTMP+"/live/cam_lo")
	testkit.Eventually(t, "both renditions are listed", func() bool {
		return len(s.c.Playlist("/live/cam.m3u8").Variants) == 2
	})
	newStopwatch(t, s.c.HTTP+"/live/cam_lo.flv")
}

func TestAdvertiseIsNeededWithoutASpecificAddress(t *testing.T) {
	t.Parallel()
	p := rig.Run(t, rig.Binary(t), "--rtmp=off", "--admin=off", "--http=:0", "--redis=redis://"+rig.FreeAddress(t))
	if code := p.Wait(); code == 0 || !strings.Contains(p.Stderr(), "--advertise") {
		t.Errorf("exit code %d: %s", code, p.Stderr())
	}
}

func TestARenditionsGuardsHoldOnEveryNode(t *testing.T) {
	t.Parallel()
	file := rig.WriteFile(t, "spillway.yaml", "variants: [_hi, _lo]\npaths: [{match: live/*_hi, play-secret: hush}]\n")
	s := newSite(t, "--config", file)
	publish(t, s.a.RTMP+"/live/cam_lo")
	publish(t, s.a.RTMP+"/live/plain")
	s.a.AwaitState("live/cam", "live")
	early := rig.Decode(t, s.c.HTTP+"/live/cam.flv")
	awaitFrames(t, "the open rendition", early, 1)
	publish(t, s.b.RTMP+"/live/cam_hi")
	early.Wait()
	token := "?token=" + strings.TrimSpace(rig.Output(t, rig.Binary(t), "token", "live/cam", "--play-secret=hush"))
	for _, node := range s.nodes() {
		testkit.Eventually(t, "both renditions are listed", func() bool {
			return strings.Count(node.Get("/live/cam.m3u8"+token).Body, "STREAM-INF") == 2
		})
		media := node.MediaURL("/live/cam.m3u8" + token)
		segment := rig.Resolve(media, node.Playlist(media).Segments[0].URI)
		if got := node.Get(segment); got.Status != http.StatusOK ||
			strings.Contains(got.Header.Get("Cache-Control"), "public") {
			t.Errorf("with a token: %d %v", got.Status, got.Header)
		}
		for _, url := range []string{"/live/cam.m3u8", "/live/cam.flv", "/live/cam.json", media, segment} {
			if url, _, _ = strings.Cut(url, "?"); node.Get(url).Status != http.StatusUnauthorized {
				t.Errorf("%s needs no token", url)
			}
		}
		node.Playlist("/live/plain.m3u8")
	}
}

func TestAClientsIDIsOfUseOnlyOnItsOwnNode(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	publish(t, s.a.RTMP+"/live/one")
	publish(t, s.b.RTMP+"/live/other")
	var list struct{ Clients []struct{ ID uint64 } }
	s.a.API(http.MethodGet, "clients", "", &list)
	route := fmt.Sprint("/api/v1/clients/", list.Clients[0].ID)
	if status := rig.Do(t, http.MethodDelete, s.b.Admin+route, "").Status; status != http.StatusNotFound {
		t.Errorf("another node answers %d", status)
	}
}

func TestTheBalancerLetsNoViewerChooseItsAddress(t *testing.T) {
	t.Parallel()
	s := newSite(t, "--trusted-proxies=127.0.0.1", "--play-allow=192.0.2.1")
	for _, header := range []string{"X-Forwarded-For", "X-Real-IP"} {
		if status := s.a.Get(s.balancer+"/live/cam.html", header, "192.0.2.1").Status; status != http.StatusForbidden {
			t.Errorf("with its own %s: %d", header, status)
		}
	}
}
