package access_test

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
	"spillway/rtmp"
	"spillway/rtmp/amf"
)

// obey answers as the client's own arguments say.
func obey(w http.ResponseWriter, r *http.Request, c call) {
	if c.form.Has("hang") {
		<-r.Context().Done()
		return
	}
	if c.form.Has("drop") {
		panic(http.ErrAbortHandler)
	}
	if c.form.Has("to") {
		w.Header().Set("Location", c.form.Get("to"))
	}
	if status, err := strconv.Atoi(c.form.Get("status")); err == nil {
		w.WriteHeader(status)
	}
}

func hookFlags(url string) (flags []string) {
	for _, name := range []string{"publish", "play", "publish-done", "play-done", "done"} {
		flags = append(flags, "--on-"+name+"="+url)
	}
	return flags
}

func TestOnlyAClearYesAllows(t *testing.T) {
	t.Parallel()
	back := startBackEnd(t, obey)
	s := rig.Start(t, hookFlags(back.URL+"/hook?secret=h00k")...)
	onAir(t, s.RTMP+"/live/cam")
	s.AwaitState("live/cam", "live")
	for query, want := range map[string]int{
		"status=200": 200, "status=204": 200, "status=302": 403, "status=403": 403, "status=404": 403,
		"status=500": 403, "drop": 403,
		"status=302&to=../up": 403, "status=302&to=rtmp://peer.invalid/live/x": 403,
	} {
		query = strings.ReplaceAll(query, "/", "%2F")
		if got := mayPublish(t, s.RTMP+"/live/"+rand.Text()+"?"+query); got != (want == 200) {
			t.Errorf("%s: published is %v", query, got)
		}
		for _, way := range []string{
			s.RTMP + "/live/cam", s.HTTP + "/live/cam.flv", ws(s.HTTP) + "/live/cam.flv", s.HTTP + "/live/cam.m3u8",
		} {
			wantStatus(t, want, way+"?"+query)
		}
	}
	if mayPublish(t, s.RTMP+"/live/slow?hang") {
		t.Error("published though the back end never answered")
	}
	back.Close()
	if mayPublish(t, s.RTMP+"/live/absent") {
		t.Error("published though the back end is gone")
	}
	wantStatus(t, http.StatusForbidden, s.HTTP+"/live/cam.flv")
	s.AwaitState("live/cam", "live")
	s.AwaitLog("the on-publish hook failed")
	wantNoSecrets(t, s, "h00k")
}

func TestHooksRename(t *testing.T) {
	t.Parallel()
	back := startBackEnd(t, obey)
	s := rig.Start(t, hookFlags(back.URL)...)
	for location, path := range map[string]string{
		"anna": "live/anna", "/ben": "live/ben", "rtmp://127.0.0.1:1935/shows/cleo": "shows/cleo",
	} {
		onAir(t, s.RTMP+"/live/s3cret-name?status=302&to="+url.QueryEscape(location))
		s.AwaitState(path, "live")
	}
	wantStatus(t, http.StatusNotFound, s.HTTP+"/live/s3cret-name.m3u8")
	const alias = "?status=301&to=anna&viewer=1"
	wantStatus(t, http.StatusOK, s.RTMP+"/live/alias?status=301&to=anna")
	media := s.MediaURL("/live/alias.m3u8" + alias)
	wantStatus(t, http.StatusOK, rig.Resolve(media, s.Playlist(media).Segments[0].URI), "User-Agent",
		"Go-http-client/1.1")
	if asked := back.matching(func(c call) bool { return c.form.Has("viewer") }); len(asked) != 1 {
		t.Errorf("the back end was asked %d times about one HLS viewer", len(asked))
	}
	wantNoSecrets(t, s, "s3cret-name")
}

