package access_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"spillway/internal/config"
	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// visitor is all that a viewer brings to the guards.
type visitor struct {
	secrets       []string // with which it has a token for the path that it asks for
	hooks         []string // the back ends that know it
	address, site string
}

func (v visitor) passes(rule *config.Rule) bool {
	hook := rule.OnPlay[strings.LastIndex(rule.OnPlay, "/")+1:]
	listed := fmt.Sprint(rule.PlayAllow) == "["+v.address+"/32]"
	return (rule.PlaySecret == "" || slices.Contains(v.secrets, rule.PlaySecret)) &&
		(hook == "" || hook == "rename" || slices.Contains(v.hooks, hook)) &&
		(len(rule.PlayAllow) == 0 || listed) && fmt.Sprint(rule.PlayDeny) != "["+v.address+"/32]" &&
		(len(rule.AllowedOrigins) == 0 || v.site == "" || slices.Contains(rule.AllowedOrigins, v.site))
}

func (v visitor) query(t *testing.T, path string) string {
	query := url.Values{"known": v.hooks}
	for _, secret := range v.secrets {
		query.Add("token", goodToken(t, secret, path))
	}
	return "?" + query.Encode()
}

func randomGuards(random *rand.Rand, backEnd string) (fields string) {
	for _, guard := range []string{
		"play-secret: " + pick(random, "one", "two"),
		"on-play: " + backEnd + pick(random, "/first", "/second"),
		pick(random, "play-allow: ", "play-deny: ") + pick(random, "127.0.0.1", "192.0.2.1"),
		"allowed-origins: " + pick(random, "https://a.test", "https://b.test"),
	} {
		if random.IntN(5) == 0 {
			fields += ", " + guard
		}
	}
	return fields
}

func randomVisitor(random *rand.Rand) visitor {
	some := func(a, b string) []string {
		return pick(random, nil, []string{a}, []string{b}, []string{a, b}, []string{b, a})
	}
	return visitor{
		some("one", "two"), some("first", "second"),
		pick(random, "127.0.0.1", "192.0.2.1"), pick(random, "", "https://a.test", "https://b.test"),
	}
}

// oldRecording returns a folder in which live/old has a recording, and x is another name for live.
func oldRecording(t *testing.T) string {
	dir := t.TempDir()
	sample := os.DirFS(testkit.Path("internal", "media", "record", "testdata", "format1", "live", "cam"))
	testkit.Check(t, os.CopyFS(filepath.Join(dir, "live", "old"), sample))
	testkit.Check(t, os.Symlink("live", filepath.Join(dir, "x")))
	return dir
}

func TestAViewerGetsMediaExactlyIfItPassesTheGuardsOfAllItsNames(t *testing.T) {
	t.Parallel()
	origin := rig.Start(t)
	onAir(t, origin.RTMP+"/live/demo")
	backEnd := startBackEnd(t, func(w http.ResponseWriter, r *http.Request, c call) {
		if r.URL.Path == "/rename" {
			http.Redirect(w, r, "rtmp://127.0.0.1/"+strings.Replace(c.form.Get("name"), "-", "/", 1), http.StatusFound)
		} else if !slices.Contains(c.form["known"], r.URL.Path[1:]) {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	for seed := range uint64(16) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(1935, seed))
			text := fmt.Sprintf("variants: [_hi, _low]\ntrusted-proxies: 127.0.0.1\nrecord: never\norigin: "+
				"[%q]\npaths:\n",
				pick(random, origin.RTMP+"/live", origin.RTMP+"/live/{name}", origin.HTTP+"/live/{name}.flv"))
			text += fmt.Sprintf("  - {match: entry/*, on-play: %s/rename}\n", backEnd.URL)
			for _, match := range []string{"live/cam_low", "live/*_hi", "live/cam", "x/*", "live/**"} {
				text += fmt.Sprintf("  - {match: %q%s}\n", match, randomGuards(random, backEnd.URL))
			}
			file := rig.WriteFile(t, "spillway.yaml", text)
			settings, err := config.Source{File: file}.Load()
			testkit.Check(t, err)
			s := rig.Start(t, "--config", file, "--record-dir", oldRecording(t))
			for _, path := range []string{"live/cam_hi", "live/cam_low", "live/solo", "x/local"} {
				onAir(t, s.RTMP+"/"+path)
			}
			awaitRenditions(t, s, 2)
			s.AwaitState("live/solo", "live")
			s.AwaitState("x/local", "live")
			for _, c := range []struct {
				asked string
				names []string
			}{
				{"live/cam", []string{"live/cam_hi", "live/cam_low"}}, {"live/cam_hi", nil}, {"live/solo", nil},
				{"x/demo", []string{"live/demo"}}, {"x/local", nil}, {"x/old", []string{"live/old"}},
				{"entry/live-cam", []string{"live/cam", "live/cam_hi", "live/cam_low"}},
				{"entry/x-demo", []string{"x/demo", "live/demo"}}, {"entry/x-old", []string{"x/old", "live/old"}},
			} {
				for range 6 {
					v, url := randomVisitor(random), s.HTTP+"/"+c.asked+pick(random, ".flv", ".json", ".html")
					isRecorded := strings.HasSuffix(c.asked, "old")
					if isRecorded {
						url = s.HTTP + "/" + c.asked + "/_recordings/latest" + pick(random, ".m3u8", ".mp4",
							"/000001.flv")
					} else if !strings.HasSuffix(c.asked, "demo") &&
						random.IntN(2) == 0 { // a pull's first segments take long
						url = s.HTTP + "/" + c.asked + pick(random, ".m3u8", "/ll.m3u8", "/_hls/main.m3u8")
					}
					if random.IntN(4) == 0 {
						url, v.address, v.site = s.RTMP+"/"+c.asked, "127.0.0.1", ""
					}
					if url += v.query(t, c.asked); isRecorded {
						url += "&recording=latest" // for RTMP
					}
					want := !slices.ContainsFunc(append(c.names, c.asked), func(name string) bool {
						return !v.passes(settings.For(name))
					})
					got := watch(t, url, "X-Forwarded-For", v.address, "Origin", v.site)
					if _ = got.close(); (got.status == http.StatusOK) != want {
						t.Errorf("%s: %+v got %d under\n%s", url, v, got.status, text)
					}
				}
			}
		})
	}
}

