package access_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

func TestLimitsOnQueriesAndTokens(t *testing.T) {
	t.Parallel()
	s := startWithTLS(t, "--play-secret=hush")
	onAir(t, s.RTMP+"/live/cam")
	s.AwaitState("live/cam", "live")
	good := "token=" + goodToken(t, "hush", "live/cam")
	sized := func(size int) string { return "?" + (good + "&pad=" + strings.Repeat("x", size))[:size] }
	for query, want := range map[string]int{
		sized(4096): 200, sized(4097): 414,
		"?" + strings.Repeat("token=x&", 7) + good: 200, "?" + strings.Repeat("token=x&", 8) + good: 401,
	} {
		for _, url := range []string{
			s.HTTP + "/live/cam.m3u8", s.HTTP + "/live/cam.html", s.HTTPS + "/live/cam.flv",
			ws(s.HTTP) + "/live/cam.flv",
		} {
			wantStatus(t, want, url+query)
		}
	}
	wantStatus(t, http.StatusOK, s.RTMP+"/live/cam"+sized(4096-len("cam?"))) // the name's limit takes in its query
	wantStatus(t, http.StatusForbidden, s.RTMP+"/live/cam"+sized(4097))
	for _, server := range []string{s.HTTP, s.HTTPS} {
		target := "/live/cam.m3u8?" + good
		target += strings.Repeat("&", 16<<10-len(target))
		wantStatus(t, http.StatusRequestURITooLong, server+target+"&")
	}
}

func TestTheFormOfAnHTTPViewer(t *testing.T) {
	t.Parallel()
	back := startBackEnd(t, obey)
	s := rig.Start(t, "--on-play="+back.URL)
	agent, page := strings.Repeat("a", 1024), "http://page.test/"+strings.Repeat("p", 4096-len("http://page.test/"))
	query := "?user=9"
	const fields = "call app name addr clientid flashver swfurl tcurl pageurl start duration reset"
	for field := range strings.FieldsSeq(fields) {
		query += "&" + field + "=forged"
	}
	wantStatus(t, http.StatusOK, s.HTTP+"/live/cam.html"+query, "User-Agent", agent+"more", "Referer", page+"more")
	c := back.await(t, "play", isCall("play"))
	if c.form.Get("flashver") != agent || c.form.Get("pageurl") != page || c.form.Get("user") != "9" ||
		strings.Contains(c.body, "forged") {
		t.Errorf("the form is %s", c.body)
	}
}

func TestRequestsThatAreAlikeAreOneHLSViewer(t *testing.T) {
	t.Parallel()
	back := startBackEnd(t, obey)
	s := rig.Start(t, "--on-play="+back.URL, "--trusted-proxies=127.0.0.1")
	onAir(t, s.RTMP+"/live/cam")
	s.AwaitState("live/cam", "live")
	for _, c := range []struct {
		asked   int
		url     string
		headers []string
	}{
		{1, "/live/cam.m3u8?a=1&b=2", nil},
		{1, "/live/cam/ll.m3u8?b=2&a=1&_HLS_skip=YES", nil},
		{2, "/live/cam.m3u8?a=1&b=3", nil},
		{3, "/live/cam.m3u8?a=1&b=2", []string{"User-Agent", "another"}},
		{4, "/live/cam.m3u8?a=1&b=2", []string{"X-Forwarded-For", "192.0.2.1"}},
		{5, "/live/other.html?a=1&b=2", nil},
	} {
		wantStatus(t, http.StatusOK, s.HTTP+c.url, c.headers...)
		if asked := len(back.matching(isCall("play"))); asked != c.asked {
			t.Errorf("%+v: the back end has been asked %d times", c, asked)
		}
	}
}

// flood asks as one new HLS viewer after another, each with a form of about 26 kB, until one is refused.
func flood(t *testing.T, url string, most int) (served, refusal int) {
	t.Helper()
	oneConnection := &http.Client{Transport: &http.Transport{MaxConnsPerHost: 1}}
	defer oneConnection.CloseIdleConnections()
	for ; served < most; served++ {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodHead,
			url+"?pad="+strings.Repeat("/", 3800), nil)
		testkit.Check(t, err)
		request.Header.Set("User-Agent", fmt.Sprint(served)+strings.Repeat("(", 1024))
		request.Header.Set("Referer", strings.Repeat("/", 4096))
		response, err := oneConnection.Do(request)
		testkit.Check(t, err)
		_, _ = io.Copy(io.Discard, response.Body)
		if _ = response.Body.Close(); response.StatusCode != http.StatusOK {
			return served, response.StatusCode
		}
	}
	return served, 0
}

const floodForm = 3 * (3800 + 1024 + 4096)

func TestFormsForTheDoneHooksHaveALimit(t *testing.T) {
	t.Parallel()
	back := startBackEnd(t, obey)
	s := rig.Start(t, "--on-play-done="+back.URL)
	onAir(t, s.RTMP+"/live/cam")
	s.Playlist("/live/cam.m3u8")
	const fitting = 64 << 20 / floodForm
	served, refusal := flood(t, s.HTTP+"/live/cam.m3u8", fitting+10)
	if served < fitting*9/10 || refusal != http.StatusTooManyRequests {
		t.Errorf("%d viewers were served, and then came status %d", served, refusal)
	}
	s.Playlist("/live/cam.m3u8") // who was watching goes on
}

func TestViewersWithNoMediaAreForgottenThoughTheDoneHookHangs(t *testing.T) {
	t.Parallel()
	back := startBackEnd(t, obey)
	stuck := startBackEnd(t, func(_ http.ResponseWriter, r *http.Request, _ call) { <-r.Context().Done() })
	s := rig.Start(t, "--on-play="+back.URL, "--on-play-done="+stuck.URL)
	onAir(t, s.RTMP+"/live/cam")
	s.AwaitState("live/cam", "live")
	for range 2 {
		wantStatus(t, http.StatusOK, s.HTTP+"/live/cam.m3u8?watcher")
		wantStatus(t, http.StatusOK, s.HTTP+"/live/cam.html?page-only")
		if _, refusal := flood(t, s.HTTP+"/live/cam.html", 8<<20/floodForm+10); refusal != 0 {
			t.Fatalf("status %d", refusal)
		}
	}
	for who, want := range map[string]int{"watcher": 1, "page-only": 2} {
		if asked := len(back.matching(func(c call) bool { return c.form.Has(who) })); asked != want {
			t.Errorf("the back end was asked %d times about the %s", asked, who)
		}
	}
	s.AwaitLog("the play_done hook failed")
}