func TestHooksGetWhatNginxSends(t *testing.T) {
	t.Parallel()
	renamePublisher := func(w http.ResponseWriter, _ *http.Request, c call) {
		if c.form.Get("call") == "publish" {
			w.Header().Set("Location", "cam")
			w.WriteHeader(http.StatusFound)
		}
	}
	ours, theirs, address := startBackEnd(t, renamePublisher), startBackEnd(t, renamePublisher), rig.FreeAddress(t)
	s := rig.Start(t, hookFlags(ours.URL)...)
	rig.Nginx(t, address, fmt.Sprintf(`rtmp { server { listen %s; application live { live on;
		on_publish %s; on_play %[2]s; on_publish_done %[2]s; on_play_done %[2]s; on_done %[2]s; } } }`,
		address, theirs.URL+"/hook"))
	forms := func(server string, back *backEnd) map[string]url.Values {
		encoder := rig.Publish(t, clip.File(t), server+"/live/secret?key=a%20b&user=7", "-stream_loop", "-1")
		back.await(t, "publish", isCall("publish"))
		if back == ours {
			s.AwaitState("live/cam", "live")
		}
		player := rig.Run(t, "rtmpdump", "-v", "-r", server+"/live/cam?seat=9", "-p", "http://page.test/", "-s",
			"http://page.test/a.swf",
			"-o", filepath.Join(t.TempDir(), "dump.flv"))
		back.await(t, "play", isCall("play"))
		testkit.Eventually(t, "rtmpdump plays", func() bool { return strings.Contains(player.Stderr(), "Metadata") })
		player.Kill()
		back.await(t, "done", isCall("done"))
		encoder.Kill()
		all := func(call) bool { return true }
		testkit.Eventually(t, "all six calls come", func() bool { return len(back.matching(all)) == 6 })
		byCall := map[string]url.Values{}
		for _, c := range back.matching(all) {
			form := maps.Clone(c.form)
			form.Set("tcurl", strings.Replace(form.Get("tcurl"), server, "", 1))
			form.Set("clientid", strings.Trim(form.Get("clientid"), "0123456789"))
			form.Set("flashver", fmt.Sprintf("%.31s", form.Get("flashver"))) // where nginx cuts it off
			form.Set("Content-Type", c.header.Get("Content-Type"))
			byCall[form.Get("call")+form.Get("seat")] = form
		}
		return byCall
	}
	got, want := forms(s.RTMP, ours), forms("rtmp://"+address, theirs)
	for name, form := range want {
		if got[name].Encode() != form.Encode() {
			t.Errorf("%s:\n got %s\nwant %s", name, got[name].Encode(), form.Encode())
		}
	}
	published, left := ours.await(t, "publish", isCall("publish")), ours.await(t, "done", isCall("publish_done"))
	if published.form.Get("clientid") != left.form.Get("clientid") {
		t.Error("the clientid changed")
	}
}

// impatient makes an RTMP client believe that it may send, by answering its publish for the server.
type impatient struct {
	net.Conn
	published bool
	answer    []byte
}

func (c *impatient) Write(p []byte) (int, error) {
	if !c.published && bytes.Contains(p, []byte("\x00\x07publish")) {
		status := amf.Object{{Name: "level", Value: "status"}, {Name: "code", Value: "NetStream.Publish.Start"}}
		body, err := amf.Append(nil, "onStatus", 0.0, nil, status)
		if err != nil {
			return 0, err
		}
		c.published, c.answer = true, rtmp.AppendMessage(nil, rtmp.Message{Type: 20, StreamID: 1, Payload: body})
	}
	return c.Conn.Write(p)
}

func (c *impatient) Read(p []byte) (int, error) {
	if len(c.answer) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.answer)
	c.answer = c.answer[n:]
	return n, nil
}

func TestMediaSentBeforeTheHookAnswers(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	back := startBackEnd(t, func(_ http.ResponseWriter, r *http.Request, _ call) {
		select {
		case <-release:
		case <-r.Context().Done():
		}
	})
	s, file := rig.Start(t, "--on-publish="+back.URL, "--grace=0s"), shortClip.File(t)
	tags := rig.Tags(t, file)
	eager := rtmp.Dialer{DialContext: func(_ context.Context, network, address string) (net.Conn, error) {
		conn, err := net.Dial(network, address)
		return &impatient{Conn: conn}, err
	}}
	publisher, err := eager.Publish(t.Context(), s.RTMP+"/live/cam")
	testkit.Check(t, err)
	for _, tag := range tags {
		testkit.Check(t, publisher.WriteMessage(rtmp.Message{
			Type: rtmp.MessageType(tag.Type), Timestamp: tag.Timestamp, Payload: tag.Body,
		}))
	}
	back.await(t, "publish", isCall("publish"))
	wantStatus(t, http.StatusNotFound, s.Admin+"/api/v1/streams/live/cam")
	close(release)
	s.AwaitState("live/cam", "live")
	viewer, err := client.Get(s.HTTP + "/live/cam.flv")
	testkit.Check(t, err)
	defer viewer.Body.Close()
	_ = publisher.Close()
	received, err := io.ReadAll(viewer.Body)
	testkit.Check(t, err)
	decoded := rig.Decode(t, rig.WriteFile(t, "received.flv", string(received))).Finish()
	rig.Same(t, "frames", decoded.Hashes("video"), rig.FrameHashes(t, file))
	if len(decoded.Hashes("audio")) == 0 {
		t.Error("the audio was lost")
	}
}

func TestArgumentsCannotReplaceFields(t *testing.T) {
	t.Parallel()
	back := startBackEnd(t, obey)
	s := rig.Start(t, "--on-publish="+back.URL)
	mayPublish(t, s.RTMP+"/live/cam?name=x&app=x&addr=x&call=x&type=x")
	form := back.await(t, "publish", isCall("publish")).form
	got := fmt.Sprint(form["app"], form["name"], form["addr"], form["type"])
	if got != "[live] [cam] [127.0.0.1] [live]" {
		t.Errorf("the fields are %s", got)
	}
}

