package certificates_test

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"spillway/internal/testing/e2e/rig"
	"spillway/internal/testing/testkit"
)

const obtained, day = "certificate obtained", 24 * time.Hour

func awaitFinding(t *testing.T, s *rig.Server, code, words string) {
	t.Helper()
	testkit.Eventually(t, code+" says "+words, func() bool {
		f := describe(s).Health.Findings
		return len(f) == 1 && f[0].Code == code && strings.Contains(f[0].Message, words)
	})
}

func wantMetric(t *testing.T, s *rig.Server, name string, value float64) {
	t.Helper()
	if line := fmt.Sprintf("\nspillway_%s %g\n", name, value); !strings.Contains(s.Get(s.Admin+"/metrics").Body, line) {
		t.Errorf("the metrics lack %q", line)
	}
}

func TestADomainIsAllThatItTakes(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	site.startAuthority(day)
	s := site.start("--domain=LocalHost.", "--demo", "--acme-email=you@example.com")
	awaitObtained(s, domain, "localhost")
	secure := "https://" + domain + ":" + port(site.https)
	if want := "Watch    " + secure + "/live/cam.html"; !strings.Contains(s.Stdout(), want) ||
		!strings.Contains(s.Stdout(), "Publish  rtmps://"+domain) {
		t.Errorf("the banner is\n%s", s.Stdout())
	}
	if d := describe(s); d.Health.Level != "good" || !d.Certificate.Automatic ||
		!slices.Equal(slices.Sorted(slices.Values(d.Certificate.Names)), []string{domain, "localhost"}) {
		t.Errorf("the API says %+v", d)
	}
	earliest := min(served(s.HTTPS).NotAfter.Unix(), servedFor(s.HTTPS, "localhost").NotAfter.Unix())
	wantMetric(t, s, "certificate_expiry_timestamp_seconds", float64(earliest))

	plain := "http://" + domain + ":" + port(site.http)
	for _, c := range [][]string{
		{"200 2 " + secure + "/live/demo.html?a=%2F", plain + "/live/demo.html?a=%2F"},
		{"200 1.1 " + plain + "/live/demo.html", plain + "/live/demo.html", "-HX-Forwarded-Proto: https"},
		{"200 1.1 " + plain + "/live/demo.m3u8", plain + "/live/demo.m3u8"},
		{"200 1.1 " + plain + "/healthz", plain + "/healthz"},
		{"200 1.1 " + s.HTTP + "/live/demo.html", s.HTTP + "/live/demo.html"},
		{"404 1.1 " + plain + "/.well-known/acme-challenge/x", plain + "/.well-known/acme-challenge/x"},
	} {
		const outcome = "-w%{http_code} %{http_version} %{url_effective}"
		if got := site.curl(append(c[1:], "-Lo", os.DevNull, outcome)...); got != c[0] {
			t.Errorf("%v gave %s", c[1:], got)
		}
	}
	if got := site.curl("-HHost: "+domain, "-o", os.DevNull, "-w%{redirect_url}", s.HTTP+"/a.html"); got !=
		"https://"+domain+"/a.html" {
		t.Errorf("behind mapped ports, a page leads to %s", got)
	}

	// ffmpeg sends a server name for a name, and none for an address.
	named := strings.Replace(s.RTMPS, "127.0.0.1", "localhost", 1)
	clip := rig.Clip{}.File(t)
	rig.Publish(t, clip, s.RTMPS+"/live/nameless", "-stream_loop", "-1")
	rig.Publish(t, clip, named+"/live/named", "-stream_loop", "-1")
	for _, path := range []string{"live/nameless", "live/named"} {
		s.AwaitState(path, "live")
		decoder := rig.Decode(t, named+"/"+path, "-t", "1", "-tls_verify", "1", "-ca_file", site.root)
		if got := len(decoder.Finish().Hashes("video")); got < 25 {
			t.Errorf("%s: %d frames", path, got)
		}
	}
	if !served(s.RTMPS).Equal(served(s.HTTPS)) {
		t.Error("RTMPS has another certificate")
	}
	if strings.Contains(s.Stderr(), "PRIVATE") {
		t.Error("a key is in the log")
	}
}