func awaitRenditions(t *testing.T, s *rig.Server, count int) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprintf("live/cam has %d renditions", count), func() bool {
		return strings.Count(s.Get(s.Admin+"/api/v1/streams/live/cam").Body, `"kind":"video"`) == count
	})
}

func TestAGuardedRenditionThatJoinsLateReachesNobodyWhoWasWatching(t *testing.T) {
	t.Parallel()
	settings := rig.WriteFile(t, "spillway.yaml",
		"variants: [_hi, _low]\npaths: [{match: live/*_hi, play-secret: hush}]\n")
	origin, open := rig.Start(t, "--config", settings), rig.Start(t, "--variants=_hi,_low")
	servers := map[string]*rig.Server{
		"the same server": origin,
		"an RTMP edge":    rig.Start(t, "--config", settings, "--origin", open.RTMP),
		"an HTTP edge":    rig.Start(t, "--config", settings, "--origin", open.HTTP),
	}
	for _, s := range []*rig.Server{origin, open} {
		onAir(t, s.RTMP+"/live/cam_low")
		awaitRenditions(t, s, 1)
	}
	var watching []rig.Decoder
	for _, s := range servers {
		for _, url := range []string{s.HTTP + "/live/cam.flv", s.RTMP + "/live/cam"} {
			d := rig.Decode(t, url)
			testkit.Eventually(t, url+" plays", func() bool { return len(d.Hashes("video")) > 0 })
			watching = append(watching, d)
		}
	}
	hi := rig.Clip{Size: "160x90", KeyEvery: 30, FirstNumber: 5000}.File(t)
	for _, s := range []*rig.Server{origin, open} {
		loop(t, rig.Connect(t, s.RTMP+"/live/cam_hi"), rig.Tags(t, hi), clipLength)
	}
	low := rig.FrameHashes(t, clip.File(t))
	for _, d := range watching {
		d.Wait()
		i := slices.IndexFunc(d.Hashes("video"), func(hash string) bool { return !slices.Contains(low, hash) })
		if i >= 0 {
			t.Errorf("frame %d is not of the open rendition", i)
		}
	}
	for name, s := range servers {
		token := "?token=" + goodToken(t, "hush", "live/cam")
		testkit.Eventually(t, name+" has both renditions for a token", func() bool {
			return strings.Count(s.Get("/live/cam.json"+token).Body, `"kind":"video"`) == 2
		})
		wantStatus(t, http.StatusUnauthorized, s.HTTP+"/live/cam.flv")
		wantStatus(t, http.StatusUnauthorized, s.HTTP+"/live/cam.m3u8")
		wantStatus(t, http.StatusOK, s.HTTP+"/live/cam_low.flv")
		if got := rig.Decode(t, s.HTTP+"/live/cam.m3u8"+token, "-t", "1").Finish().Hashes("video"); len(got) == 0 {
			t.Errorf("%s: the token plays nothing", name)
		}
	}
}

func TestARenditionWithTheLaddersGuardsJoinsUnnoticed(t *testing.T) {
	t.Parallel()
	backEnd := startBackEnd(t, func(http.ResponseWriter, *http.Request, call) {})
	s := rig.Start(t, "--variants=_hi,_low", "--play-secret=hush", "--on-play="+backEnd.URL)
	onAir(t, s.RTMP+"/live/cam_low")
	awaitRenditions(t, s, 1)
	d := rig.Decode(t, s.HTTP+"/live/cam.flv?token="+goodToken(t, "hush", "live/cam"))
	s.AwaitViewers("live/cam", 1)
	onAir(t, s.RTMP+"/live/cam_hi")
	awaitRenditions(t, s, 2)
	before := len(d.Hashes("video"))
	testkit.Eventually(t, "the viewer goes on", func() bool { return len(d.Hashes("video")) > before+60 })
	if calls := backEnd.matching(isCall("play")); len(calls) != 1 {
		t.Errorf("the back end was asked %d times", len(calls))
	}
}