func TestWebhooks(t *testing.T) {
	t.Parallel()
	const secret = "webh00k"
	release := make(chan struct{})
	back := startBackEnd(t, func(_ http.ResponseWriter, r *http.Request, _ call) {
		select {
		case <-release:
		case <-r.Context().Done():
		}
	})
	s := rig.Start(t, "--webhook="+back.URL, "--webhook-secret="+secret, "--grace=0s")
	await := func(kind, text string) {
		t.Helper()
		c := back.await(t, kind, func(c call) bool {
			return strings.Contains(c.body, `"`+kind+`"`) && strings.Contains(c.body, text)
		})
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write([]byte(c.body))
		var event struct {
			ID, Path string
			Time     time.Time
		}
		testkit.Check(t, json.Unmarshal([]byte(c.body), &event))
		signed := c.header.Get("X-Spillway-Signature") == fmt.Sprintf("sha256=%x", mac.Sum(nil))
		if !signed || event.ID == "" || event.Path != "live/cam" || event.Time.IsZero() {
			t.Errorf("%v\n%s", c.header, c.body)
		}
	}
	primary := onAir(t, s.RTMP+"/live/cam")
	await("stream.started", "")
	testkit.Check(t, watch(t, s.HTTP+"/live/cam.flv").read()) // while the back end hangs
	close(release)
	backup := onAir(t, s.RTMP+"/live/cam?role=backup")
	testkit.Eventually(t, "both send", func() bool {
		return strings.Count(s.Get(s.Admin+"/api/v1/streams").Body, `"sending":true`) == 2
	})
	_ = primary.Close()
	await("stream.source_changed", `"role":"backup"`)
	await("stream.health_changed", "The backup is on air")
	_ = backup.Close()
	await("stream.stopped", "")
	wantNoSecrets(t, s, secret)
}

func TestAClientHasOneIDInHooksAPIWebhooksAndLog(t *testing.T) {
	t.Parallel()
	backEnd := startBackEnd(t, func(w http.ResponseWriter, _ *http.Request, c call) {
		if c.form.Has("refuse") {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	s := rig.Start(t, "--on-publish="+backEnd.URL, "--on-play="+backEnd.URL, "--on-done="+backEnd.URL,
		"--webhook="+backEnd.URL, "--webhook-secret=hush")
	told := func(name, who string) string {
		t.Helper()
		return backEnd.await(t, who, func(c call) bool {
			return isCall(name)(c) &&
				c.form.Has(who)
		}).form.Get("clientid")
	}
	wantStatus(t, http.StatusForbidden, s.HTTP+"/live/cam.flv?refuse")
	wantStatus(t, http.StatusOK, s.HTTP+"/live/cam.html?page-only")
	onAir(t, s.RTMP+"/live/cam?encoder")
	s.AwaitState("live/cam", "live")
	s.AwaitLog("client=" + told("play", "refuse") + " ")
	s.AwaitLog("client=" + told("publish", "encoder") + " ")
	id := `"client_id":` + told("publish", "encoder") + ","
	backEnd.await(t, "the publisher's id", func(c call) bool { return strings.Contains(c.body, id) })
	if stream := s.Get(s.Admin + "/api/v1/streams/live/cam").Body; !strings.Contains(stream, id) {
		t.Errorf("the source lacks %s: %s", id, stream)
	}
	urls := map[string]string{"flv": s.HTTP + "/live/cam.flv", "hls": s.HTTP + "/live/cam.m3u8",
		"rtmp": s.RTMP + "/live/cam"}
	for who, url := range urls {
		watch(t, url+"?"+who)
	}
	for _, who := range []string{"hls", "flv", "rtmp"} {
		s.API(http.MethodDelete, "clients/"+told("play", who), "", nil)
		if left := told("done", who); left != told("play", who) {
			t.Errorf("%s left as %s", who, left)
		}
		s.AwaitLog(`disconnected a client" client=` + told("play", who) + " ")
		delete(urls, who)
		if clients := s.Get(s.Admin + "/api/v1/clients").Body; strings.Count(clients, `"viewer"`) != len(urls) {
			t.Errorf("after %s, these are left: %s", who, clients)
		}
	}
}

func TestARenamedPublisherPassesTheListsOfItsNewName(t *testing.T) {
	t.Parallel()
	backEnd := startBackEnd(t, func(w http.ResponseWriter, r *http.Request, c call) {
		http.Redirect(w, r, "rtmp://127.0.0.1/"+c.form.Get("name")+"/cam", http.StatusFound)
	})
	s := rig.Start(t, "--config", rig.WriteFile(t, "spillway.yaml", "publish-key: k3y\npaths:\n"+
		"  - {match: entry/*, open-publish: true, on-publish: "+backEnd.URL+"}\n  - {match: studio/*, "+
		"publish-allow: 192.0.2.1}"))
	if mayPublish(t, s.RTMP+"/entry/studio") || !mayPublish(t, s.RTMP+"/entry/shows") {
		t.Error("just the list of addresses must hold")
	}
}
