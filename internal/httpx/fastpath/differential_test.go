package fastpath

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"spillway/internal/httpx/httpbody"
	"spillway/internal/testing/testkit"
)

var filler = bytes.Repeat([]byte("<html>MARK 0123456789\n"), 4000)

// obey answers in the way that the request's query asks for, and tells what it has read of the request.
func obey(w http.ResponseWriter, r *http.Request) {
	query, h := r.URL.Query(), w.Header()
	number := func(name string, most int) int {
		n, _ := strconv.Atoi(query.Get(name))
		return min(max(n, 0), most)
	}
	body := filler[:number("size", len(filler))]
	h.Set("Request", fmt.Sprintf("%q %q %q %q", r.Method, r.RequestURI, r.Host, r.Header))
	for _, name := range []string{"Content-Type", "Content-Encoding", "Date", "Tag"} {
		if query.Has(name) {
			h.Set(name, "a"+strings.Map(func(c rune) rune { return min(max(c, ' '), '~') }, query.Get(name)))
		}
	}
	if query.Has("close") {
		h.Set("Connection", "close")
	}
	switch r.URL.Path {
	case "/segment":
		httpbody.New([][]byte{body[:len(body)/2], body[len(body)/2:]}, "video/mp4", "1").Send(w, r, []string{"public"})
	case "/playlist":
		httpbody.NewText(body, "MARK", "text/plain").Send(w, r, query.Get("query"), []string{"public"})
	case "/error":
		httpbody.Error(w, http.StatusNotFound, string(body))
	case "/redirect":
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	default:
		if query.Has("sized") {
			h.Set("Content-Length", strconv.Itoa(len(body)))
		}
		if status := number("status", 599); status >= http.StatusOK {
			w.WriteHeader(status)
			h.Set("Too-Late", "1")
		}
		for piece := range slices.Chunk(body, max(number("piece", len(body)), 1+len(body)/20)) {
			_, _ = w.Write(piece) // some statuses allow no body
		}
	}
}

// transcript returns the answers to the reads until the connection is closed, and how many the fast path gave.
func transcript(t *testing.T, withFastPath bool, reads []string) (answers []string, fast int) {
	near, far := net.Pipe()
	if withFastPath {
		far = &pipe{Conn: far}
	}
	l, served := make(testkit.Pipes, 1), new(atomic.Int64)
	l <- far
	serve(t, l, func(w http.ResponseWriter, r *http.Request) {
		if _, isFast := w.(*response); isFast {
			served.Add(1)
		}
		obey(w, r)
	})
	c := newClient(t, near)
	c.send(reads...)
	for {
		answer, err := http.ReadResponse(c.answers, nil)
		if err != nil {
			return answers, int(served.Load())
		}
		body, err := io.ReadAll(answer.Body)
		text := fmt.Sprintf("%d %q %q closes=%v %v\n%s",
			answer.StatusCode, answer.Header, answer.TransferEncoding, answer.Close, err, body)
		if boundary, ok := strings.CutPrefix(answer.Header.Get("Content-Type"), "multipart/byteranges; boundary="); ok {
			text = strings.ReplaceAll(text, boundary, "") // which is random
		}
		answers = append(answers, strings.ReplaceAll(text, answer.Header.Get("Date"), "(date)"))
	}
}

// Until it hands a connection over, the fast path must answer the same bytes as net/http does.
func FuzzAnswers(f *testing.F) {
	for _, c := range conversations {
		f.Add(c.reads[0], c.reads[len(c.reads)-1])
	}
	for _, size := range []int{0, 1, maxHeld, maxHeld + 1, 2 * maxHeld, len(filler)} {
		for _, target := range []string{
			"/a.json?Content-Type=b&status=200", "/?piece=700", "/?piece=99999", "/?sized", "/?sized&Content-Type=b",
			"/?status=204&sized&Content-Type=b", "/?status=304&Content-Type=b", "/?Content-Encoding=b&Date=c",
			"/?close", "/error?", "/redirect?", "/playlist?query=token",
		} {
			f.Add(get(fmt.Sprint(target, "&size=", size)), get("/next"))
		}
	}
	for _, line := range []string{
		"Range: bytes=0-", "Range: bytes=1-2,5-9", "Range: bytes=99999-", `If-None-Match: "1"`, `If-Match: "2"`,
		"Accept-Encoding: gzip", "Pragma: no-cache", "Folded: a\r\n b",
	} {
		f.Add(get("/segment?size=5000", line), get("/playlist?size=5000", line))
	}
	f.Fuzz(func(t *testing.T, first, second string) {
		reads := slices.DeleteFunc([]string{first, second}, func(read string) bool { return read == "" })
		synctest.Test(t, func(t *testing.T) {
			got, fast := transcript(t, true, reads)
			want, _ := transcript(t, false, reads)
			if fast < len(reads) { // the rest was handed over
				got, want = got[:min(fast, len(got))], want[:min(fast, len(want))]
			}
			if !slices.Equal(got, want) {
				t.Fatalf("the fast path answers\n%.600q, and net/http\n%.600q", got, want)
			}
		})
	})
}
