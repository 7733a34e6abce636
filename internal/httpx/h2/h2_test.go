package h2_test

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"spillway/internal/httpx/wire"
	"spillway/internal/testing/testkit"
)

func TestManyResponsesShareAConnection(t *testing.T) {
	content := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	address := serve(t, time.Minute, func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.Atoi(r.FormValue("size"))
		var out io.Writer = w
		switch r.FormValue("way") {
		case "stated":
			w.Header().Set("Content-Length", r.FormValue("size"))
		case "tried":
			_ = http.NewResponseController(w).Flush()
			out = trier{w.(interface{ Sender() wire.Sender }).Sender()}
		}
		for piece := range slices.Chunk(content[:size], 1+size/3) {
			_, _ = out.Write(piece)
		}
	})
	for _, window := range []int{70_000, 0} {
		client, running := goClient(t, window), new(sync.WaitGroup)
		for _, way := range []string{"stated", "unstated", "tried"} {
			for _, size := range []int{0, 1, 4096, 4097, 3 * 16384, 200_000, len(content)} {
				running.Go(func() {
					response, err := client.Get(fmt.Sprintf("https://%s/?way=%s&size=%d", address, way, size))
					if err != nil {
						t.Error(err)
						return
					}
					defer response.Body.Close()
					got, err := io.ReadAll(response.Body)
					if err != nil || !bytes.Equal(got, content[:size]) || response.ProtoMajor != 2 {
						t.Errorf("%s: %d of %d bytes: %v", way, len(got), size, err)
					}
				})
			}
		}
		running.Wait()
	}
}

// trier writes as the fan-out does.
type trier struct{ wire.Sender }

func (t trier) Write(p []byte) (int, error) {
	taken, _ := t.TrySend([][]byte{p[:len(p)/2], p[len(p)/2:]})
	return t.Sender.Write(p[taken:])
}

func TestResponsesOfEveryShape(t *testing.T) {
	testkit.ExpectPanics(t)
	address := serve(t, time.Minute, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/unchanged":
			w.WriteHeader(http.StatusNotModified)
		case "/short":
			w.Header().Set("Content-Length", "10")
		case "/panic":
			panic("as meant")
		case "/long":
			w.Header().Set("X-Long", strings.Repeat("\xff", 40_000))
		}
		w.Header().Set("Connection", "close")
		w.Header().Set("X-Bad", "a\r\nb")
		_, _ = fmt.Fprint(w, r.Header.Get("Cookie"))
	})
	client := goClient(t, 0)
	for request, want := range map[string]string{
		"GET /": "200 8 a=1; b=2", "HEAD /": "200 -1 ", "POST /": "200 8 a=1; b=2", "GET /unchanged": "304 0 ",
		"GET /long": "200 8 a=1; b=2", "GET /short": "INTERNAL_ERROR", "GET /panic": "INTERNAL_ERROR",
	} {
		method, path, _ := strings.Cut(request, " ")
		var body io.Reader
		if method == http.MethodPost {
			body = bytes.NewReader(make([]byte, 1<<20))
		}
		r, err := http.NewRequest(method, "https://"+address+path, body)
		testkit.Check(t, err)
		r.Header.Set("Cookie", "a=1; b=2")
		response, err := client.Do(r)
		got := fmt.Sprint(err)
		if err == nil {
			text, err := io.ReadAll(response.Body)
			got = fmt.Sprint(response.StatusCode, response.ContentLength, " "+string(text), response.Header["X-Bad"],
				err)
		}
		if !strings.Contains(got, want) || strings.Contains(got, "a\r") {
			t.Errorf("%s gives %s", request, got)
		}
	}
}

func TestAPeerThatBreaksTheRules(t *testing.T) {
	address := serve(t, time.Minute, func(http.ResponseWriter, *http.Request) {})
	with := func(more ...string) func(peer) error {
		return func(p peer) error { return p.ask(1, slices.Concat(get, more)...) }
	}
	continued := func(fragment []byte, count int) func(peer) error {
		return func(p peer) error {
			err := p.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block(get...), EndStream: true})
			for i := range count {
				_ = p.WriteContinuation(1, i == count-1, fragment) // the server may have left
			}
			return err
		}
	}
	const malformed, broken = "reset PROTOCOL_ERROR", "goaway PROTOCOL_ERROR"
	for name, c := range map[string]struct {
		say  func(peer) error
		want string
	}{
		"nothing wrong":     {with("te", "trailers"), "200"},
		"a capital":         {with("Accept", "*"), malformed},
		"a line break":      {with("accept", "a\r\nb"), malformed},
		"a field of HTTP/1": {with("connection", "close"), malformed},
		"a missing body":    {with("content-length", "1"), malformed},
		"a bad length":      {with("content-length", "+0"), malformed},
		"two paths":         {with(":path", "/"), malformed},
		"a late path":       {with("accept", "*", ":path", "/"), malformed},
		"no path":           {func(p peer) error { return p.ask(1, get[:6]...) }, malformed},
		"an even stream":    {func(p peer) error { return p.ask(2, get...) }, broken},
		"data for nothing":  {func(p peer) error { return p.WriteData(1, true, nil) }, broken},
		"a long header":     {continued(block("a", strings.Repeat("\xff", 10_000)), 4), "431"},
		"an endless header": {continued(nil, 257), "goaway ENHANCE_YOUR_CALM"},
		"a bad table index": {continued([]byte{0xFF, 0x7F}, 1), "goaway COMPRESSION_ERROR"},
		"too wide a window": {func(p peer) error { return p.WriteWindowUpdate(0, 1<<31-1) },
			"goaway FLOW_CONTROL_ERROR"},
	} {
		p := dial(t, address)
		testkit.Check(t, c.say(p))
		if got := p.next(); got != c.want {
			t.Errorf("%s gives %s", name, got)
		}
	}
}