func TestARestartKeepsTheCertificate(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	site.startAuthority(day)
	s := site.start()
	s.AwaitLog(obtained)
	first := served(s.HTTPS)
	s.Kill()
	var stored string
	folder := filepath.Join(site.stateDir, ".acme")
	testkit.Check(t, filepath.WalkDir(folder, func(name string, e fs.DirEntry, _ error) error {
		info, err := e.Info()
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %s", name, info.Mode())
		}
		if e.Name() == domain+".crt" {
			stored = name
		}
		return err
	}))

	s = site.start()
	if !first.Equal(served(s.HTTPS)) {
		t.Error("the certificate was not there at once")
	}
	s.Signal(syscall.SIGHUP)
	s.AwaitLog("settings reloaded")
	if s.Kill(); strings.Contains(s.Stderr(), "requesting") {
		t.Error("another certificate was requested")
	}

	s = site.start("--domain=www." + domain)
	s.AwaitLog(obtained)
	site.curl("https://www." + domain + ":" + port(site.https) + "/healthz")
	s.Kill()

	testkit.Check(t, os.Truncate(stored, 100))
	s = site.start()
	s.AwaitLog("the stored certificate cannot be used")
	s.AwaitLog(obtained)
}

func TestARenewalDropsNoViewerAndAFailedOneIsReported(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	authority := site.startAuthority(12 * time.Second)
	s := site.start("--demo")
	s.AwaitLog(obtained)
	first := served(s.HTTPS)
	viewer := rig.Decode(t, s.HTTPS+"/live/demo.flv")
	s.AwaitViewers("live/demo", 1)
	testkit.Eventually(t, "it is renewed", func() bool { return !first.Equal(served(s.RTMPS)) })
	authority.Kill()
	second, frames := served(s.HTTPS), len(viewer.Hashes("video"))
	if second.NotBefore.After(first.NotAfter) || second.NotBefore.Sub(first.NotBefore) < 6*time.Second {
		t.Errorf("one that lasts from %s to %s was renewed at %s", first.NotBefore, first.NotAfter, second.NotBefore)
	}
	awaitFinding(t, s, "certificate_not_renewed", "Check acme-directory")
	s.AwaitLog("cannot renew the certificate")
	if !second.Equal(served(s.HTTPS)) {
		t.Error("the last certificate was not kept")
	}
	if viewer.Exited() || len(viewer.Hashes("video")) <= frames {
		t.Error("the viewer was dropped")
	}
}

func TestPort443IsEnough(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	site.startAuthority(day)
	s := site.start("--http=127.0.0.1:0") // not where the authority looks
	s.AwaitLog(obtained)
	site.curl("https://" + domain + ":" + port(site.https) + "/healthz")
	wantMetric(t, s, "certificate_failures_total", 0)
	wantMetric(t, s, "health", 0)
}

func TestEachNameSucceedsOrFailsAlone(t *testing.T) {
	t.Parallel()
	const dead = "dead.test"
	site := newSite(t)
	site.startAuthority(day)
	tellDNS := func(what string) { rig.Do(t, "POST", "http://"+site.dns+what, `{"host": "`+dead+`."}`) }
	tellDNS("/set-servfail")
	s := site.start("--domain=" + dead)
	awaitObtained(s, domain)
	awaitFinding(t, s, "no_certificate", "A and AAAA records of "+dead)
	site.curl("https://" + domain + ":" + port(site.https) + "/healthz")
	wantMetric(t, s, "certificate_failures_total", 1)

	tellDNS("/clear-servfail")
	s.Signal(syscall.SIGHUP)
	awaitObtained(s, dead)
	site.curl("https://" + dead + ":" + port(site.https) + "/healthz")
	first, later := served(s.RTMPS), servedFor(s.RTMPS, dead)
	if d := describe(s); d.Health.Level != "good" || !slices.Equal(first.DNSNames, []string{domain}) ||
		!d.Certificate.ExpiresAt.Equal(first.NotAfter) || later.NotAfter.Before(first.NotAfter) {
		t.Errorf("the API says %+v, and a client with no server name gets %v", d, first.DNSNames)
	}
}