func TestARefusedViewerStartsNoPull(t *testing.T) {
	t.Parallel()
	origin := rig.Start(t)
	onAir(t, origin.RTMP+"/live/demo")
	edge := rig.Start(t, "--origin", origin.RTMP+"/live", "--config",
		rig.WriteFile(t, "spillway.yaml", "paths: [{match: live/**, play-secret: hush}]"))
	for _, path := range []string{"/x/demo.flv", "/x/demo.m3u8", "/x/none.flv", "/demo.json"} {
		wantStatus(t, http.StatusUnauthorized, edge.HTTP+path)
	}
	if strings.Contains(edge.Stderr(), "source connected") {
		t.Error("a pull was started")
	}
	wantStatus(t, http.StatusOK, edge.HTTP+"/x/demo.flv?token="+goodToken(t, "hush", "live/demo"))
}

// A link stands in for a file system that ignores case.
func TestARecordingKeepsItsNameInAFolderWithTwo(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testkit.Check(t, os.Mkdir(filepath.Join(dir, "PAID"), 0o755))
	testkit.Check(t, os.Symlink("PAID", filepath.Join(dir, "paid")))
	s := rig.Start(t, "--record-dir", dir, "--grace=0s", "--config",
		rig.WriteFile(t, "spillway.yaml", "paths: [{match: paid/**, play-secret: hush}]"))
	encoder := rig.Connect(t, s.RTMP+"/paid/cam")
	encoder.Send(rig.Tags(t, clip.File(t))...)
	s.AwaitState("paid/cam", "live")
	testkit.Check(t, encoder.Close())
	var list struct{ Recordings []struct{ Path, ID string } }
	testkit.Eventually(t, "the recording is listed", func() bool {
		s.API("GET", "recordings", "", &list)
		return len(list.Recordings) == 1
	})
	if list.Recordings[0].Path != "paid/cam" {
		t.Errorf("it is listed as %s", list.Recordings[0].Path)
	}
	wantStatus(t, http.StatusOK, s.HTTP+"/paid/cam/_recordings/latest.mp4?token="+goodToken(t, "hush", "paid/cam"))
	wantStatus(t, http.StatusNotFound, s.HTTP+"/PAID/cam/_recordings/latest.mp4")
	for _, name := range []string{".mp4", ".m3u8", ".html", "/000001.flv", "/main-1.ts"} {
		wantStatus(t, http.StatusUnauthorized, s.HTTP+"/PAID/cam/_recordings/"+list.Recordings[0].ID+name)
	}
	wantStatus(t, http.StatusForbidden, s.RTMP+"/PAID/cam?recording="+list.Recordings[0].ID)
}

func TestRecordingsThatAreNotPublic(t *testing.T) {
	t.Parallel()
	s := rig.Start(t, "--record-dir", oldRecording(t), "--recordings-public=false", "--config",
		rig.WriteFile(t, "spillway.yaml", "paths: [{match: x/*, recordings-public: true}]"))
	for _, path := range []string{"live/old", "x/old"} {
		for _, name := range []string{"latest.mp4", "latest.m3u8", "latest.html", "rewind.m3u8", "latest/000001.flv"} {
			wantStatus(t, http.StatusForbidden, s.HTTP+"/"+path+"/_recordings/"+name)
		}
		wantStatus(t, http.StatusForbidden, s.RTMP+"/"+path)
		wantStatus(t, http.StatusForbidden, s.RTMP+"/"+path+"?recording=latest")
	}
	got := s.Get(s.Admin + "/api/v1/recordings/live/old/_recordings/latest.m3u8")
	if got.Status != http.StatusOK || !strings.HasPrefix(got.Header.Get("Cache-Control"), "private") {
		t.Errorf("the admin listener answers %d, %v", got.Status, got.Header)
	}
	onAir(t, s.RTMP+"/live/old")
	s.AwaitState("live/old", "live")
	if facts := s.Get("/live/old.json").Body; !strings.Contains(facts, `"rewind":false`) {
		t.Errorf("the page is offered a rewind: %s", facts)
	}
	wantStatus(t, http.StatusOK, s.RTMP+"/live/old")
	for _, text := range []string{
		"Recording is on", "x/* can be watched by anyone", "other paths can be watched by the admin",
	} {
		if !strings.Contains(s.Stdout(), text) {
			t.Errorf("the banner lacks %q:\n%s", text, s.Stdout())
		}
	}
}
