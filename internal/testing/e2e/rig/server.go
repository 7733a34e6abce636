package rig

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"spillway/internal/testing/hlscheck"
	"spillway/internal/testing/testkit"
)

var binary = sync.OnceValues(func() (string, error) {
	if detectsRaces() {
		return Build("spillway", "-race")
	}
	return Build("spillway")
})

// detectsRaces reports whether the tests were built with -race, and so the server is too.
func detectsRaces() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Build makes the server with more of go build's flags, and returns its path.
func Build(name string, flags ...string) (string, error) {
	path := filepath.Join(scratch, name)
	// As the Makefile builds it, so that the two share Go's cache.
	build := exec.Command("go", slices.Concat([]string{"build", "-C", testkit.Path(), "-trimpath", "-ldflags", "-s -w",
		"-o", path}, flags, []string{"./cmd/spillway"})...)
	if !detectsRaces() {
		build.Env = append(build.Environ(), "CGO_ENABLED=0")
	}
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, out)
	}
	return path, nil
}

// Binary returns the path of the server, built once.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := binary()
	testkit.Check(t, err)
	return path
}

// Server is the real binary, on free ports.
type Server struct {
	*Process
	// These are URLs with no path, such as rtmp://127.0.0.1:41935.
	RTMP, HTTP, Admin, RTMPS, HTTPS, SRT string
	// Playlists has judged each playlist that Get has fetched.
	Playlists hlscheck.Checker
	args      []string
}

var bannerLine = regexp.MustCompile(`(Publish|Watch|Console) +((\w+)://[^/]+)/`)

// Start adds the arguments to those that pick free ports, and so may replace them.
// The test fails if the server logs a data race or a panic, even one that it has contained.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	s := StartProgram(t, []string{Binary(t)}, args...)
	t.Cleanup(func() {
		for _, fault := range []string{"panic", "DATA RACE"} {
			if _, after, found := strings.Cut(s.Stderr(), fault); found {
				t.Errorf("the server has logged: %s%.4000s", fault, after)
			}
		}
	})
	return s
}

// StartProgram is Start for another build, given as the words of [Run], which may panic.
func StartProgram(t testing.TB, program []string, args ...string) *Server {
	t.Helper()
	s := &Server{args: args}
	s.Process = Run(t, slices.Concat(program, []string{"--rtmp=127.0.0.1:0", "--http=127.0.0.1:0",
		"--admin=127.0.0.1:0"}, args)...)
	testkit.Eventually(t, "the server starts", func() bool {
		return strings.HasSuffix(s.Stdout(), "\n\n") || s.Exited()
	})
	if s.Exited() {
		t.Fatal("the server did not start")
	}
	for _, m := range bannerLine.FindAllStringSubmatch(strings.ReplaceAll(s.Stdout(), "localhost", "127.0.0.1"), -1) {
		field := map[string]*string{
			"rtmp": &s.RTMP, "rtmps": &s.RTMPS, "http": &s.HTTP, "https": &s.HTTPS, "srt": &s.SRT,
		}[m[3]]
		if m[1] == "Console" {
			field = &s.Admin
		}
		*field = m[2]
	}
	return s
}

// Host returns the host and port of one of the URLs.
func Host(url string) string { return url[strings.Index(url, "//")+2:] }

// Restart starts another server on the ports of this one, which must have exited.
func (s *Server) Restart() *Server {
	s.t.Helper()
	return Start(s.t, append(slices.Clone(s.args), "--rtmp="+Host(s.RTMP), "--http="+Host(s.HTTP),
		"--admin="+Host(s.Admin))...)
}

// Client keeps no connection, so that it leaks no goroutine. Like a player it
// does not ask for the close, which would take it off the server's fast path.
var Client = &http.Client{Timeout: patience, Transport: &http.Transport{MaxIdleConnsPerHost: -1}}

// Response is a whole answer.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// Do makes a request, with headers given as names and values in turn.
func Do(t testing.TB, method, url, body string, headers ...string) Response {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	testkit.Check(t, err)
	for pair := range slices.Chunk(headers, 2) {
		if request.Header.Add(pair[0], pair[1]); pair[0] == "Host" {
			request.Host = pair[1]
		}
	}
	response, err := Client.Do(request)
	testkit.Check(t, err)
	defer response.Body.Close()
	var data bytes.Buffer
	_, err = io.Copy(&data, response.Body)
	testkit.Check(t, err)
	return Response{response.StatusCode, response.Header, data.String()}
}

// Get fetches a path of the public listener, or a whole URL, and judges any playlist.
func (s *Server) Get(url string, headers ...string) Response {
	s.t.Helper()
	response, _ := s.fetch(url, headers)
	return response
}

func (s *Server) fetch(url string, headers []string) (Response, *hlscheck.Playlist) {
	s.t.Helper()
	if strings.HasPrefix(url, "/") {
		url = s.HTTP + url
	}
	response := Do(s.t, http.MethodGet, url, "", headers...)
	if response.Status != http.StatusOK || !strings.HasPrefix(response.Body, "#EXTM3U") {
		return response, nil
	}
	playlist, err := s.Playlists.Check(url, response.Body)
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", url, err, response.Body)
	}
	return response, playlist
}

// API calls the admin API, which must succeed, and decodes the answer if into is not nil.
func (s *Server) API(method, route, body string, into any) {
	s.t.Helper()
	response := Do(s.t, method, s.Admin+"/api/v1/"+route, body)
	if response.Status/100 != 2 {
		s.t.Fatalf("%s %s: %d %s", method, route, response.Status, response.Body)
	}
	if into != nil {
		testkit.Check(s.t, json.Unmarshal([]byte(response.Body), into))
	}
}

// AwaitState waits until a stream is starting, live or waiting, or with "" until it is gone.
func (s *Server) AwaitState(path, state string) {
	s.t.Helper()
	testkit.Eventually(s.t, fmt.Sprintf("%s is %q", path, state), func() bool {
		var stream struct{ State string }
		return json.Unmarshal([]byte(Do(s.t, http.MethodGet, s.Admin+"/api/v1/streams/"+path, "").Body),
			&stream) == nil && stream.State == state
	})
}

// AwaitViewers waits until a stream has at least so many that stay connected, and that will get its next frame.
func (s *Server) AwaitViewers(path string, count int) {
	s.t.Helper()
	testkit.Eventually(s.t, fmt.Sprintf("%s has %d viewers", path, count), func() bool {
		var stream struct{ Readers int } // a viewer is listed a moment before it is one of them
		return strings.Count(s.Get(s.Admin+"/api/v1/clients?path="+path).Body, `"kind":"viewer"`) >= count &&
			json.Unmarshal([]byte(s.Get(s.Admin+"/api/v1/streams/"+path).Body), &stream) == nil &&
			stream.Readers >= count
	})
}
