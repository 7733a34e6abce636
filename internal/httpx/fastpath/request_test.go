package fastpath

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"

	"spillway/internal/testing/testkit"
)

// describe answers with who served the request, and its target.
func describe(w http.ResponseWriter, r *http.Request) {
	server := "net/http"
	if _, isFast := w.(*response); isFast {
		server = "fast"
	}
	_, _ = fmt.Fprint(w, server, " ", r.URL, r.Header.Get("Tag"))
}

var conversations = map[string]struct{ reads, answers []string }{
	"plain": {[]string{get("/a"), get("/b?c=%20")}, []string{"fast /a", "fast /b?c=%20"}},
	"a header changes": {
		[]string{get("/a", "Tag: 1"), get("/a", "Tag: 2"), get("/a")}, []string{"fast /a1", "fast /a2", "fast /a"},
	},
	"kept alive": {[]string{get("/a", "Connection: keep-alive")}, []string{"fast /a"}},
	"a path not taken": {
		[]string{get("/a"), get("/b.flv"), get("/c")}, []string{"fast /a", "net/http /b.flv", "net/http /c"},
	},
	"an escaped path": {[]string{get("/b.fl%76")}, []string{"net/http /b.fl%76"}},
	"two in one read": {
		[]string{get("/a"), get("/b") + get("/c")}, []string{"fast /a", "net/http /b", "net/http /c"},
	},
	"one in two reads": {[]string{get("/a"), get("/b")[:20], get("/b")[20:]}, []string{"fast /a", "net/http /b"}},
	"all but its end":  {[]string{strings.TrimSuffix(get("/a"), "\n"), "\n"}, []string{"net/http /a"}},
	"long":             {[]string{get("/a", "Cookie: "+strings.Repeat("c", maxRequest))}, []string{"net/http /a"}},
	"a body comes later": {
		[]string{get("/a", fmt.Sprint("Content-Length: ", len(get("/b")))), get("/b"), get("/c")},
		[]string{"net/http /a", "net/http /c"},
	},
	"a chunked body":      {[]string{get("/a", "Transfer-Encoding: chunked"), "0\r\n\r\n"}, []string{"net/http /a"}},
	"closing":             {[]string{get("/a", "Connection: close")}, []string{"net/http /a"}},
	"an upgrade":          {[]string{get("/a", "Upgrade: h2c")}, []string{"net/http /a"}},
	"another method":      {[]string{"OPTIONS" + get("/a")[3:]}, []string{"net/http /a"}},
	"HTTP/1.0":            {[]string{"GET /a HTTP/1.0\r\n\r\n"}, []string{"net/http /a"}},
	"an absolute target":  {[]string{get("http://test/a")}, []string{"net/http http://test/a"}},
	"an expectation":      {[]string{get("/a", "Expect: wonders")}, []string{"417"}},
	"no host":             {[]string{"GET /a HTTP/1.1\r\n\r\n"}, []string{"400"}},
	"a bad host":          {[]string{"GET /a HTTP/1.1\r\nHost: a/b\r\n\r\n"}, []string{"400"}},
	"two hosts":           {[]string{get("/a", "Host: other")}, []string{"400"}},
	"a space in a name":   {[]string{get("/a", "Content-Length : 5")}, []string{"400"}},
	"a space in a target": {[]string{get("/a"), get("/a b")}, []string{"fast /a", "400"}},
	"a line in a target":  {[]string{get("/a"), get("/a\nb")}, []string{"fast /a", "400"}},
	"no target":           {[]string{"GET HTTP/1.1\r\nHost: test\r\n\r\n"}, []string{"400"}},
}

func TestOnlyPlainRequestsAreTaken(t *testing.T) {
	for name, want := range conversations {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, _ := connect(t, describe)
				c.send(want.reads...)
				for _, wanted := range want.answers {
					response, got := c.answer()
					if response.StatusCode != http.StatusOK {
						got = response.Status[:3]
					}
					if got != wanted {
						t.Errorf("the answer is %q, not %q", got, wanted)
					}
				}
			})
		})
	}
}

// Whatever is taken, net/http must read as the same request, and as nothing more.
func FuzzRequest(f *testing.F) {
	for _, c := range conversations {
		f.Add(c.reads[0], c.reads[len(c.reads)-1])
	}
	summary := func(r *http.Request) string {
		return fmt.Sprintf("%s %q %#v %s %q %q %d",
			r.Method, r.RequestURI, *r.URL, r.Proto, r.Host, r.Header, r.ContentLength)
	}
	f.Fuzz(func(t *testing.T, before, data string) {
		p := parser{takes: takes}
		p.parse([]byte(before))
		taken := p.parse([]byte(data))
		if taken == nil || len(data) > maxRequest {
			return
		}
		near, far := net.Pipe()
		l := make(testkit.Pipes, 1)
		l <- far // which cannot be passed on, and so is net/http's from the start
		serve(t, l, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Target", r.RequestURI)
			_, _ = io.WriteString(w, summary(r))
		})
		c := newClient(t, near)
		c.send(data, get("/next"))
		if _, got := c.answer(); got != summary(taken) {
			t.Fatalf("net/http read\n%s, not\n%s", got, summary(taken))
		}
		if next, _ := c.answer(); next.Header.Get("Target") != "/next" {
			t.Fatalf("net/http went on with %v", next)
		}
	})
}