func TestAnExternalAccountBinding(t *testing.T) {
	t.Parallel()
	const secret = "zWNDZM6eQGHWpSRTPal5eIUYFTu7EajVIoguysqZ9wG44nMEtx3MUAsUDkMTQ12W"
	site := newSite(t)
	site.more = `"externalAccountBindingRequired": true, "externalAccountMACKeys": {"kid-1": "` + secret + `"},`
	site.startAuthority(day)
	s := site.start()
	awaitFinding(t, s, "no_certificate", "Set acme-eab-key-id")
	s.Kill()
	for _, key := range []string{"A" + secret[1:], secret} {
		s = site.start("--acme-eab-key-id=kid-1", "--acme-eab-secret="+key, "--log-level=debug")
		if key == secret {
			awaitObtained(s, domain)
		} else {
			awaitFinding(t, s, "no_certificate", "acme-eab-key-id and its secret")
		}
		if strings.Contains(s.Get(s.Admin+"/api/v1/server").Body+s.Stdout()+s.Stderr(), secret[1:]) {
			t.Error("the secret is shown")
		}
		s.Kill()
	}
}

func TestRTMPWorksWhileThereIsNoCertificate(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	s := site.start()
	awaitFinding(t, s, "no_certificate", "Check acme-directory")
	wantMetric(t, s, "health", 2)
	rig.Publish(t, rig.Clip{}.File(t), s.RTMP+"/live/cam", "-stream_loop", "-1")
	s.AwaitState("live/cam", "live")
	if got := len(rig.Decode(t, s.RTMP+"/live/cam", "-t", "1").Finish().Hashes("video")); got < 25 {
		t.Errorf("%d frames", got)
	}
	if r := s.Get("/live/cam.html", "Host", domain); r.Status != http.StatusOK || served(s.HTTPS) != nil {
		t.Errorf("the plain page gave %d, or there is a certificate", r.Status)
	}

	s.AwaitLog("retry_in=1m")
	site.startAuthority(day)
	s.Signal(syscall.SIGHUP)
	s.AwaitLog(obtained)
	if d := describe(s); d.Health.Level != "good" {
		t.Errorf("the API says %+v", d)
	}
}

func TestEachFailureSaysWhatToCheck(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	site.startAuthority(day)
	for flags, advice := range map[string]string{
		"--acme-ca-cert=" + site.root:                          "name the authority's root in acme-ca-cert",
		"--acme-directory=https://" + site.acme + "/elsewhere": "Check acme-directory",
		"--http=off --https=127.0.0.1:0":                       "point to this machine, and that port 443",
		"--http=127.0.0.1:0 --https=127.0.0.1:0":               "and that port 80 or 443",
	} {
		s := site.start(strings.Fields(flags)...)
		awaitFinding(t, s, "no_certificate", advice)
		s.Kill()
	}
	for flag, want := range map[string]string{
		"--state-dir=" + site.root:       "choose another folder with --state-dir",
		"--acme-ca-cert=" + site.acmeKey: "holds no certificate",
	} {
		p := rig.Run(t, rig.Binary(t), "--domain="+domain, "--acme-directory=https://"+site.acme+"/dir", "--rtmp=off",
			"--rtmps=off", "--http=off", "--admin=off", "--https=127.0.0.1:0", "--state-dir="+site.stateDir, flag)
		if p.Wait() != 1 || !strings.Contains(p.Stderr(), want) {
			t.Errorf("%s gave %s", flag, p.Stderr())
		}
	}
}

func TestOwnFilesWinAndStayUntilARestart(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	file := rig.WriteFile(t, "spillway.yaml", fmt.Sprintf("{tls-cert: %s, tls-key: %s}", site.acmeRoot, site.acmeKey))
	s := site.start("--config=" + file)
	testkit.Check(t, os.WriteFile(file, []byte("{}"), 0o600))
	s.AwaitLog(`take a restart to change" settings="tls-cert, tls-key"`)
	d := describe(s)
	if d.Certificate.Automatic || served(s.HTTPS) == nil || strings.Contains(s.Stderr(), "requesting") {
		t.Errorf("the API says %+v", d)
	}
}

func TestTheConsoleAndThePlayerInChromium(t *testing.T) {
	site, b := newSite(t), rig.NewBrowser(t)
	s := site.start("--demo")
	b.Resize(1200, 800)
	b.Open(s.Admin)
	b.Await(`!notices.hidden && notices.textContent.includes("Check acme-directory")`)
	b.Screenshot("console-no-certificate")
	site.startAuthority(day)
	s.Signal(syscall.SIGHUP)
	page := "https://" + domain + ":" + port(site.https) + "/live/demo.html"
	b.Await(fmt.Sprintf(`notices.hidden && document.getElementById("open").href === %q`, page))
	b.Open("http://" + domain + ":" + port(site.http) + "/live/demo.html")
	b.Await(fmt.Sprintf(`location.href.startsWith(%q) && window.player?.video?.played.length`, page))
}
